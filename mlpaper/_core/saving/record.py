"""Every evaluation of a simulator that has finished, so that none is made again."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

_SLOWEST = 5  # times the median; a slower evaluation was probably importing or compiling


class Place(NamedTuple):
    """A `sample` of a `level`, evaluated on that level (`side` 0) or on the one below (1)."""

    level: int
    sample: int
    side: int

    @property
    def solved_on(self) -> int:
        return self.level - self.side


@dataclass
class Record:
    """The outputs and times of a simulator's calls.

    Attributes
    ----------
    shape
        The shape of an output, once there has been one.
    seconds, outputs
        For each level, over (sample, side) and (sample, side, output). Seconds are NaN where
        nothing has finished. Outputs are NaN there, and where an evaluation failed.
    about
        What a later run or statistic needs to know of the simulator, as JSON's types.
    """

    shape: tuple[int, ...] | None = None
    seconds: dict[int, np.ndarray] = field(default_factory=dict)
    outputs: dict[int, np.ndarray] = field(default_factory=dict)
    about: dict[str, Any] = field(default_factory=dict)

    def copy(self) -> "Record":
        return copy.deepcopy(self)

    def reserve(self, level: int, count: int) -> None:
        seconds = self.seconds.setdefault(level, np.empty((0, 2)))
        outputs = self.outputs.setdefault(level, np.empty((0, 2, math.prod(self.shape or ()))))
        if (more := count - len(seconds)) > 0:
            for arrays, array in (self.seconds, seconds), (self.outputs, outputs):
                arrays[level] = np.concatenate([array, np.full((more, *array.shape[1:]), np.nan)])

    def add(self, place: Place, seconds: float, output: np.ndarray | None) -> None:
        """Store a call in a place that was reserved. An output of None stands for a failure."""
        if output is not None:
            if self.shape is None:
                self.shape = output.shape
                for level, failures in self.outputs.items():
                    self.outputs[level] = failures.repeat(output.size, axis=2)
            self.outputs[place.level][place[1:]] = output.ravel()
        self.seconds[place.level][place[1:]] = seconds

    def finished(self, level: int, depth: int) -> int:
        """How many samples are whole before the first gap. Later ones may be only quick ones."""
        whole = np.isfinite(self.seconds.get(level, np.empty((0, 2)))[:, :depth]).all(axis=1)
        return int(np.append(whole, False).argmin())

    def failures(self, level: int, depth: int, count: int) -> int:
        return int(np.isnan(self.outputs[level][:count, :depth, 0]).any(axis=1).sum())

    def forget_failures(self) -> None:
        for level, seconds in self.seconds.items():
            seconds[np.isnan(self.outputs[level][..., 0])] = np.nan

    def usual_seconds(self, level: int) -> float | None:
        """The usual time of one call on this level, if there has been any."""
        sides = [self.seconds[level + k][:, k] for k in (0, 1) if level + k in self.seconds]
        times = np.concatenate([[], *sides])
        if not (times := times[np.isfinite(times)]).size:
            return None
        return max(float(np.minimum(times, _SLOWEST * np.median(times)).mean()), 1e-6)
