"""What the coefficients near its boundaries ask of an SDE's grid.

A bridge holds the drift a and the noise b fixed over a step. That is sound if a step cannot cross
from one boundary to the other, and if a and b change little within a step's reach of each.
"""

import math
from collections.abc import Callable

import numpy as np

from .boundaries import Boundary
from .stability import ENDLESS, NEGLIGIBLE_CHANGE, SCAN

Along = Callable[[float, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Gives the first component's drift and the size of its noise, at a time and at some points."""

_ACROSS = 8  # steps in the time that the noise takes to spread from one boundary to the other
_SHARES = (np.arange(32) + 0.5) / 32
_REACHES = 0.5 ** np.arange(12)  # of a step, as shares of the noise's spread by the maturity
# If 2·a·x/b² tends to γ at the distance x, a path reaches the boundary only for γ < 1, and the
# weak order is as low as (1 - γ)/2.
_MOST_REPULSION = 0.25


def boundary_steps(
    boundaries: tuple[Boundary, ...], along: Along, start: float, maturity: float
) -> int:
    """The fewest steps whose bridges resemble the paths near the boundaries."""
    steps = [1.0]
    for t in maturity * SCAN[::64] if boundaries else ():
        if len(boundaries) == 2:
            low, high = (each.level for each in boundaries)
            # The width in standard deviations of a unit of time.
            width = (high - low) * np.mean(1 / along(t, low + (high - low) * _SHARES)[1])
            steps.append(_ACROSS * maturity / width**2)
        spread = along(t, np.array([start]))[1][0] * maturity**0.5
        steps += [_layer_reach(each, along, t, spread) ** -2 for each in boundaries]
    return math.ceil(min(np.nanmax(steps), ENDLESS))


def _layer_reach(boundary: Boundary, along: Along, t: float, spread: float) -> float:
    """The longest of `_REACHES` that resolves any thin layer at a boundary.

    Once it is resolved, the change of the coefficients within a reach shrinks with the reach. Until
    then, grids all step over the layer alike, and agree on a wrong value. A change that never
    shrinks is a singularity, which no grid resolves.
    """
    distances = spread * np.outer(_REACHES, _SHARES)
    found = along(t, boundary.level + boundary.side * distances.ravel())
    drifts, noises = (each.reshape(distances.shape) for each in found)
    pushes = np.abs(drifts - drifts[:, -1:]).mean(axis=1) * distances[:, -1] / noises[:, -1] ** 2
    changes = pushes + np.abs(noises / noises[:, -1:] - 1).max(axis=1)
    unresolved = changes[2:] > np.maximum(changes[:-2] / 2, NEGLIGIBLE_CHANGE)
    return 1.0 if unresolved[-1] else float(_REACHES[2:][unresolved].min(initial=1))


def repulsion(boundaries: tuple[Boundary, ...], along: Along, start: float) -> str | None:
    """A message, if the drift keeps paths from an absorbing boundary that bridges would touch."""
    for side, level, absorbs in boundaries:
        distances = abs(start - level) * np.array([1e-4, 1e-7])
        drifts, noises = along(0.0, level + side * distances)
        repels = (2 * side * drifts * distances / noises**2 > _MOST_REPULSION).all()
        # A noise that dies out in proportion to the distance takes no bridge there either.
        if absorbs and repels and noises[1] > noises[0] / 500:
            return (
                f"the drift repels paths from the absorbing boundary at {level:g} about as "
                "strongly as the noise takes them there, so no grid counts their touches right. If "
                "paths never reach it, put None for that end; or else move it a little way in"
            )
    return None
