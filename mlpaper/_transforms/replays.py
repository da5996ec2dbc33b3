"""Three ways to get a path's statistic for another y, from the most general to the cheapest."""

from typing import Any, NamedTuple

import numba
import numpy as np

from .._jit.compiler import Kernel, inline
from .._jit.elementary import exp, log
from .._jit.memory import at, call, layout, pointer_at
from .._jit.simd import WIDTH, load, splat, store, where
from .._models.base import Advance, Scheme
from .._problems.simulation import restart
from .line import line_kernel

# After the states, x holds two rows for each asset, or for each asset and step.
PATH = layout(
    vectors="own",
    floats="h scale loading",
    integers="""
        assets states factors steps summed advance parameters initial statistic weights direction
        x z shift
    """,
)


@inline
def _walk(path: Any, y: Any) -> Any:
    x, z = pointer_at(path.x, np.float64), pointer_at(path.z, np.float64)
    direction, shift = pointer_at(path.direction, np.float64), pointer_at(path.shift, np.float64)
    for factor in range(path.factors):
        store(shift, factor * WIDTH, (direction[factor] * path.loading) * y)
    restart(pointer_at(path.initial, np.float64), path.states, x, WIDTH)
    call(path.advance, (path.parameters, 0.0, path.h, path.scale, x, z, shift, path.steps, WIDTH))
    return x


@inline
def _report(path: Any, x: Any, out: Any) -> None:
    if path.statistic:
        call(path.statistic, (path.weights, x, WIDTH))
    store(out, 0, load(x, 0))


def _from_steps(path: Any, y: Any, out: Any) -> None:
    _report(path, _walk(path, load(y, 0)), out)


def _record_growths(path: Any) -> None:
    _walk(path, splat(1.0, path.own))


def _from_growths(path: Any, y: Any, out: Any) -> None:
    x, at_y = pointer_at(path.x, np.float64), load(y, 0)
    for j in range(path.assets):
        pairs = at(x, (path.states + 2 * j * path.steps) * WIDTH)
        price = splat(pointer_at(path.initial, np.float64)[j], x)
        for i in range(0, 2 * path.steps * WIDTH, 2 * WIDTH):
            price *= load(pairs, i) + load(pairs, i + WIDTH) * at_y
        store(x, j * WIDTH, price)
    _report(path, x, out)


def _record_logarithms(path: Any) -> None:
    for y in range(2):
        x = _walk(path, splat(y, path.own))
        for j in range(path.assets):
            pair, price = at(x, (path.states + 2 * j) * WIDTH), load(x, j * WIDTH)
            if y:
                price = log(where(price > 0.0, price / load(pair, 0), 1.0))
            store(pair, y * WIDTH, price)


def _from_logarithms(path: Any, y: Any, out: Any) -> None:
    x = pointer_at(path.x, np.float64)
    for j in range(path.assets):
        pair = at(x, (path.states + 2 * j) * WIDTH)
        store(x, j * WIDTH, load(pair, 0) * exp(load(pair, WIDTH) * load(y, 0)))
    _report(path, x, out)


class Replay(NamedTuple):
    """`record`, if any, runs once a path, and `line` once for each y."""

    line: Kernel
    record: Kernel | None = None

    def advance(self, scheme: Scheme) -> Advance:
        return scheme.growths if self is _GROWTHS and scheme.growths else scheme.advance

    def rows(self, assets: int, steps: int) -> int:
        return 2 * assets * (steps if self is _GROWTHS else 1)

    def work(self, values: int, stepping: float, asset_steps: int, asset_grids: int) -> float:
        """Of so many values of y, where stepping the paths once takes `stepping`."""
        if self is _LOGARITHMS:
            return 2 * stepping + 0.5 * values * asset_grids
        if self is _GROWTHS:
            return 1.3 * stepping + 0.06 * values * asset_steps
        return values * stepping


_RECORD = numba.from_dtype(PATH)
_STEPS = Replay(line_kernel(_from_steps, PATH))
_GROWTHS = Replay(line_kernel(_from_growths, PATH), Kernel(_record_growths, _RECORD))
_LOGARITHMS = Replay(line_kernel(_from_logarithms, PATH), Kernel(_record_logarithms, _RECORD))


def cheapest_replay(scheme: Scheme, direction: np.ndarray) -> Replay:
    rows = scheme.asset_directions
    moves_others = rows is not None and np.abs(direction - direction @ rows.T @ rows).max() > 1e-14
    if scheme.wrapped or moves_others:
        return _STEPS
    return _LOGARITHMS if scheme.logarithmic else _GROWTHS if scheme.growths else _STEPS
