"""Scouts: a small weighted sample from a much wider law, to see what a term's samples have not.

This is defensive importance sampling whose values never enter the estimate. The scouts' law is a
mixture of normal laws over the problem's `directions`. A *sphere* widens all the directions alike.
A *ray* goes far out along one line. Each scout is weighted by the normal density over that of the
whole mixture; see Owen and Zhou (2000), Safe and effective importance sampling.

Scouts go out in batches, called *looks*. Each look after the first is twice as large as the last,
and aims rays at the largest outputs that have been found.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..problem import Problem
from .scout_kernels import SUM_EXCESS, WEIGH
from .steering import Steered

# The standard deviations of the spheres, and the quarters of their scouts that each takes. An event
# of probability 10⁻⁶ lies 4.75 deviations out, which the second reaches with one scout in 35.
_SPREADS, _QUARTERS = np.array([1.0, 2.5, 5.0]), np.array([1, 2, 1])
# The scouts of a first look. Several dimensions take twice as many, or corners are missed. A
# difference takes few, since it inherits the rays of the coarsest level.
_FIRST, _FIRST_ON_DIFFERENCE = 1024, 128
_MOST, _MOST_STORED = 1 << 15, 1 << 23  # scouts of one look, and their numbers in memory
_SLIGHT_WORK = 1e7  # steps that a look may always take
# In many dimensions a sphere's weights are degenerate, so a first look also goes along each axis.
_MOST_AXES, _AXIS_REACH, _ON_AN_AXIS = 128, 4.0, 16
_NEW_RAYS, _BEST = 8, 256  # the rays of a later look, and the scouts from which they are chosen
_FURTHEST = 5.5  # deviations; nothing beyond is likely enough to matter
_LARGEST = 1e100  # a larger output means that a scheme or a function has broken down
_OUTPUTS_AT_ONCE = 16


class Unseen(NamedTuple):
    """How far a term's outputs go beyond some range. Each field has an entry for each output."""

    mean: np.ndarray
    """The mean excess, plus its standard error."""
    effective: np.ndarray
    """The number of scouts that this rests on."""
    hint: np.ndarray
    """The most that one scout could stand for, were its region nearer than it was found."""
    largest: np.ndarray
    """The largest excess, however unlikely."""


