"""The exact step of a square-root process: a scaled noncentral χ², made from normal variables.

With d degrees of freedom and noncentrality λ, the law is that of (Z + √λ)² + χ²(d - 1) if d > 1.
For any d it is that of χ²(d) plus (Z₁ + √(λ + 2 log U))² + Z₂², where U is uniform and the two
squares are left out if λ + 2 log U is negative. The central χ² is drawn by inversion, from a table.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..._compiler.formulas.functions import (
    TINY,
    at_least,
    log_of_positive,
    lookup,
    maximum,
    minimum,
    normal_cdf,
    where,
)
from ..._compiler.formulas.nodes import Node, apply
from .square_root import SquareRoot

_REACH, _CELLS = 16.0, 1024  # the table covers |z| < _REACH; its cubics are good to about 1e-10
_FEWEST_DEGREES, _MOST_DEGREES = 1e-3, 1e6


def is_tabulated(kappa: float, theta: float, xi: float) -> bool:
    return xi > 0 and _FEWEST_DEGREES * xi**2 <= 4 * kappa * theta <= _MOST_DEGREES * xi**2


def exact_step(process: SquareRoot, v: Node, h: Node, z: Sequence[Node]) -> Node:
    """`z` holds as many standard normals as `normals_taken` says."""
    (kappa, theta, xi), (decay, lag) = process, process.reversion(h)
    degrees, unit = float(4 * kappa.value * theta.value / xi.value**2), 0.25 * xi**2 * lag
    noncentrality = v * (decay / unit)
    if len(z) == 2:
        return unit * ((z[0] + np.sqrt(noncentrality)) ** 2 + _central(degrees - 1, z[1]))
    left = noncentrality + 2 * log_of_positive(at_least(normal_cdf(z[2]), TINY))
    squares = (z[0] + np.sqrt(maximum(left, 0))) ** 2 + z[3] * z[3]
    return unit * (where(left > 0, squares, 0.0) + _central(degrees, z[1]))


def normals_taken(kappa: float, theta: float, xi: float) -> int:
    """Two, or four if there are under 1.1 degrees of freedom."""
    return 2 if 4 * kappa * theta >= 1.1 * xi**2 else 4


def _central(degrees: float, z: Node) -> Node:
    """The quantile of the central χ² law at Φ(z)."""
    place = (minimum(maximum(z, -_REACH), _REACH - 1e-3) + _REACH) * (_CELLS / (2 * _REACH))
    cell = apply("steady", np.floor(place))
    terms = (lookup(column, cell) for column in _cubics(degrees))
    logarithm = functools.reduce(lambda rest, term: rest * (place - cell) + term, terms)
    return np.exp(at_least(logarithm, -600.0))


@functools.lru_cache(maxsize=16)
def _cubics(degrees: float) -> np.ndarray:
    """Hermite cubics for the quantile's logarithm, over (power from the highest, cell)."""
    shape, (z, gap) = degrees / 2, np.linspace(-_REACH, _REACH, _CELLS + 1, retstep=True)
    tails = special.ndtr(-np.abs(z))
    halves = np.append(
        special.gammaincinv(shape, tails[z < 0]), special.gammainccinv(shape, tails[z >= 0])
    )
    # Far in the lower tail the quantile underflows, and its asymptotic form takes over.
    small = (special.log_ndtr(z) + special.gammaln(shape + 1)) / shape
    logs = np.where(small < -40, small, np.log(np.maximum(halves, TINY)))
    density = shape * logs - np.exp(logs) - special.gammaln(shape)
    slopes, rise = gap * np.exp(-z * z / 2 - density) / np.sqrt(2 * np.pi), np.diff(logs)
    first, last = slopes[:-1], slopes[1:]
    return np.array(
        [first + last - 2 * rise, 3 * rise - 2 * first - last, first, logs[:-1] + np.log(2)]
    )
