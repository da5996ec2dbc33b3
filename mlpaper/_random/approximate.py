"""Cheap approximations of the inverse normal distribution function Φ⁻¹.

An approximate normal is Z̃ = Q(U), where U is uniform and Q is close to Φ⁻¹. The exact normal
Z = Φ⁻¹(U) of the same U is then close to Z̃, so few exact samples are needed to remove the bias.
The three choices of Q are from section 2 of Giles and Sheridan-Methven (2022), "Analysis of nested
multilevel Monte Carlo using approximate normal random variables".
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from .. import _checks as check
from .._compiler.kernel import Kernel, Portable, inline
from .._compiler.kinds import DType, Lanes, Memory
from .._compiler.simd import WIDTH, any_lane, convert, load, reinterpret, splat, where
from .._compiler.tables import gather, permute, register_entries
from .exact import as_uniforms
from .uniforms import BITS, approximate_fill

_SIGN, _EXPONENT_OF_ONE = 1 << 31, 127  # of a float32


class ApproximateNormals(Portable, ABC):
    """An odd approximation of Φ⁻¹. Call it on uniforms to evaluate it in float64."""

    dtype: ClassVar[DType] = np.float32
    fill: ClassVar[Kernel]

    def __call__(self, u: ArrayLike) -> np.ndarray:
        values = as_uniforms(u)
        return np.sign(0.5 - values) * self._lower_half(np.minimum(values, 1 - values))

    def error(self, power: int = 2) -> float:
        """E[(Z̃ - Z)^power] for an even power, by quadrature."""
        if check.integer("power", power, at_least=2) % 2:
            raise ValueError(f"power={power} is odd, so the moment is zero; pass an even power")
        u, z, weights = _quadrature(self._breaks())
        return float(2 * weights @ (self._lower_half(u) - z) ** power)

    @property
    @abstractmethod
    def relative_cost(self) -> float:
        """The declared cost of drawing one approximate normal, relative to an exact one."""

    @property
    @abstractmethod
    def table(self) -> np.ndarray:
        """The coefficients, laid out for this processor's kernel. They are never pickled."""

    @abstractmethod
    def _lower_half(self, u: np.ndarray) -> np.ndarray:
        """The approximation for u from 0 to ½."""

    @abstractmethod
    def _breaks(self) -> np.ndarray:
        """Points of (0, ½) between which the approximation is smooth and slowly varying."""


