"""A derivative of any problem, as a central difference of a given size on shared normals.

The number may be one of the model, or any other that the problem was made from, such as a strike.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeGuard, cast

import numpy as np

from ..._compiler.memory import Scratch
from ..._core.facts import Facts
from ..._core.problem import (
    BlockFunction,
    Problem,
    require_normals,
    stabilised,
    stable_level,
    weighted_sum,
)
from ..._core.sampling.spikes import roughest_normals
from ..._core.transform import Transformed, originals
from ..._methods.stack import Stacked
from ..._random.stream import Stream
from ..models.base import Process
from ..models.jumps import Jumps
from ..models.timeline import NOW, Label
from . import parameters

STENCILS = {1: ((-0.5, -1), (0.5, 1)), 2: ((1.0, -1), (-2.0, 0), (1.0, 1))}
"""For each order, the weights of a central difference, with their places in steps."""
ADVICE = "A central difference may be far less noisy: pass bump= to sensitivity"
NO_TIME = 'If nothing else has a date, pass bump= for "maturity", and change the sign'
_MOST_SEARCHED_LEVEL = 8  # finer grids have spikes of about the same height
_LEAST_BUMP = 1e-9  # as a share of the number; rounding would change a smaller one


def bumped(
    problem: Problem, parameter: Iterable[str], order: int, asset: int | str | None, bump: float
) -> Problem:
    require_normals(problem, "a bump")
    parts = [part for original in originals(problem) for part in _parts(original)]
    model = next((part for part in parts if isinstance(part, Process)), None)
    others = [name for part in parts for name, x in _arguments(part).items() if _is_number(x)]
    if not (model or others):
        raise ValueError(
            f"problem={problem!r} has no named number to move; pass its function as "
            "functools.partial(function, name=value)"
        )
    labels, single = parameters.chosen(model, [*others, "time"], parameter, asset)
    if NOW in labels and "time" not in others:
        raise ValueError(f"parameter='time' takes no bump, since dates would move too. {NO_TIME}")
    for name in {label.name for label in labels} & {*others} & {*(model.numbers if model else ())}:
        raise ValueError(
            f"parameter={name!r} is both a number of the model and one of the rest of the problem; "
            "give one of them another name"
        )
    found = tuple(Bumped(problem, label, order, bump) for label in labels)
    _ = [each.bumped for each in found]  # raises if a number cannot move both ways
    return (
        found[0] if single else Stacked(found[0], found, parameters.names(model, problem, labels))
    )


@dataclass(frozen=True)
class Bumped(Transformed):
    by: Label
    order: int
    bump: float
    tag = "Bumped"

    @functools.cached_property
    def bumped(self) -> list[tuple[float, Problem]]:
        """The difference, as weights and problems."""
        return [
            (w / self.bump**self.order, self._at(k * self.bump)) for w, k in STENCILS[self.order]
        ]

    @functools.cached_property
    def facts(self) -> Facts:
        facts = Facts([problem.facts for _, problem in self.bumped])
        gain = sum(abs(weight) for weight, _ in self.bumped)
        return facts.but(
            hit_size=lambda: gain * facts.hit_size,
            floor=lambda: gain * facts.floor,
            advice=None,
            spike=self._spike,
        )

    def _spike(self) -> np.ndarray:
        """The difference where the output jumps or kinks. A small bump makes that rare and huge."""
        problem = stabilised(self)
        assert isinstance(problem, Bumped)
        level = min(stable_level(problem), _MOST_SEARCHED_LEVEL)
        with suppress(Exception), np.errstate(all="ignore"):  # the run reports what functions raise
            values = problem.evaluate(level, roughest_normals(problem.inner, level))[0]
            values = np.nan_to_num(values, posinf=0, neginf=0)
            return np.abs(values - np.median(values, axis=1, keepdims=True)).max(axis=1)
        return np.zeros(1)

    def cost(self, level: int, depth: int) -> float:
        return sum(problem.cost(level, depth) for _, problem in self.bumped)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        parts = [(w, p.block_function(level, stream, scratch, depth)) for w, p in self.bumped]
        return weighted_sum(stream, parts)

    def _at(self, step: float) -> Problem:
        try:
            moved = cast(Problem, _moved(self.inner, self.by, step)) if step else self.inner
            if any(moved.dimension(k) != self.dimension(k) for k in (0, 1)):
                raise ValueError("a sample would take another number of normals")
        except ValueError as error:
            raise ValueError(
                f"parameter={self.by.name!r} cannot be moved by {step:+g} ({error}); pass another "
                "bump, or take the derivative further from that limit"
            ) from None
        return moved


def _is_number(value: object) -> TypeGuard[float | tuple[float, ...]]:
    """True for a number, or for several that move together, as strikes do."""
    entries = value if isinstance(value, tuple) and value else [value]
    return all(isinstance(entry, float) for entry in entries)


def _arguments(part: object) -> dict[str, object]:
    """What a part of a problem was made from. A model's own numbers are left to the model."""
    if isinstance(part, functools.partial):
        return {name: float(x) if type(x) is int else x for name, x in part.keywords.items()}
    if isinstance(part, Process):
        return {
            name: x for name, x in vars(part).items() if isinstance(x, Jumps | functools.partial)
        }
    if dataclasses.is_dataclass(part):
        names = (each.name for each in dataclasses.fields(part) if each.repr and each.init)
        return {name: getattr(part, name) for name in names if name != "order"}
    return {"model": part.model} if hasattr(part, "model") and hasattr(part, "replace") else {}


def _parts(part: object) -> Iterator[object]:
    yield part
    for argument in _arguments(part).values():
        yield from _parts(argument)


def _moved(part: object, label: Label, step: float) -> object:
    """A copy in which every number of that name has moved, or the part itself if it has none."""
    if isinstance(part, Transformed):
        return part.with_inner(lambda inner: cast(Problem, _moved(inner, label, step)))
    if isinstance(part, Process) and label.name in part.numbers:
        _check_size(part.numbers[label.name], step)
        return part.moved(label, step)
    changes: dict[str, object] = {}
    for name, old in _arguments(part).items():
        if name == label.name and _is_number(old):
            _check_size(old, step)
            changes[name] = np.add(old, step).tolist()
        elif (new := _moved(old, label, step)) is not old:
            changes[name] = new
    if changes and isinstance(part, functools.partial):
        return functools.partial(part, **changes)
    if changes and dataclasses.is_dataclass(part) and not isinstance(part, type):
        return dataclasses.replace(part, **changes)
    return part.replace(**changes) if changes and hasattr(part, "replace") else part


def _check_size(value: object, step: float) -> None:
    if _is_number(value) and abs(step) < _LEAST_BUMP * np.abs(value).max():
        raise ValueError(f"that is lost in the rounding of {value}")
