"""The ends of the interval to which an SDE's first component is confined."""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple, TypeVar

import numpy as np

from ... import _checks as check
from ... import _labels as labels
from ..._compiler.formulas.functions import either, maximum, minimum, where
from ..._compiler.formulas.machine import Formulas
from ..._compiler.formulas.nodes import KINK, Node, Value, given, state

Point = TypeVar("Point", Node, np.ndarray)
Ends = Collection[float | None] | None
"""(low, high), where None stands for no boundary."""


class Boundary(NamedTuple):
    side: float
    """1 if paths lie above it, and -1 if below."""
    level: float
    absorbs: bool


def checked_ends(name: str, ends: object) -> tuple[float | None, ...] | None:
    """The user's `absorb` or `reflect`. An infinite end is no boundary."""
    if ends is None:
        return None
    pair = labels.entries(name, ends, 3) if check.is_collection(ends) else ()
    if len(pair) != 2:
        raise ValueError(f"{name}={ends!r} is not a pair; pass (low, high), with None for no end")
    return tuple(
        None if end is None or end == open_end else check.number(f"{name}[{k}]", end)
        for k, (end, open_end) in enumerate(zip(pair, (-math.inf, math.inf), strict=True))
    )


def boundaries_of(absorb: Ends, reflect: Ends, start: float) -> tuple[Boundary, ...]:
    """The lower boundary and then the upper one, as far as there are any."""
    found: dict[float, Boundary] = {}
    for name, ends in ("absorb", absorb), ("reflect", reflect):
        for side, level in zip((1.0, -1.0), ends or (None, None), strict=True):
            if level is None:
                continue
            if side in found:
                raise ValueError(
                    f"absorb={absorb} and reflect={reflect} both have a boundary on one side; put "
                    "None for that end in one of them"
                )
            if side * (start - level) < 0 or (name == "absorb" and start == level):
                raise ValueError(
                    f"{name}={ends} does not have x0={start:g} inside it; pass (low, high) around "
                    "the first component's start"
                )
            found[side] = Boundary(side, level, name == "absorb")
    if len({each.level for each in found.values()}) < len(found):
        raise ValueError(f"reflect={reflect} leaves no room; pass a low end under the high one")
    return tuple(sorted(found.values(), reverse=True))


def clipped(boundaries: tuple[Boundary, ...], x: Point) -> Point:
    """The nearest point within the boundaries."""
    for side, level, _ in boundaries:
        x = (maximum if side > 0 else minimum)(x, given(level) if isinstance(x, Node) else level)
    return x


def is_absorbed(boundaries: tuple[Boundary, ...]) -> Value:
    """Whether a path lies on an absorbing boundary."""
    reached = [side * (state(0) - given(level)) <= 0 for side, level, ends in boundaries if ends]
    return functools.reduce(either, reached, False)


def unless_absorbed(boundaries: tuple[Boundary, ...], change: Formulas) -> Formulas:
    """A change of the states, which leaves alone a path that has been absorbed."""
    absorbed = is_absorbed(boundaries)
    # Whatever puts a path there says if that is a jump of the output.
    return {key: where(absorbed, state(key), new, KINK) for key, new in change.items()}


def confined(boundaries: tuple[Boundary, ...], change: Formulas) -> Formulas:
    """A change of the states that ends at a boundary if it would pass one."""
    return unless_absorbed(boundaries, change | {0: clipped(boundaries, change[0])})
