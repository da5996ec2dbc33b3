"""The few shapes in time along which a path's rare events are sought."""

import numpy as np

from .._random.directions import Directions, cosines, orthonormal
from .grid import JUMP_NORMALS, Grid
from .models.base import Process, Scheme
from .models.gbm import GBM

_MOST_DIRECTIONS = 12  # over all factors; each direction makes the search for a drift slower
_JUMP_DIRECTIONS = 3  # the first normals of `jump_loop.py`


def time_shapes(
    model: Process, scheme: Scheme, grid: Grid, maturity: float, kept: int | None = None
) -> Directions:
    """Orthonormal drifts in time: low cosines, and the model's own response to a shock.

    Only the first shapes are `kept`, if that is given. Jumps add their number and their sizes.
    """
    steps = grid.steps
    # A payoff on the whole path needs most shapes. GBM's final prices need only a constant one.
    waves = 4 if scheme.recorded else 1 if isinstance(model, GBM) else 2
    most = max(_MOST_DIRECTIONS // scheme.factors, 1)
    shapes, times = cosines(min(waves, most), steps), maturity * grid.middles
    if grid.stretch > 1:
        uneven = np.cos(np.pi * np.outer(range(len(shapes)), grid.middles))
        shapes = orthonormal(uneven * grid.weights)
    if steps > 1 and (responses := model.responses(times, maturity)) is not None:
        # Under mean reversion a rare event comes from the last shocks. The square root of the
        # response decays more slowly, which suits a noise that grows with the state.
        main = responses[np.argsort(-np.abs(responses).sum(axis=1), kind="stable")[:2]]
        fitted = np.vstack([main, np.sqrt(np.abs(main[0]))]) * grid.weights
        profiles = [shapes[0], *fitted, *shapes[1:]]
        shapes = orthonormal(profiles[: min(max(most, 2), steps)])
    if not grid.jumps:
        return Directions(scheme.factors, shapes[:kept])
    of_steps = np.kron(shapes[:kept], np.eye(scheme.factors))
    of_jumps = np.eye(_JUMP_DIRECTIONS, grid.dimension(scheme.factors))
    return Directions(1, np.vstack([of_jumps, np.pad(of_steps, [(0, 0), (JUMP_NORMALS, 0)])]))
