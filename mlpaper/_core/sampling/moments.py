"""Central moments up to the fourth, and the extremes, of samples that come in blocks.

Each block's sums of powers are taken about its own centre, and merged by the pairwise formulas of
Pébay (2008), Formulas for robust, one-pass parallel computation of covariances and arbitrary-order
statistical moments. So no digits are lost when the mean is far larger than the spread.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numba import boolean

from ..._compiler.kernel import Kernel, inline
from ..._compiler.kinds import DType, Memory
from ..._compiler.memory import INT, array_of, at
from ..._compiler.simd import WIDTH, highest, load, maximum, minimum, splat, total

# Sums leave the vectors this often, so that float32 never adds up many numbers.
_FLUSH = 128 * WIDTH
_HEAD = 4 * WIDTH


@inline
def _merge(into: Memory, k: int, n: float, mean: float, m2: float, m3: float, m4: float) -> None:
    count, old2, old3 = into[0, k] + n, into[2, k], into[3, k]
    if n == 0:
        return
    a, b, gap = into[0, k] / count, n / count, mean - into[1, k]
    between = gap * gap * (a * b * count)
    into[4, k] += m4 + between * gap * gap * (a * a - a * b + b * b)
    into[4, k] += 6 * gap * gap * (a * a * m2 + b * b * old2) + 4 * gap * (a * m3 - b * old3)
    into[3, k] += m3 + between * gap * (a - b) + 3 * gap * (a * m2 - b * old2)
    into[2, k] += m2 + between
    into[1, k] += gap * b
    into[0, k] = count


@inline
def _sample(first: Memory, second: Memory, subtract: bool, i: int) -> float:
    return np.float64(first[i] - second[i] if subtract else first[i])


@inline
def _power_sums(
    first: Memory, second: Memory, subtract: bool, n: int, centre: float, size: float
) -> tuple[float, float, float, float, float, float]:
    """Σ dᵖ for p = 1 to 4, where d = (sample - centre)/size; and the extreme samples."""
    s1 = s2 = s3 = s4 = 0.0
    lows, highs = splat(np.inf, first), splat(-np.inf, first)
    whole = n - n % WIDTH
    offset, scale = splat(centre, first), splat(1 / size, first)
    for start in range(0, whole, _FLUSH):
        v1 = v2 = v3 = v4 = splat(0.0, first)
        for i in range(start, min(start + _FLUSH, whole), WIDTH):
            y = load(first, i) - load(second, i) if subtract else load(first, i)
            lows, highs = minimum(lows, y), maximum(highs, y)
            d = (y - offset) * scale
            square = d * d
            v1, v2, v3, v4 = v1 + d, v2 + square, v3 + square * d, v4 + square * square
        s1, s2, s3, s4 = s1 + total(v1), s2 + total(v2), s3 + total(v3), s4 + total(v4)
    low: float = -np.float64(highest(-lows))
    high: float = np.float64(highest(highs))
    for i in range(whole, n):
        sample = _sample(first, second, subtract, i)
        low, high, e = min(low, sample), max(high, sample), (sample - centre) / size
        s1, s2, s3, s4 = s1 + e, s2 + e * e, s3 + e * e * e, s4 + e * e * e * e
    return s1, s2, s3, s4, low, high


@inline
def _spread(first: Memory, second: Memory, subtract: bool, n: int, centre: float) -> float:
    """The largest deviation from `centre`, to within a factor of `WIDTH`."""
    whole, largest = n - n % WIDTH, splat(0.0, first)
    for i in range(0, whole, WIDTH):
        y = load(first, i) - load(second, i) if subtract else load(first, i)
        largest = maximum(largest, abs(y - centre))
    size: float = np.float64(total(largest))
    for i in range(whole, n):
        size = max(size, abs(_sample(first, second, subtract, i) - centre))
    return size


def _add_block(into: Memory, values: Memory, row: int, subtract: bool, n: int) -> None:
    _, outputs, stride = values.shape
    for k in range(outputs):
        first = at(values, (row * outputs + k) * stride)
        second = at(first, outputs * stride) if subtract else first
        # Powers are taken about a centre, and in units, read from the first few samples; the
        # units come from all of them if those few are constant or the fourth powers overflow.
        head, origin, centre = min(n, _HEAD), _sample(first, second, subtract, 0), 0.0
        for i in range(head):
            centre += _sample(first, second, subtract, i) - origin
        # The centre is rounded as the vectors will round it.
        centre = np.float64(total(splat(origin + centre / head, first))) / WIDTH
        s1 = s2 = s3 = s4 = low = high = size = 0.0
        for extent in (head, n):
            size = _spread(first, second, subtract, extent, centre)
            if size == 0 and extent < n:
                continue
            size = max(size, 1e-35)
            s1, s2, s3, s4, low, high = _power_sums(first, second, subtract, n, centre, size)
            if s4 < np.inf:
                break
        m = s1 / n
        m2, m3 = max(s2 - m * s1, 0.0), s3 - m * (3 * s2 - 2 * m * s1)
        m4 = max(s4 - m * (4 * s3 - m * (6 * s2 - 3 * m * s1)), 0.0)
        area = size * size
        _merge(into, k, n, centre + m * size, m2 * area, m3 * area * size, m4 * area * area)
        into[5, k], into[6, k] = min(into[5, k], low), max(into[6, k], high)


def _add_moments(into: Memory, other: Memory) -> None:
    for k in range(into.shape[1]):
        _merge(into, k, other[0, k], other[1, k], other[2, k], other[3, k], other[4, k])
        into[5, k], into[6, k] = min(into[5, k], other[5, k]), max(into[6, k], other[6, k])


_TABLE = array_of(np.float64, 2)
_ADD_MOMENTS = Kernel(_add_moments, _TABLE, _TABLE)


@functools.cache
def _block_kernel(dtype: DType) -> Kernel:
    return Kernel(_add_block, _TABLE, array_of(dtype, 3), INT, boolean, INT)


@dataclass(frozen=True)
class Moments:
    """A table with a column for each output, and seven rows.

    They are the count, the mean, the sums of the deviations' powers 2, 3 and 4, and the lowest and
    the highest sample.
    """

    table: np.ndarray

    @classmethod
    def empty(cls, outputs: int) -> "Moments":
        table = np.zeros((7, outputs))
        table[5], table[6] = np.inf, -np.inf
        return cls(table)

    @classmethod
    def without_extremes(cls, table: np.ndarray) -> "Moments":
        """From the first five rows, with the bounds that the fourth moment sets on the others."""
        return cls(np.vstack([table, table[1] + np.c_[[-1, 1]] * table[4] ** 0.25]))

    def add_block(self, values: np.ndarray, samples: int, row: int | None = None) -> None:
        """Add a block's fine-minus-coarse differences, or just one `row` of the two."""
        subtract = row is None and len(values) == 2
        run = _block_kernel(values.dtype).run
        run(self.table, values, row or 0, subtract, samples)

    def add(self, other: "Moments") -> None:
        _ADD_MOMENTS.run(self.table, other.table)

    @property
    def count(self) -> int:
        return int(self.table[0, 0])

    @property
    def mean(self) -> np.ndarray:
        return self.table[1]

    @property
    def variance(self) -> np.ndarray:
        return self.table[2] / max(self.count - 1, 1)

    @property
    def kurtosis(self) -> np.ndarray:
        """The kurtosis, which is NaN where the variance is zero."""
        with np.errstate(all="ignore"):
            return self.count * (self.table[4] / self.table[2]) / self.table[2]

    @property
    def deviation(self) -> np.ndarray:
        """The size of the deviations that carry the variance, √(m₄/m₂).

        For a rare jump it is the size of the jump. For a normal variable it is √3·σ.
        """
        return np.sqrt(self.table[4] / np.where(self.table[2] > 0, self.table[2], 1))

    @property
    def extremes(self) -> np.ndarray:
        return self.table[5:]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.table).all())
