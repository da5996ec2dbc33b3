"""Value at risk and expected shortfall, from multilevel estimates of the loss's tail.

The value at risk v solves P(loss > v) = 1 - level. The search estimates that probability at three
points, and interpolates. An error e in the probability is an error e/density in v. The search also
keeps a bracket: the nearest points that are surely on each side of v. It falls back on bisection of
the bracket where the loss has an atom, since no density exists there.
"""

import dataclasses
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .. import _checks as check
from .._core.options import make_job, split_options
from .._core.problem import Problem
from .._core.result import Result
from .._core.run import warned
from .._core.sampling.job import Job
from .._core.tables import Check, Checks
from .._methods.chooser import Chooser
from .._methods.importance import importance
from .loss import Loss
from .problem import ConditionalLoss, Nested, NestedProblem
from .smoothing import smooth_nested, smoothing_pays

_POINTS = np.array([-1.0, 0.0, 1.0])
_GUESSES = 2048  # scenarios for the first guess
_INTERPOLATIONS, _MOST_ROUNDS = 8, 40  # rounds before bisection takes over, and in all
_SURE = 4  # standard errors, by which a point must lie on one side of the quantile
_MODEST_RUN = 5e8  # steps; on a large book, a pilot run with smoothing or a drift costs as much
_MOST_DRIFTED = 400  # outer normals; for more, a drift search cannot hold the samples that it needs
# Tolerances on a tail probability, relative to it: to bracket the quantile, and to interpolate.
_COARSE, _ROUGH = 0.25, 0.05
_STEEP = 3  # a fall in probability across the points, relative to the tail


def value_at_risk(
    loss: ConditionalLoss,
    level: float = 0.99,
    *,
    tol: float,
    seed: int | None = None,
    **options: object,
) -> Result:
    """The loss that is exceeded with probability 1 - `level`, to the root-mean-square error `tol`.

    A `Loss` is valued by Black–Scholes in place of inner samples. Rough runs of `mlqmc` close in
    on the quantile. A last one estimates the exceedance probability at three
    points around it; that is inverted, and its errors are divided by the density. The result's
    `levels` are those of that run. The options are `mlmc`'s, but for `rtol`, `samples`, `normals`,
    `richardson`, `resume` and `checkpoint`.
    """
    search = _Search(loss, level, seed, **options)
    result = search.quantile(check.number("tol", tol, above=0)).result
    return warned(search.finish("value_at_risk", result), search.failure)


def expected_shortfall(
    loss: ConditionalLoss,
    level: float = 0.975,
    *,
    tol: float,
    seed: int | None = None,
    **options: object,
) -> Result:
    """The mean loss beyond the value at risk, to the root-mean-square error `tol`.

    It is the minimum over v of v + E[max(loss - v, 0)]/(1 - level) (Rockafellar and Uryasev), so
    a rough value at risk serves for v: its error enters squared, and is counted in the bias.
    """
    search = _Search(loss, level, seed, **options)
    tol = check.number("tol", tol, above=0)
    quantile, density, is_bracketed = search.quantile(10 * tol)
    while True:
        error = np.hypot(quantile.stderr, quantile.bias)
        if is_bracketed:
            # Taken at the bracket's top, the sum is too large by at most its width: take off half.
            start, misplaced, allowed = quantile.value + error, error, 0.6 * tol
            sharper = max(error / 2, allowed)
        else:
            start, allowed = quantile.value, 0.15 * tol
            misplaced = density * error**2 / (2 * search.tail) if density else np.inf
            sharper = np.sqrt(0.2 * tol * search.tail / density) if density else tol
        if search.failure or misplaced <= allowed:
            break
        quantile, density, is_bracketed = search.quantile(sharper)
    failure = search.failure
    excess = search.run(search.loss.excess(start), (tol - allowed) * search.tail)
    if search.is_beyond_every_loss(start, excess):
        checks = Checks([Check("spread", True, "no loss lies beyond the value at risk")])
        excess, search.failure = dataclasses.replace(excess, stderr=0.0, checks=checks), failure
    if np.isnan(excess.value):  # no budget was left for it
        excess = dataclasses.replace(quantile, value=0.0, stderr=np.inf, bias=np.inf)
    result = dataclasses.replace(
        excess,
        value=quantile.value + excess.value / search.tail,
        stderr=excess.stderr / search.tail,
        bias=excess.bias / search.tail + misplaced,
    )
    return warned(search.finish("expected_shortfall", result), search.failure)


class _Quantile(NamedTuple):
    result: Result
    density: float = 0.0
    """The density of the loss at the quantile, or 0 if it is not known."""
    is_bracketed: bool = False
    """True if the result is the middle of a bracket, and its bias is half the width."""


class _Way(NamedTuple):
    smoothed: bool
    drifted: bool = False


