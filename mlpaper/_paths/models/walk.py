"""A few pilot paths of a model, which show what states it visits."""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from ..._compiler.callback import raise_callback_error
from ..._compiler.formulas.machine import Machine
from ..._compiler.formulas.stage import Stage
from ..._compiler.simd import WIDTH

VISITS = 8
"""The number of evenly spaced times, after the start, at which the states are recorded."""


class Walker:
    """Simulates one SIMD vector of paths of a machine, and records the states `keys`."""

    def __init__(self, machine: Machine, keys: Sequence[int], maturity: float) -> None:
        machine = machine.pruned(keys)
        ordered = dict.fromkeys([*keys, *machine.start])
        rows: dict[Hashable, int] = {key: row for row, key in enumerate(ordered)}
        self._stage, self._factors = Stage(machine.step, (), rows), machine.factors
        self._start = [[float(machine.start[key].value)] for key in rows]
        self._size, self._maturity = len(keys), maturity

    def walk(self, steps: int, push: float = 0.0) -> np.ndarray:
        """States over (visit, key, path), the start included.

        `push` adds a drift to the noise, of so many standard deviations of its end value.
        """
        h, each, x = self._maturity / steps, steps // VISITS, np.repeat(self._start, WIDTH, 1)
        states = np.full((VISITS + 1, self._size, WIDTH), np.nan)
        states[0], chunk, generator = x[: self._size], min(each, 1024), np.random.default_rng(0)
        directions = np.random.default_rng(1).normal(size=(self._factors, 8))
        # An escape from a well is brief, so some paths get all their push early on.
        lengths = np.tile(steps / 4.0 ** (np.arange(8) // 2), 2)
        pushes = (
            np.hstack([directions, -directions] / np.linalg.norm(directions, axis=0))
            * push
            / np.sqrt(lengths)
        )
        with suppress(Exception):  # the run itself reports what the functions raise
            for done in range(0, steps, chunk):
                z = generator.standard_normal((chunk, self._factors, WIDTH))
                if push:
                    z += pushes * (done + np.arange(chunk)[:, None, None] < lengths)
                self._stage.step(done * h, h, x, z)
                raise_callback_error()
                states[done // each + 1] = x[: self._size]
        return states

    def visited(self, steps: int) -> np.ndarray:
        """The states of ordinary paths, and of paths as far out as a long run goes."""
        return np.concatenate([self.walk(steps, push) for push in (0, 4)], axis=2)
