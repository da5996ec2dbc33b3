"""Finding the drifts that minimise a term's second moment, from samples of its own.

W holds the coordinates along the problem's directions, standard normal without a drift. Under the
drift λ the second moment is E[Y²·exp(½|λ|² - λ·W)], whose logarithm is strongly convex: (7.1) of
Kebaier and Lelong. Everything is held in logarithms, so that no event is too rare.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from .._compiler.memory import Scratch
from .._compiler.simd import WIDTH
from .._core.problem import Problem, Tuning
from .._core.sampling.steering import Steered
from .._random.directions import Directions
from .._random.drift import lane_routes

_MOST_STORED = 1 << 23  # numbers in one batch
_MOST_KEPT = 64  # outputs whose values a batch keeps
_SPREADS = (2.5, 5.0, 10.0)  # standard deviations of the wide samples that look for rare regions
_MOST_STAGES = 12  # of the walk towards one region
# If wide samples find little, and there are few axes, samples are taken this far out along each.
_MOST_AXES, _AXIS_REACH = 16, 4.5
_SAME_ROUTE = 1.5  # drifts closer than this, in standard deviations, sample the same region


@dataclass(frozen=True)
class Batch:
    """Samples with W ~ N(centre, spread²). Only the *hits*, which have Y ≠ 0, are kept."""

    centre: np.ndarray
    spread: float
    count: int
    ends: np.ndarray
    """W, shape (hits, factors)."""
    sizes: np.ndarray
    """The largest |Y| of each hit's outputs."""
    values: np.ndarray
    """Y, shape (hits, outputs); of many outputs, an even selection."""

    def log_density(self, ends: np.ndarray) -> np.ndarray:
        """The log of the density of this batch's law, over the standard normal density."""
        squares = (ends**2).sum(axis=1)
        distance = squares - 2 * ends @ self.centre + self.centre @ self.centre
        return 0.5 * (squares - distance / self.spread**2) - len(self.centre) * np.log(self.spread)


class Pool:
    """Batches weighted together, as one sample from the mixture of their laws."""

    def __init__(self, batches: list[Batch]) -> None:
        self.ends = np.concatenate([batch.ends for batch in batches])
        self.log_sizes = np.log(np.concatenate([batch.sizes for batch in batches]))
        self.values = np.concatenate([batch.values for batch in batches])
        densities = [np.log(batch.count) + batch.log_density(self.ends) for batch in batches]
        self.log_weights = -np.logaddexp.reduce(densities, axis=0)
        self.log_terms = self.log_weights + 2 * self.log_sizes

    def log_second_moment(self, routes: np.ndarray) -> tuple[float, float]:
        """The log second moment under a mixture of routes, and its effective sample size."""
        shares = np.log(np.bincount(lane_routes(len(routes))) / WIDTH)
        exponents = routes @ self.ends.T + (shares - 0.5 * (routes**2).sum(axis=1))[:, None]
        terms = self.log_terms - np.logaddexp.reduce(exponents, axis=0)
        weights = np.exp(terms - terms.max())
        return terms.max() + np.log(weights.sum()), weights.sum() ** 2 / (weights @ weights)

    def log_variance(self, routes: np.ndarray) -> float:
        means, signs = logsumexp(self.log_weights[:, None], 0, self.values, return_sign=True)
        second = self.log_second_moment(routes)[0]
        squared_mean = 2 * means[signs != 0].max(initial=-np.inf)
        return second + np.log(max(-np.expm1(squared_mean - second), 1e-3))

    def best_drift(self, start: np.ndarray) -> np.ndarray:
        """Newton's method with step halving. The Hessian is I plus a weighted covariance of W."""

        def objective(drift: np.ndarray) -> tuple[float, np.ndarray]:
            terms = self.log_terms - self.ends @ drift
            weights = np.exp(terms - terms.max())
            total = weights.sum()
            return 0.5 * drift @ drift + terms.max() + np.log(total), weights / total

        drift, (value, weights) = start, objective(start)
        for _ in range(50):
            mean = weights @ self.ends
            scaled = (self.ends - mean) * np.sqrt(weights)[:, None]
            step = _solved(scaled, mean - drift)
            if step @ (mean - drift) < 1e-6:
                break
            while (trial := objective(drift + step))[0] > value and step @ step > 1e-12:
                step /= 2
            drift, (value, weights) = drift + step, trial
        return drift


def _solved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """x with (I + aᵀa)·x = b, from the smaller of the two systems that give it."""
    if a.shape[0] >= a.shape[1]:
        return np.linalg.solve(np.eye(len(b)) + a.T @ a, b)
    return b - a.T @ np.linalg.solve(np.eye(len(a)) + a @ a.T, a @ b)