class _Ways(NamedTuple):
    """The chooser's candidates for one run of a search."""

    plain: Job
    smoothed: Problem
    smoothing_pays: bool
    failures: tuple[type[Exception], ...] = ()  # all these ways call the same functions

    def first(self) -> _Way:
        return _Way(self.smoothing_pays)

    def neighbours(self, method: _Way, rare: bool) -> Iterator[_Way]:
        yield method._replace(smoothed=True)
        if self.smoothed.directions(0).size <= _MOST_DRIFTED:
            yield method._replace(drifted=True)

    def job(self, method: _Way) -> Job:
        problem = self.smoothed if method.smoothed else self.plain.problem
        return dataclasses.replace(
            self.plain, problem=importance(problem) if method.drifted else problem
        )

    def margin(self, method: _Way) -> float:
        return 1.0


class _Search:
    """A sequence of independent runs on one loss."""

    def __init__(
        self, loss: ConditionalLoss, level: float, seed: int | None, **options: object
    ) -> None:
        self._started = time.perf_counter()
        check.instance("loss", loss, ConditionalLoss, "a Loss or Nested")
        self.loss: ConditionalLoss = loss.priced() if isinstance(loss, Loss) else loss
        if isinstance(loss, Nested) and loss.may_take_sobol:
            self.loss = dataclasses.replace(loss, sobol=True)
        self.tail = 1 - check.number("level", level, above=0, below=1)
        self._job = make_job(self.loss.exceeds(0), seed, quasi=True)
        self._goal, self._running = split_options(options)
        for name in {"rtol", "resume", "checkpoint"} & set(options):
            raise TypeError(f"{name} does not apply to a search made of several runs; leave it out")
        self._smoothed = smooth_nested(self.loss.exceeds(0), None, None)
        self._smooths = smoothing_pays(self.loss)
        self._runs, self._cost = 0, 0.0
        self.failure: str | None = None
        self._smaller_tail = min(self.tail, 1 - self.tail)
        # The next run estimates the probabilities at centre and centre ± width, to this accuracy.
        self._accuracy = _COARSE * self._smaller_tail
        self._centre, self._width, self._spread, self._top = self._first_guess()
        # The nearest points that are surely on each side of the quantile, with their probabilities.
        self._below, self._above = (-np.inf, 1.0), (np.inf, 0.0)

    def run(self, problem: NestedProblem, tol: float, rtol: float | None = None) -> Result:
        self._runs += 1
        job = dataclasses.replace(self._job, problem=problem, purpose=100 + self._runs)
        ways = _Ways(job, dataclasses.replace(self._smoothed, inner=problem), self._smooths)
        goal = dataclasses.replace(self._goal, tol=tol, rtol=rtol)
        chooser = Chooser(ways, goal, self._running, self._cost)
        chooser.begin(worth_choosing=_MODEST_RUN)
        _, result, failure = chooser.run_cheapest()
        self._cost, self.failure = chooser.spent, failure or self.failure
        return result

    def is_beyond_every_loss(self, point: float, excess: Result) -> bool:
        """Whether an excess of nothing but zeros is just what the loss's maximum implies."""
        return point > self._top and excess.value == 0 and excess.stderr == np.inf

    def finish(self, method: str, result: Result) -> Result:
        seconds = time.perf_counter() - self._started
        found = self.failure or f"{self._runs} runs; the other checks are those of the last"
        return dataclasses.replace(
            result,
            method=method,
            converged=not self.failure,
            cost=self._cost,
            seconds=seconds,
            _state=None,
            checks=Checks((*result.checks, Check("search", not self.failure, found))),
        )

    def quantile(self, tol: float) -> _Quantile:
        """The value at risk. Each round moves, narrows or sharpens the three points."""
        if not self._runs:
            # Points closer than the tolerance are needless. Near a largest possible loss they also
            # cost up to forty times as much.
            self._width = max(self._width, min(1.9 * tol, self._spread))
        for round_ in range(_MOST_ROUNDS):
            if (overdue := round_ + 1 - _INTERPOLATIONS) > 0:
                if 0 < self._bracket_width < np.inf:
                    return self._by_bisection(tol)
                # No point is yet sure to lie on one side, since the probabilities are nearly level.
                self._accuracy = min(self._accuracy, _ROUGH * self._smaller_tail / overdue)
            if np.abs((self._top - self._centre) / self._width - _POINTS).min() < 0.25:
                self._centre -= self._width / 2  # at a largest possible loss the bias falls slowly
            grid = self._centre + self._width * _POINTS
            curve = self._probabilities(grid)
            found = dataclasses.replace(curve, value=self._centre, stderr=np.inf, bias=np.inf)
            if self.failure and curve.value.any():
                return _Quantile(found)
            self.failure = None  # probabilities that are all zero only say that the points are far
            self._narrow_bracket(grid, curve)
            fall = (self._below[1] - self._above[1]) / self._smaller_tail
            if fall > _STEEP and 0 < self._bracket_width <= 2 * tol:
                # The loss is nearly an atom here, as near its largest possible value. Points any
                # closer together would cost several times as much.
                return self._middle_of_bracket(curve)
            if not curve.value[0] > self.tail > curve.value[2]:
                self._centre += self._width * (1 if curve.value[2] >= self.tail else -1)
                self._width *= 2
                continue
            found, density = _interpolated(grid, curve, self.tail)
            error = np.hypot(found.stderr, found.bias)
            fall = (curve.value[0] - curve.value[2]) / self._smaller_tail
            # Rougher probabilities say too little of the density, by which errors are divided.
            if error <= tol and self._accuracy <= _ROUGH * self._smaller_tail:
                return _Quantile(found, density)
            self._close_in(found.value, error, density, fall < _STEEP, tol)
        self.failure = f"the search for the quantile did not settle near {self._centre:.6g}"
        return _Quantile(found)

    def _probabilities(self, grid: np.ndarray) -> Result:
        # A point far from the quantile need only be known to be far, so rtol is given too.
        return self.run(self.loss.exceeds(grid), self._accuracy, 0.8 * self._accuracy / self.tail)

    def _close_in(
        self, root: float, error: float, density: float, is_gentle: bool, tol: float
    ) -> None:
        """Centre the next points on the root, four errors apart or as near as is useful."""
        least = max(self._width / 8, 0.99 * tol if self._bracket_width > 2 * tol else 0)
        if is_gentle:
            # The density now says what accuracy the tolerance needs. Its estimate is rough, so the
            # accuracy is tightened by steps. The points must still differ by more than the noise.
            needed = max(0.85 * tol * density, self._accuracy / 30)
            self._accuracy = min(self._accuracy, needed, _ROUGH * self._smaller_tail)
            least = max(self._width / 8, 6 * self._accuracy / density)
        wanted = min(0.4 * self._smaller_tail / density, 4 * error)
        self._centre, self._width = root, max(wanted, least)

    def _by_bisection(self, tol: float) -> _Quantile:
        """Cut the bracket in four, again and again, since near an atom no interpolation settles."""
        while True:
            before = self._bracket_width
            grid = np.linspace(self._below[0], self._above[0], 5)[1:-1]
            curve = self._probabilities(grid)
            if not self.failure:
                self._narrow_bracket(grid, curve)
            if self.failure or self._bracket_width <= 2 * tol:
                return self._middle_of_bracket(curve)
            if self._bracket_width > 0.6 * before:  # the points were too close to call
                self._accuracy /= 3

    @property
    def _bracket_width(self) -> float:
        return self._above[0] - self._below[0]

    def _middle_of_bracket(self, curve: Result) -> _Quantile:
        self._centre = (self._below[0] + self._above[0]) / 2
        self._width = abs(self._bracket_width) / 4
        found = dataclasses.replace(curve, value=self._centre, stderr=0.0, bias=2 * self._width)
        return _Quantile(found, is_bracketed=True)

    def _narrow_bracket(self, grid: np.ndarray, curve: Result) -> None:
        margins = _SURE * np.hypot(curve.stderr, curve.bias)
        for point, chance, margin in zip(grid.tolist(), curve.value, margins, strict=True):
            if chance - margin > self.tail:
                self._below = max(self._below, (point, chance))
            elif chance + margin < self.tail:
                self._above = min(self._above, (point, chance))

    def _first_guess(self) -> tuple[float, float, float, float]:
        """A quantile of the rough loss and its uncertainty; the loss's spread and maximum."""
        shape = self.loss.outer_normals, _GUESSES
        outer = np.random.default_rng(self._job.key(0)).standard_normal(shape)
        losses = self.loss.roughly(outer)
        try:
            with np.errstate(all="ignore"):
                far = self.loss.roughly(3 * outer)
        except Exception:  # these scenarios are of our choosing
            far = losses + np.inf
        # A loss that is nearly always the same, as on a far option, takes its scale from far out.
        spread = losses.std() if np.ptp(losses) else np.ptp(far) / 100
        if not 0 < spread < np.inf:
            raise ValueError(f"loss={self.loss!r} is constant or not finite; check its inputs")
        levels = 1 - self.tail + self._smaller_tail * np.array([-0.6, 0, 0.6])
        low, centre, high = np.quantile(losses, levels)
        top = losses.max() if far.max() < losses.max() + 0.01 * spread else np.inf
        return float(centre), float(max((high - low) / 2, 0.02 * spread)), float(spread), float(top)


def _interpolated(grid: np.ndarray, curve: Result, tail: float) -> tuple[Result, float]:
    """The point at which the probability is `tail`, with its errors, and the density there.

    Tails are nearly straight on the normal scale. The error of ignoring their bend counts as bias.
    """
    side = 2 if curve.value[1] > tail else 0
    density = abs(curve.value[1] - curve.value[side]) / abs(grid[1] - grid[side])
    scores = ndtri(curve.value.clip(1e-3 * tail, 1 - 1e-3 * (1 - tail)))
    slopes, gap = np.diff(grid) / np.minimum(np.diff(scores), -1e-12), ndtri(tail) - scores[1]
    root = float(grid[1] + slopes[side // 2] * gap)
    bend = (slopes[1] - slopes[0]) / (scores[2] - scores[0]) * gap * (ndtri(tail) - scores[side])
    stderr, bias = (float(x[[1, side]].max() / density) for x in (curve.stderr, curve.bias))
    bias += float(min(abs(bend), grid[1] - grid[0]))
    return dataclasses.replace(curve, value=root, stderr=stderr, bias=bias), density
