"""Checks of an exact derivative through a user's functions, against differences of prices.

A formula shows where it jumps, but not where it is so steep that no sample meets the slope, nor
where its derivative overflows or divides by zero.
"""

import numpy as np

from ..._compiler.formulas.user_function import UserFunction
from ..._core.problem import Problem
from ..._core.sampling.steering import fixed_normals
from ..grid import roaming_normals
from ..models.timeline import Label
from ..problem import Paths
from .parameters import bumped, magnitude

_POINTS, _ZOOMS, _FIRST_SEGMENTS, _SEGMENTS = 17, 3, 512, 32
_STEEPER = 4  # a difference quotient that grows by this factor under zooming is a spike
_NUMBERS, _MOST_PATHS = 1 << 19, 2048  # these bound the work of a check
# A derivative may miss the difference by so many standard errors, plus this share of its size.
_DEVIATIONS, _TRUNCATION = 6, 0.05


def is_steep(function: UserFunction, paths: Paths, order: int) -> bool:
    """Whether a payoff's derivative of this order has a spike under 1/50 of a deviation wide.

    Each of many short segments joins the payoff's inputs on two nearby paths. It is cut into cells,
    and the cell whose difference stands out from its neighbours' is cut again. A difference
    quotient stays bounded as that goes on, unless there is a spike.
    """
    grid = paths.grid(0)
    normals = roaming_normals(grid, paths.factors)[:, :_FIRST_SEGMENTS].copy()
    nearby = normals + 0.5 * fixed_normals(*normals.shape)
    low, high = (paths.underlying(z, grid)[..., None] for z in (normals, nearby))
    width, widest, rounding = 1.0, np.empty(0), np.empty(0)
    for zoom in range(_ZOOMS + 1):
        inputs = low + (high - low) * np.linspace(0, 1, _POINTS)
        values = function.at(inputs.reshape(len(inputs), -1)).reshape(-1, *inputs.shape[1:])
        slopes = np.nan_to_num(np.diff(values, order) / width**order, posinf=0, neginf=0)
        around = np.pad(slopes, [(0, 0), (0, 0), (2, 2)], "edge")
        around = np.sort(np.lib.stride_tricks.sliding_window_view(around, 5, axis=2))[..., 2]
        largest = np.abs(slopes).max(axis=2)
        if not zoom:
            widest, rounding = largest, 1e-6 * np.abs(values).max(axis=2)
        elif (largest > _STEEPER * widest + rounding).any():
            return True
        spikes = (np.abs(slopes - around) / (largest + rounding + 1e-300)[..., None]).max(axis=0)
        kept = np.argsort(-spikes.max(axis=1), kind="stable")[:_SEGMENTS]
        first = np.clip(spikes[kept].argmax(axis=1) - 1, 0, _POINTS - 3 - order)
        low, high = (inputs[:, kept, first + k, None] for k in (0, 2 + order))
        widest, rounding = widest[:, kept], rounding[:, kept]
        width *= (2 + order) / (_POINTS - 1)
    return False


def is_finite(derivative: Problem, paths: Paths, far: bool) -> bool:
    """True if the derivative is finite wherever the price is, on ordinary or on `far` paths."""
    normals = roaming_normals(paths.grid(0), paths.factors) if far else _ordinary(paths)
    lost = ~np.isfinite(derivative.evaluate(0, normals)[0]).all(axis=0)
    return not (lost.any() and np.isfinite(paths.evaluate(0, normals[:, lost])).all(axis=1).any())


def agrees(derivative: Problem, rows: slice, paths: Paths, label: Label, order: int) -> bool:
    """True if these `rows` of the derivative agree in mean with a central difference of prices."""
    normals = _ordinary(paths)
    prices, exact = paths.evaluate(0, normals)[0], derivative.evaluate(0, normals)[0, rows]
    name, asset = label.name, label.asset or 0
    slope = np.sqrt((exact**2).mean(axis=1))
    # The step moves a price by about a tenth of its spread, and a parameter by a twentieth.
    step = 0.1 * np.nanmin((prices.std(axis=1) / slope) ** (1 / order), initial=np.inf)
    step = min(step, 0.05 * magnitude(paths.model, name, asset) or np.inf)
    try:
        down, up = (bumped(paths, name, asset, h).evaluate(0, normals)[0] for h in (-step, step))
    except ValueError:  # the parameter cannot move both ways
        return True
    difference = (up - down) / (2 * step) if order == 1 else (up - 2 * prices + down) / step**2
    gaps = difference - exact
    allowed = _DEVIATIONS * gaps.std(axis=1) / np.sqrt(gaps.shape[1]) + _TRUNCATION * slope
    allowed += 1e-9 * np.abs(prices).max(axis=1) / step**order
    return not (np.abs(gaps.mean(axis=1)) > allowed).any()


def _ordinary(paths: Paths) -> np.ndarray:
    rows = paths.dimension(0)
    return fixed_normals(rows, int(np.clip(_NUMBERS // rows, 64, _MOST_PATHS)))
