"""Multilevel importance sampling (Kebaier and Lelong): a drift on each level's normals.

For any drift λ, E[Y(W)] = E[Y(W + λ)·exp(-λ·W - ½|λ|²)]. Each level takes the λ that minimises the
variance of its own difference Y. If Y is large in several separate regions, the samples are shared
among several drifts, one for each region. Such a drift is called a *route*.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .. import _checks as check
from .._compiler.memory import Scratch
from .._core.facts import Facts
from .._core.problem import BlockFunction, Problem, Tuning, require_normals
from .._core.transform import Transformed
from .._random.directions import Directions
from .._random.drift import shift_stream
from .._random.stream import Stream
from .drift_search import DriftSearch, Pool, is_new

_PAPER_MOST = 500_000  # pilot samples, under the paper's rule
# A level inherits the drifts of the level below if they have settled, and if a search would take
# more than this share of its planned samples. A sample in a search costs about two.
_SEARCH_SHARE = 0.03
# From this level on, drifts have settled if they moved by fewer standard deviations than this.
_FIRST_SETTLED, _SETTLED = 2, 0.5
# A drift longer than this starves other regions of samples, so the first levels look for them.
_LONG, _MOST_EXPLORED = 2.0, 2
_LEAST_GAIN = 1.15  # a drift must divide the variance by this much to be used


def importance(problem: Problem, *, pilot: int | str | None = None) -> Problem:
    """The same expectation, sampled under a drift and reweighted.

    Each level gets the drift of its Brownian motions (for a nested problem, its outer normals)
    that minimises its variance. The drift is found from pilot samples that the estimate
    does not use, and their cost and time are counted. `result.levels` shows each level's `drift`,
    in standard deviations of the end point, and its `variance_reduction`.

    Parameters
    ----------
    pilot : int or "paper", optional
        A fixed number of undrifted pilot samples a level, or the paper's rule: with a given
        allocation of N samples of n steps, N·n/(n + 15), up to 500,000. Either fits a drift that is
        constant in time; otherwise it may take a few slow shapes.
        By default the search starts from the level below, moves towards a rare event in stages,
        stops when the drift is sharp, and keeps none where it does not pay. If several distinct
        regions pay, as for a strangle, up to 16 drifts are mixed; `routes` counts them.

    References
    ----------
    Kebaier and Lelong (2015), Coupling importance sampling and multilevel Monte Carlo using sample
    average approximation, Algorithm 1.
    """
    require_normals(problem, "a drift")
    if isinstance(pilot, str):
        check.choice("pilot", pilot, ["paper"])
    elif pilot is not None:
        pilot = check.integer("pilot", pilot, at_least=16)
    return Importance(problem.inner if isinstance(problem, Importance) else problem, pilot)


@dataclass(frozen=True)
class Importance(Transformed):
    """A problem under a drift. Until it is `tuned` to a level, it samples as the inner one does."""

    pilot: int | str | None = None
    routes: np.ndarray | None = field(default=None, repr=False, compare=False)
    """The drifts in use, one to a row, as coordinates `along` the problem's directions."""
    found: np.ndarray | None = field(default=None, repr=False, compare=False)
    """A drift for each region that pays, whether or not this level uses them."""
    along: Directions | None = field(default=None, repr=False, compare=False)
    gain: float = field(default=1.0, repr=False)
    """The estimated factor by which the variance falls."""
    settled: bool = field(default=False, repr=False)
    explored: int = field(default=0, repr=False)
    """How many levels so far have searched for new regions."""
    scales: np.ndarray | None = field(default=None, repr=False, compare=False)
    """The unit in which the search measures each output."""
    tag, stays_outermost = "Importance", True

    def cost(self, level: int, depth: int) -> float:
        cost = self.inner.cost(level, depth)
        if self.routes is None or not self.routes.any():
            return cost
        along = self._drift_directions(level)
        shifting = (0.05 + 0.05 * len(along.shapes)) * along.rows
        return cost + (shifting + len(self.routes) * (0.5 + 0.04 * along.size))

    def for_quadrature(self) -> "Importance":
        raise ValueError(
            "a drift is fitted to random samples, and does nothing for a sparse grid; pass the "
            "problem without importance, or use mlqmc"
        )

    @functools.cached_property
    def facts(self) -> Facts:
        if self.routes is None or not self.along:
            return self.inner.facts
        columns = {
            "drift": self.routes[0, : self.along.factors],
            "routes": np.array(len(self.routes) if self.routes.any() else 0),
            "variance_reduction": np.array(self.gain),
        }
        return self.inner.facts.but(columns=columns)

    def block_function(
        self, level: int, stream: Stream, scratch: Scratch, depth: int
    ) -> BlockFunction:
        inner = self.inner.block_function(level, stream, scratch, depth)
        if self.routes is None or not self.routes.any():
            return inner
        along = self._drift_directions(level)
        weigh = shift_stream(stream, along.fitted(self.routes), along, scratch)
        return lambda samples: weigh(inner(samples), samples)

    def evaluator(
        self, level: int, capacity: int, scratch: Scratch, depth: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        evaluate = super().evaluator(level, capacity, scratch, depth)

        def shuffled(normals: np.ndarray) -> np.ndarray:
            # A lane keeps to one route. Shuffled, each replicate of Sobol' points takes them all.
            seed = normals[0, :4].astype(np.float32).view(np.uint32)
            order = np.random.default_rng(seed).permutation(normals.shape[1])
            return evaluate(normals[:, order])[..., order.argsort()]

        return evaluate if self.routes is None or len(self.routes) == 1 else shuffled

    def tuned(self, level: int, depth: int, tuning: Tuning) -> tuple[Problem, float]:
        along, planned = self._drift_directions(level), tuning.planned
        search = DriftSearch(self.inner, level, depth, along, tuning)
        undrifted = dataclasses.replace(self, routes=search.zero[None], along=along)
        if not self.facts.is_random:
            return undrifted, 0.0
        if self.pilot is not None:
            size = self.size(level)
            by_paper = min(planned * size // (size + 15), _PAPER_MOST)
            count = by_paper if self.pilot == "paper" else self.pilot
            return undrifted._from_pilot(max(int(count), 16), search), search.cost

        if isinstance(tuning.below, Importance):
            below, search.scales = tuning.below, tuning.below.scales
        else:
            below = Importance(self.inner)  # as if a level below had found nothing
            search.weigh_outputs()
        start, undrifted = search.zero[None], dataclasses.replace(undrifted, scales=search.scales)
        if below.found is not None and below.routes is not None:
            start = along.fitted(below.found)
            small = _SEARCH_SHARE * planned < 2 * len(start) * search.batch_size
            if below.settled and small and depth == 2:
                routes = along.fitted(below.routes)
                return dataclasses.replace(below, routes=routes, along=along, gain=np.nan), 0.0
        found: list[np.ndarray] = []
        for route in map(search.follow, start):
            if route is not None and is_new(route, found):
                found.append(route)
        # Regions that the first two levels lack are left to the scouts.
        long = bool(found) and np.linalg.norm(found, axis=1).max() > _LONG
        exploring = not found or below.explored < (_MOST_EXPLORED if long else 1)
        if exploring:
            found = search.explore(found)
        if not found:
            return undrifted, search.cost
        moved = np.linalg.norm(np.array(found)[:, None] - start, axis=2).min(axis=1).max()
        settled = level >= _FIRST_SETTLED and moved < _SETTLED
        explored, best = below.explored + exploring, undrifted._best(found, search)
        best = dataclasses.replace(best, found=np.array(found), settled=settled, explored=explored)
        return best, search.cost

    def _drift_directions(self, level: int) -> Directions:
        """The directions of the drift. A fixed pilot fits only drifts that are constant in time."""
        if self.along and self.along.rows == self.dimension(level):
            return self.along
        return self.directions(level) if self.pilot is None else self.directions(level).end_points()

    def _from_pilot(self, count: int, search: DriftSearch) -> "Importance":
        """Fit one drift to `count` undrifted samples.

        Except under the paper's rule, look for other regions too, which that drift would starve.
        """
        fitted, found = self, []
        if len(search.sample(search.zero, count).ends):
            pool = Pool(search.batches)
            found = [pool.best_drift(search.zero)]
            fitted = self._with(found[0][None], pool)
        routes = found if self.pilot == "paper" else search.explore(found)
        return self._best(routes, search) if len(routes) > len(found) else fitted

    def _best(self, routes: list[np.ndarray], search: DriftSearch) -> "Importance":
        """No drift, one drift or the mixture: whichever does best on all the samples together."""
        pool = Pool(search.batches)
        options = [search.zero[None], pool.best_drift(np.mean(routes, axis=0))[None]]
        options += [np.array(routes)] if len(routes) > 1 else []
        scores = [pool.log_variance(options[0])]
        for option in options[1:]:
            # A drift fitted to few samples looks better on them than it is.
            second, effective = pool.log_second_moment(option)
            overfit = second + np.log(min(2 * search.size / effective, 1))
            scores.append(np.logaddexp(pool.log_variance(option), overfit) + np.log(_LEAST_GAIN))
        return self._with(options[int(np.argmin(scores))], pool)

    def _with(self, routes: np.ndarray, pool: Pool) -> "Importance":
        gain = pool.log_variance(np.zeros_like(routes[:1])) - pool.log_variance(routes)
        return dataclasses.replace(self, routes=routes, gain=float(np.exp(min(gain, 700))))