def _quadrature(breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes u, Φ⁻¹(u) and weights for integrals over (0, ½), taken in z to tame the tail."""
    edges = np.union1d(ndtri(breaks), np.linspace(-14, 0, 57))
    nodes, weights = legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + half * (1 + nodes)
    return ndtr(z).ravel(), z.ravel(), (half * weights * _density(z)).ravel()


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


@inline
def _signed(size: Lanes, like: Lanes) -> Lanes:
    """`size`, negated in the lanes where `like` is negative."""
    sign = reinterpret(like, np.uint32) & _SIGN
    return reinterpret(reinterpret(size, np.uint32) ^ sign, np.float32)


@inline
def _quantised(uniforms: Lanes, table: Memory, size: int) -> Lanes:
    # For the integer s in `uniforms`, u is -s/2²⁵ modulo 1.
    u = convert((0 - uniforms) & ((2 << BITS) - 1), np.uint64)
    return gather(table, convert((u * (size & 0xFFFFFFFF)) >> (BITS + 1), np.uint32))


@dataclass(frozen=True)
class QuantisedNormals(ApproximateNormals):
    """Piecewise constant: the mean of Φ⁻¹ on each of `intervals` equal parts of (0, 1)."""

    intervals: int = 1024
    fill = approximate_fill(_quantised)

    def __post_init__(self) -> None:
        intervals = check.integer("intervals", self.intervals, at_least=2, at_most=1 << BITS)
        check.assign(self, intervals=intervals)

    @property
    def relative_cost(self) -> float:
        return 0.22

    @functools.cached_property
    def table(self) -> np.ndarray:
        return self._means.astype(np.float32)

    @functools.cached_property
    def _means(self) -> np.ndarray:
        means = -self.intervals * np.diff(_density(ndtri(np.linspace(0, 1, self.intervals + 1))))
        return (means - means[::-1]) / 2

    def _lower_half(self, u: np.ndarray) -> np.ndarray:
        return self._means[(u * self.intervals).astype(int)]

    def _breaks(self) -> np.ndarray:
        return np.arange(1, self.intervals // 2 + 1) / self.intervals


_REGISTER = register_entries()
_PAGE = _REGISTER or BITS  # the table is cut into pages of this many intervals


@inline
def _dyadic_from_registers(uniforms: Lanes, table: Memory, size: int) -> Lanes:
    # The float's exponent is the index of its interval. Pages after the first are rarely needed.
    s = convert(uniforms, np.float32)
    exponent = reinterpret(s, np.uint32) >> 23
    slope, intercept = permute(load(table, 0), exponent), permute(load(table, WIDTH), exponent)
    for page in range(1, -(-BITS // _PAGE)):
        deep = abs(uniforms) < 1 << (BITS - page * _PAGE)
        if not any_lane(deep):
            break
        slope = where(deep, permute(load(table, 2 * page * WIDTH), exponent), slope)
        intercept = where(deep, permute(load(table, (2 * page + 1) * WIDTH), exponent), intercept)
    return slope * s + _signed(intercept, s)


@inline
def _dyadic_from_memory(uniforms: Lanes, table: Memory, size: int) -> Lanes:
    s = convert(uniforms, np.float32)
    octave = (reinterpret(abs(s), np.uint32) >> 23) - _EXPONENT_OF_ONE
    return gather(table, octave) * s + _signed(gather(table, octave + BITS), s)


dyadic_transform = _dyadic_from_registers if _REGISTER else _dyadic_from_memory


@dataclass(frozen=True)
class DyadicNormals(ApproximateNormals):
    """Piecewise linear: the least-squares line on each of `intervals` parts of (0, ½).

    The parts are [¼, ½], [⅛, ¼] and so on; the last one reaches 0.
    """

    intervals: int = 16
    fill = approximate_fill(dyadic_transform)

    def __post_init__(self) -> None:
        intervals = check.integer("intervals", self.intervals, at_least=1, at_most=64)
        check.assign(self, intervals=intervals)

    @property
    def relative_cost(self) -> float:
        return 0.13

    @functools.cached_property
    def table(self) -> np.ndarray:
        # Octave k holds the integer uniforms s with 2ᵏ ≤ |s| < 2ᵏ⁺¹. The lines are rescaled to s.
        octaves = np.arange(BITS)
        depths = BITS - 1 - octaves
        lines = self._lines[:, np.minimum(depths, self.intervals - 1)]
        lines = lines * [[-(2.0 ** -(BITS + 1))], [-1]]
        if not _REGISTER:
            return lines.astype(np.float32).ravel()
        pages = np.zeros((-(-BITS // _PAGE), 2, WIDTH), np.float32)
        pages[depths // _PAGE, :, (octaves + _EXPONENT_OF_ONE) % _PAGE] = lines.T
        return pages.ravel()

    @functools.cached_property
    def _lines(self) -> np.ndarray:
        """Slopes and intercepts, shape (2, intervals)."""
        u, z, weights = _quadrature(self._breaks())
        part = self._interval_of(u)
        mass = np.bincount(part, weights)
        mean_u, mean_z = (np.bincount(part, weights * x) / mass for x in (u, z))
        offset = u - mean_u[part]
        slope = np.bincount(part, weights * offset * z) / np.bincount(part, weights * offset**2)
        return np.array([slope, mean_z - slope * mean_u])

    def _interval_of(self, u: np.ndarray) -> np.ndarray:
        return np.searchsorted(-self._breaks(), -u)

    def _lower_half(self, u: np.ndarray) -> np.ndarray:
        slope, intercept = self._lines[:, self._interval_of(u)]
        return slope * u + intercept

    def _breaks(self) -> np.ndarray:
        return 0.5 ** np.arange(2, self.intervals + 1)


@inline
def _polynomial(uniforms: Lanes, table: Memory, size: int) -> Lanes:
    # Clenshaw's recurrence, which is stable in float32 at any degree.
    s = convert(uniforms, np.float32)
    x = _signed(1.0 - abs(s) * 2.0**-BITS, s)
    t = 2.0 * x * x - 1.0
    current, previous = splat(0.0, x), splat(0.0, x)
    for k in range(size - 1, 0, -1):
        current, previous = (t + t) * current + (table[k] - previous), current
    return x * (t * current + (table[0] - previous))


@dataclass(frozen=True)
class PolynomialNormals(ApproximateNormals):
    """The least-squares polynomial in u - ½, of odd `degree`. It needs no table look-up."""

    degree: int = 7
    fill = approximate_fill(_polynomial)

    def __post_init__(self) -> None:
        check.assign(self, degree=check.integer("degree", self.degree, at_least=1, at_most=1001))
        if self.degree % 2 == 0:
            raise ValueError(f"degree={self.degree} is even, but Φ⁻¹ is odd; pass an odd degree")

    @property
    def relative_cost(self) -> float:
        return 0.11 + 0.01 * self.degree

    @functools.cached_property
    def table(self) -> np.ndarray:
        return self._coefficients.astype(np.float32)

    @functools.cached_property
    def _coefficients(self) -> np.ndarray:
        """The coefficients cₖ of x·Σ cₖTₖ(2x² - 1), where x = 2u - 1."""
        u, z, weights = _quadrature(self._breaks())
        x, root = 2 * u - 1, np.sqrt(weights)
        basis = chebyshev.chebvander(2 * x**2 - 1, self.degree // 2) * (x * root)[:, None]
        return np.linalg.lstsq(basis, z * root)[0]

    def _lower_half(self, u: np.ndarray) -> np.ndarray:
        x = 2 * u - 1
        return x * chebyshev.chebval(2 * x**2 - 1, self._coefficients)

    def _breaks(self) -> np.ndarray:
        return (1 - np.cos(np.linspace(0, np.pi / 2, self.degree + 2)[1:-1])) / 2


_BY_NAME = {
    "quantised": QuantisedNormals(),
    "dyadic": DyadicNormals(),
    "polynomial": PolynomialNormals(),
}


def approximation(normals: str | ApproximateNormals) -> ApproximateNormals | None:
    """The approximation that an estimator's `normals` argument names, or None for exact normals."""
    if isinstance(normals, ApproximateNormals):
        return normals
    return _BY_NAME.get(check.choice("normals", normals, ["exact", *_BY_NAME]))
