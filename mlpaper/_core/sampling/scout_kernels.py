"""The two inner loops of the scouts, which sample far out to look for rare, large outputs.

They are compiled because in NumPy they would take longer than an easy problem's whole run.
"""

import math

import numpy as np

from ..._compiler.elementary import exp
from ..._compiler.kernel import Kernel
from ..._compiler.kinds import Memory
from ..._compiler.memory import INT, array_of
from ..._compiler.simd import WIDTH, load, maximum, splat, store

_ROW, _TABLE = array_of(np.float64), array_of(np.float64, 2)


def _weigh(
    ends: Memory, spheres: Memory, units: Memory, rays: Memory, logs: Memory, out: Memory
) -> None:
    size, stride = ends.shape
    for start in range(0, stride, WIDTH):
        square = splat(0.0, out)
        for k in range(size):
            square += load(ends, k * stride + start) * load(ends, k * stride + start)
        for i in range(len(spheres)):
            spread, offset = spheres[i, 0], spheres[i, 1]
            store(logs, i * WIDTH, (0.5 - 0.5 / (spread * spread)) * square + offset)
        for i in range(len(rays)):
            along = splat(0.0, out)
            for k in range(size):
                along += units[i, k] * load(ends, k * stride + start)
            off = (along - rays[i, 0]) * (1 / rays[i, 1])
            store(logs, (len(spheres) + i) * WIDTH, 0.5 * (along * along - off * off) + rays[i, 2])
        largest, total = load(logs, 0), splat(0.0, out)
        for i in range(0, len(logs), WIDTH):
            largest = maximum(largest, load(logs, i))
        for i in range(0, len(logs), WIDTH):
            total += exp(maximum(load(logs, i) - largest, -50.0))
        store(out, start, exp(maximum(-largest, -600.0)) / total)


WEIGH = Kernel(_weigh, _TABLE, _TABLE, _TABLE, _TABLE, _ROW, _ROW)
"""Importance weights: the standard normal density over that of the scouts' mixture.

The points are the columns of `ends`, which fill whole vectors. The mixture has widened normals
(`spheres`) and normals that are moved along one direction (`rays`). A row of `spheres` holds a
standard deviation. A row of `rays` holds the mean and standard deviation along that row of `units`.
Each row ends with the logarithm of its count over its volume. `logs` is work space, with a vector
for each component.
"""


def _sum_excess(values: Memory, weights: Memory, extremes: Memory, count: int, out: Memory) -> None:
    for k in range(len(values)):
        mean = square = hint = largest = 0.0
        for i in range(len(weights)):
            excess = max(extremes[0, k] - values[k, i], values[k, i] - extremes[1, k])
            if excess > 0:
                part = excess * weights[i]
                mean, square = mean + part, square + part * part
                hint, largest = max(hint, part * excess), max(largest, excess)
        error = math.sqrt(square)
        ratio = mean / max(error, 1e-300)
        out[0, k], out[1, k] = mean + error, ratio * ratio
        out[2, k], out[3, k] = math.sqrt(hint / count), largest


SUM_EXCESS = Kernel(_sum_excess, _TABLE, _ROW, _TABLE, INT, _TABLE)
"""Sums how far the weighted `values` lie beyond the `extremes` that a run has seen.

It writes the fields of `Unseen` as the rows of `out`, with a column for each output.
"""
