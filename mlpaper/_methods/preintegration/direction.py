"""Which combination of the normal factors to integrate over."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ... import _labels as labels
from ..._limits import MOST_OUTPUTS

PROBES = 64
"""The number of fixed paths."""
_TOO_WEAK = 0.1  # a preferred direction with a smaller share of the gradient would smooth little


def fixed_paths(factors: int, steps: int) -> np.ndarray:
    """Normals over (step, factor, path), in antithetic pairs. They are the same on every call."""
    half = np.random.default_rng(0).standard_normal((steps, factors, PROBES // 2))
    return np.concatenate([half, -half], axis=2)


def gradients(
    statistic: Callable[[np.ndarray], np.ndarray], factors: int, weights: np.ndarray
) -> np.ndarray:
    """The slope of `statistic(normals)` in each factor's end point, over (factor, fixed path).

    `weights` holds the weight of each step's normal in the standardised end point.
    """
    steps, weights = len(weights), weights.reshape(-1, 1, 1, 1, 1)
    paths, rows = fixed_paths(factors, steps), []
    for moves in np.array_split(np.eye(factors), -(-factors // 16), axis=1):
        both = paths[:, :, None, None] + weights * moves[:, None, :, None] * [[[0.5]], [[-0.5]]]
        up, down = statistic(both.reshape(steps * factors, -1)).reshape(2, -1, PROBES)
        rows.append(up - down)
    return np.nan_to_num(np.concatenate(rows))


def steepest_direction(slopes: np.ndarray) -> np.ndarray:
    """The direction in which `slopes` have the largest mean square. Their mean may be zero."""
    direction = np.linalg.svd(slopes, full_matrices=False)[0][:, 0]
    return direction if direction.sum() >= 0 else -direction


def main_direction(gradient: np.ndarray, preferred: np.ndarray | None = None) -> np.ndarray:
    """The unit gradient, projected on the rows of `preferred` unless that leaves little of it."""
    within = gradient if preferred is None else preferred.T @ (preferred @ gradient)
    if np.linalg.norm(within) < _TOO_WEAK * np.linalg.norm(gradient):
        within = gradient
    size = np.linalg.norm(within)
    return within / size if size > 0 else np.eye(len(gradient))[-1]


def given_direction(direction: ArrayLike, factors: int, names: labels.Names | None) -> np.ndarray:
    """The user's direction as a unit vector. It may name assets if each has just one factor."""
    weights = check.labelled("direction", direction, MOST_OUTPUTS)
    if names is None or len(names) == factors:
        weights = labels.aligned("direction", weights, names)
    elif labels.are_names(given := labels.of(weights)) and isinstance(direction, Mapping):
        raise ValueError(
            f"direction has the labels {labels.shown(given or ())}, but the {factors} normal "
            "factors are not the assets; pass a plain list"
        )
    vector = np.atleast_1d(weights)
    if len(vector) != factors or not vector.any():
        raise ValueError(
            f"direction={direction!r} is not usable; pass a weight for each of the {factors} "
            "normal factors, not all zero"
        )
    return vector / np.linalg.norm(vector)


def rotation(direction: np.ndarray) -> np.ndarray:
    """An orthogonal matrix whose last column is ±`direction`, and otherwise near the identity."""
    mirror = direction.copy()
    mirror[-1] += 1 if direction[-1] >= 0 else -1
    return np.eye(len(mirror)) - 2 * np.outer(mirror, mirror) / (mirror @ mirror)