class DriftSearch:
    """Draws batches of one term's samples around drifts of its choice, and counts their cost."""

    def __init__(
        self, problem: Problem, level: int, depth: int, directions: Directions, tuning: Tuning
    ) -> None:
        self._probe = Steered(problem, level, depth, directions, tuning.key)
        self._afford, self._scratch, self.size = tuning.afford, Scratch(), directions.size
        self.zero, self.batches = np.zeros(self.size), list[Batch]()
        self.batch_size = int(np.clip(48 * self.size, 512, 4096))
        self._outputs, self._tolerance = int(np.prod(problem.shape)), tuning.tolerance
        self._most_samples = _MOST_STORED // (self.size + self._outputs)
        self.scales: np.ndarray | None = None
        """The unit of each output, if their units differ."""
        self._discarded = 0  # samples that are paid for, but are in none of the batches

    @property
    def cost(self) -> float:
        samples = self._discarded + sum(batch.count for batch in self.batches)
        return samples * self._probe.sample_cost

    def sample(self, centre: np.ndarray, count: int, spread: float = 1.0) -> Batch:
        count = min(count, self._most_samples)
        self._afford(self.cost + count * self._probe.sample_cost)
        self._scratch.release()
        ends = centre[:, None] + spread * self._probe.normals(self.size, count, self._scratch)
        values = self._probe.differences(ends, self._scratch)
        if self.scales is not None:
            values /= self.scales[:, None]
        sizes = np.maximum(values.max(axis=0), -values.min(axis=0))
        hits = (sizes > 0) & (sizes < np.inf)
        kept = np.linspace(0, len(values) - 1, min(len(values), _MOST_KEPT), dtype=int)
        batch = Batch(centre, spread, count, ends.T[hits], sizes[hits], values[kept].T[hits])
        self.batches.append(batch)
        return batch

    def weigh_outputs(self) -> None:
        """Under a relative tolerance, scale each output by its own, so that small outputs count."""
        if self._outputs == 1 or not np.ptp(self._tolerance(np.array([0, 1e100]))):
            return
        pool = Pool([self.sample(self.zero, 2 * self.batch_size, s) for s in (1, *_SPREADS[:2])])
        self._discarded, self.batches = sum(batch.count for batch in self.batches), []
        means = np.exp(pool.log_weights) @ np.abs(pool.values)
        if (found := means > 0).any():
            places = np.linspace(0, self._outputs - 1, len(means))[found]
            logs = np.interp(np.arange(self._outputs), places, np.log(means[found]))
            self.scales = self._tolerance(np.exp(logs))

    def follow(self, start: np.ndarray) -> np.ndarray | None:
        """Move towards the best drift nearby, in stages that each sample around the last drift.

        Returns None if no sample around `start` is a hit.
        """
        drift, own, count = start, [], self.batch_size
        for _ in range(_MOST_STAGES):
            own.append(self.sample(drift, count))
            if not len((pool := Pool(own[-2:])).ends):
                return None if len(own) == 1 else drift
            last, drift = drift, pool.best_drift(drift)
            effective = pool.log_second_moment(drift[None])[1]
            if np.linalg.norm(drift - last) < _SAME_ROUTE:
                if effective > min(15 * self.size, 300) or count >= 8 * self.batch_size:
                    break
                count *= 2
        return drift

    def explore(self, known: list[np.ndarray]) -> list[np.ndarray]:
        """The `known` routes, and one to each other region with hits. Empty if there are too many.

        Widened normals reach rare regions in all directions at once, and any hit that lies beyond
        no known route starts a new one.
        """
        routes, wide, repeats = list(known), list[Batch](), 0
        for spread in _SPREADS:
            if spread < _SPREADS[-1] or sum(len(batch.ends) for batch in wide) < 20:
                wide.append(self.sample(self.zero, 2 * self.batch_size, spread))
        if 2 < self.size <= _MOST_AXES and sum(len(batch.ends) for batch in wide) < 20:
            # An event that needs one normal far out and the others near zero eludes wide samples.
            axes = _AXIS_REACH * np.vstack([np.eye(self.size), -np.eye(self.size)])
            wide += [self.sample(axis, self.batch_size // 4) for axis in axes]
        if not len((pool := Pool(wide)).ends):
            return routes
        # The likeliest hits come first.
        sizes = pool.log_sizes - 0.5 * (pool.ends**2).sum(axis=1)
        starts = pool.ends[np.argsort(-sizes)]
        while repeats < 3:
            for route in routes:
                length = np.linalg.norm(route)
                starts = starts[starts @ route < length * max(length - 2, 0)]
            if not len(starts):
                break
            found, starts = self.follow(starts[0]), starts[1:]
            if found is None or not is_new(found, routes):
                repeats += 1
            elif len(routes) == WIDTH:
                return []
            else:
                routes.append(found)
        return routes


def is_new(route: np.ndarray, routes: list[np.ndarray]) -> bool:
    return all(np.linalg.norm(route - other) > _SAME_ROUTE for other in routes)
