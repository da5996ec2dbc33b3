"""Normals at which a problem's output jumps or kinks, found by bisection.

A difference quotient has a narrow spike there, which samples and scouts can all miss.
"""

import numpy as np

from ..._compiler.memory import Scratch
from ..problem import Problem
from .steering import fixed_normals

_ZOOMS = 26  # after more, a kink's second difference would be lost in rounding
_WORK, _FEWEST, _MOST = 2e7, 16, 256  # the work of a search, and its numbers of segments
_POINTS = np.linspace(-1, 1, 5)[:, None]


def roughest_normals(problem: Problem, level: int) -> np.ndarray:
    """Normals, over (dimension, segment), each at the roughest point of its segment.

    A segment runs along the problem's `directions`, and some reach far out. It is halved again and
    again, about the point at which the second difference of the outputs is largest.
    """
    directions, dimension = problem.directions(level), problem.dimension(level)
    count = int(np.clip(_WORK / (_ZOOMS * len(_POINTS) * problem.cost(level, 1)), _FEWEST, _MOST))
    middles, ways = np.split(fixed_normals(dimension + directions.size, count), [dimension])
    reaches = np.zeros_like(middles)
    directions.place(reaches, ways * np.linspace(0.5, 3, count))
    evaluate = problem.evaluator(level, len(_POINTS) * count, Scratch(), 1)
    for _ in range(_ZOOMS):
        normals = middles[:, None] + _POINTS * reaches[:, None]
        values = evaluate(normals.reshape(dimension, -1))[0].reshape(-1, len(_POINTS), count)
        bends = np.nan_to_num(np.abs(np.diff(values, 2, axis=1)), posinf=0)
        bends /= bends.max(axis=(1, 2), keepdims=True) + 1e-300
        middles = middles + _POINTS[1 + bends.max(axis=0).argmax(axis=0), 0] * reaches
        reaches /= 2
    return middles