class Scouts:
    """The scouts of one term. `rays` are where to begin, in another level's coordinates.

    If samples are expensive, a look takes no more than a few times the `planned` number of them.
    """

    def __init__(
        self,
        problem: Problem,
        level: int,
        depth: int,
        key: np.ndarray,
        rays: np.ndarray | None = None,
        planned: int = 0,
    ) -> None:
        directions, outputs = problem.directions(level), math.prod(problem.shape)
        self._steered, self.size = Steered(problem, level, depth, directions, key), directions.size
        self._first = _FIRST_ON_DIFFERENCE if rays is not None else _FIRST << (self.size > 1)
        affordable = max(4 * planned, _SLIGHT_WORK / self._steered.sample_cost)
        self._most = int(max(min(_MOST_STORED // (outputs + self.size), affordable, _MOST), 32))
        self._inherited = None if rays is None else directions.fitted(rays)
        self._places, self._values = np.empty((self.size, 0)), np.empty((outputs, 0))
        self._units, self._rays, self._on_spheres = np.empty((0, self.size)), np.empty((0, 3)), 0
        self._weights = np.empty(0)
        self._aimed: np.ndarray | None = None
        self._last: tuple[bytes, Unseen] | None = None
        self.looks, self.count, self.found_anything = 0, 0, np.zeros(outputs, bool)

    @property
    def cost(self) -> float:
        return self.count * self._steered.sample_cost

    @property
    def next_cost(self) -> float:
        return self._next_count * self._steered.sample_cost

    @property
    def can_grow(self) -> bool:
        return self.count < self._most

    @property
    def _next_count(self) -> int:
        axes = 4 * _ON_AN_AXIS * self.size if self._uses_axes else 0
        return min(max(self._first << max(self.looks - 1, 0), axes), self._most)

    @property
    def _uses_axes(self) -> bool:
        return not self.looks and self._inherited is None and 2 < self.size <= _MOST_AXES

    def look(self, scratch: Scratch) -> None:
        count, rays = self._next_count, self._next_rays()
        each = count // 2 // len(rays) if len(rays) else 0
        each = min(each, 2 * _ON_AN_AXIS) if self._uses_axes else each
        rays, on_spheres = rays[: each and None], (count - each * len(rays)) // 4 * 4
        places = self._steered.normals(self.size, on_spheres + each * len(rays), scratch)
        # Stratified, so that in one dimension the gaps between scouts are even.
        starts, widths, spreads = _strata(on_spheres)
        places[0, :on_spheres] = ndtri(starts + widths * ndtr(places[0, :on_spheres]))
        places[:, :on_spheres] *= spreads
        if each:
            self._put_on_rays(places[:, on_spheres:].reshape(self.size, len(rays), each), rays)
        values = self._steered.differences(places, scratch)
        self._on_spheres += on_spheres
        self.looks, self.count = self.looks + 1, self.count + places.shape[1]
        # Where a scheme or a function breaks down, the run's own samples are left to report it.
        if not (kept := np.maximum(values.max(axis=0), -values.min(axis=0)) < _LARGEST).all():
            places, values = places[:, kept], values[:, kept]
        self._places = np.ascontiguousarray(np.concatenate([self._places, places], axis=1))
        self._values = np.ascontiguousarray(
            np.concatenate([self._values, values], axis=1) if self._values.size else values
        )
        self.found_anything |= values.any(axis=1)
        self._weights, self._aimed, self._last = self._weigh(), None, None

    def _put_on_rays(self, places: np.ndarray, rays: np.ndarray) -> None:
        """Move and widen `places`, over (coordinate, ray, scout), along their rays."""
        reaches = np.sqrt(np.einsum("rk,rk->r", rays, rays))[:, None]
        units, spreads = rays / reaches, np.maximum(reaches / 3, 1.5)
        along = np.einsum("rk,krn->rn", units, places)
        places += units.T[:, :, None] * (reaches + (spreads - 1) * along)
        rows = np.concatenate([reaches, spreads, np.log(places.shape[2] / spreads)], axis=1)
        self._units = np.ascontiguousarray(np.concatenate([self._units, units]))
        self._rays = np.concatenate([self._rays, rows])

    def unseen(self, extremes: np.ndarray) -> Unseen:
        """What lies beyond the lowest and highest of the samples, which are given as two rows."""
        if self._last is None or self._last[0] != extremes.tobytes():
            fields = np.empty((len(Unseen._fields), len(self._values)))
            SUM_EXCESS.run(self._values, self._weights, extremes.copy(), self.count, fields)
            self._last = extremes.tobytes(), Unseen(*fields)
        return self._last[1]

    def room(self, mean: np.ndarray) -> np.ndarray:
        """The distance from `mean` to the nearer end of the scouts' range.

        An output that spreads within that range and keeps its mean has no larger mean excess.
        """
        high, low = (
            self._values.max(axis=1, initial=-np.inf),
            self._values.min(axis=1, initial=np.inf),
        )
        return np.maximum(np.minimum(high - mean, mean - low), 0)

    def variance_to_come(self, extremes: np.ndarray, negligible: np.ndarray) -> np.ndarray:
        """The excess's second moment, less its largest values, whose mean is `negligible`."""
        moments = np.zeros(len(self._values))
        for rows in _in_groups(np.flatnonzero(self.unseen(extremes).mean > negligible)):
            (low, high), values = extremes[:, rows, None], self._values[rows]
            excess = np.maximum(np.maximum(low - values, values - high), 0)
            beyond = np.flatnonzero(excess.any(axis=0))
            order = beyond[np.argsort(-excess[:, beyond], axis=1, kind="stable")]
            excess = np.take_along_axis(excess, order, axis=1)
            parts = excess * self._weights[order]
            counted = parts.cumsum(axis=1) > negligible[rows, None]
            moments[rows] = (parts * excess * counted).sum(axis=1)
        return moments

    @property
    def rays(self) -> np.ndarray:
        """A ray towards each distinct region of large outputs."""
        if self._aimed is None:
            self._aimed = self._aim() if self.size > 1 and len(self._weights) else self._units[:0]
        return self._aimed

    def _next_rays(self) -> np.ndarray:
        if self.looks:
            return self.rays
        if self._inherited is not None:
            return self._inherited[self._inherited.any(axis=1)]
        if self.size <= 2:
            return self._units
        lines = np.full((1, self.size), self.size**-0.5)
        lines = np.vstack([lines, np.eye(self.size)]) if self._uses_axes else lines
        return _AXIS_REACH * np.vstack([lines, -lines])

    def _weigh(self) -> np.ndarray:
        """The normal density over the mixture's, so that the weights sum to about 1."""
        places, count = self._places, self._places.shape[1]
        if count % WIDTH:
            places = np.concatenate([places, np.zeros((self.size, -count % WIDTH))], axis=1)
        spheres = _spheres(self.size, self._on_spheres)
        logs, weights = (
            np.empty((len(spheres) + len(self._rays)) * WIDTH),
            np.empty(places.shape[1]),
        )
        WEIGH.run(places, spheres, self._units, self._rays, logs, weights)
        return weights[:count]

    def _towards_largest(self, large: np.ndarray) -> list[np.ndarray]:
        """Rays to the nearest of the largest outputs, and to their mean.

        In many dimensions one scout's place is mostly noise, which the mean averages away.
        """
        if not (places := self._places[:, large]).size:
            return []
        rays = [places[:, np.einsum("kn,kn->n", places, places).argmin()], places.mean(axis=1)]
        return [ray * min(1, _FURTHEST / np.linalg.norm(ray)) for ray in rays]

    def _aim(self) -> np.ndarray:
        """The best scout left starts a ray, which turns to the mean of the scouts around it."""
        weights = self._weights / self._weights.sum()
        scores, large = np.zeros(len(weights)), np.zeros(len(weights), bool)
        for rows in _in_groups(np.arange(len(self._values))):
            deviations = np.abs(self._values[rows] - (self._values[rows] @ weights)[:, None])
            large |= (deviations > 0.1 * deviations.max(axis=1, keepdims=True)).any(axis=0)
            # The square root keeps faith in a large output that was found too far out.
            with np.errstate(under="ignore"):
                own = deviations**2 * np.sqrt(weights)
            own /= np.maximum(own.max(axis=1, keepdims=True), 1e-300)
            scores = np.maximum(scores, own.max(axis=0))
        lengths = np.sqrt(np.einsum("kn,kn->n", self._places, self._places))
        # Each output's best scout scores 1, and only a stable sort breaks ties alike everywhere.
        kept = np.argsort(-scores, kind="stable")[: _BEST * (1 + self.size // 8)]
        places, lengths, scores = self._places[:, kept], lengths[kept], scores[kept]
        least = 0.6 * np.minimum(lengths, 5)
        rays = self._towards_largest(large)
        while len(rays) < _NEW_RAYS and scores[best := scores.argmax()] > 1e-12:
            ray = places[:, best]
            near = (ray @ places > lengths[best] * least) & (scores > 1e-3 * scores[best])
            near[best] = True
            pull = np.sqrt(scores) * near
            ray = places @ pull / pull.sum()
            scores[near | (ray @ places > 0.8 * (ray @ ray) ** 0.5 * lengths)] = 0
            rays.append(ray)
        return np.reshape(rays, (-1, self.size))


def _in_groups(outputs: np.ndarray) -> list[np.ndarray]:
    """The outputs in small groups, so that working arrays stay small however many they are."""
    return [outputs[k : k + _OUTPUTS_AT_ONCE] for k in range(0, len(outputs), _OUTPUTS_AT_ONCE)]


@functools.lru_cache(maxsize=32)
def _strata(on_spheres: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each scout, where its share of the unit interval starts, its width, and its spread."""
    counts = _QUARTERS * on_spheres // 4
    starts = np.concatenate([np.arange(n) / n for n in counts])
    return starts, np.repeat(1 / counts, counts), np.repeat(_SPREADS, counts)


@functools.lru_cache(maxsize=32)
def _spheres(size: int, on_spheres: int) -> np.ndarray:
    offsets = np.log(_QUARTERS * on_spheres / 4) - size * np.log(_SPREADS)
    return np.column_stack([_SPREADS, offsets])
