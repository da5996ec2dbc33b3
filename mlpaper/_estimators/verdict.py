"""What convergence rests on: a short list of checks, and what to say when one fails."""

import functools
from collections.abc import Callable

import numpy as np

from .._models.stability import ENDLESS
from .._problems.base import Problem
from .._tables import Check, Checks
from .evidence import Evidence
from .goal import FIRST_LEVELS, Goal

_ENOUGH_SCOUTS = 10
_MOST_LOOKS = 4
_RAREST = 1e-6  # the chance of an event that must be found, if it matters
_FAINTEST_HINT = 0.01  # of the tolerance, at the first look on the coarsest level; later 0.1
_BLOW_UP = 10  # a growth of the means from one level to the next


class Verdict:
    """A run has converged if every check passes.

    `limit` is the finest level allowed, and None where the grids were given. With `known_bias`
    there is one level, whose bias that is. A goal with no tolerance has no error to meet.
    """

    def __init__(
        self,
        evidence: Evidence,
        goal: Goal,
        limit: int | None = None,
        known_bias: np.ndarray | None = None,
    ) -> None:
        self.evidence, self._goal, self._limit = evidence, goal, limit
        self._problem, self._known_bias = evidence.problem, known_bias
        self._has_tolerance = goal.has_tolerance
        self.allowed = goal.error(evidence.value) ** 2

    @property
    def passed(self) -> bool:
        return all(passes(self) for passes, _ in _CHECKS.values())

    def checks(self) -> Checks:
        return Checks(
            Check(name, passes(self), text(self)) for name, (passes, text) in _CHECKS.items()
        )

    @functools.cached_property
    def bias(self) -> np.ndarray:
        return self.evidence.bias if self._known_bias is None else self._known_bias

    def stable(self) -> bool:
        evidence, problem = self.evidence, self._problem
        if self._limit is None:
            # A given grid is only faulted if errors grow on it.
            return 2 * problem.size(evidence.finest) >= problem.stable_size
        return evidence.differences >= min(FIRST_LEVELS - 1, max(self._limit - evidence.stable, 1))

    def _stable_text(self) -> str:
        problem = self._problem
        if problem.dear:
            if not self.stable():
                return "there are too few levels to judge the bias by. Allow more, or more seconds"
            return "not checked: a simulator's coarse levels are trusted to resemble its limit"
        if not self.stable():
            return unstable(problem, problem.size(self.evidence.finest))
        return f"levels count from {problem.size_name}={problem.size(self.evidence.stable)} on"

    def finite_variance(self) -> bool:
        return not self._problem.infinite_variance

    def _variance_text(self) -> str:
        if reason := self._problem.infinite_variance:
            return f"the variance is infinite, so no error bar holds: {reason}"
        return "the model is not known to make it infinite"

    def well_posed(self) -> bool:
        return not self._problem.flaw

    def _posed_text(self) -> str:
        return self._problem.flaw or "no slip was found in the problem"

    def telescopes(self) -> bool:
        return not self.evidence.mismatch

    def _telescoping_text(self) -> str:
        if self._problem.size_name != "size":
            return "the levels telescope by construction"
        return (
            self.evidence.mismatch or "no coarse output is seen to differ from the fine one below"
        )

    def spread(self) -> bool:
        evidence = self.evidence
        relative = self._goal.rtol and not self._goal.tol and not self._problem.dear
        return not (evidence.never_hit.any() if relative else evidence.blind)

    def _spread_text(self) -> str:
        evidence = self.evidence
        if self._problem.dear:
            return _simulator_spread(evidence)
        if self.spread():
            if evidence.all_zero:
                return "all samples and scouts were zero; stderr allows for two that are not"
            return "the samples or the scouts were not all zero"
        if not evidence.blind:
            return (
                f"outputs {np.flatnonzero(evidence.never_hit).tolist()} were zero in every sample, "
                "so rtol alone cannot be met. Pass tol as well"
            )
        return (
            f"all {evidence.counts.sum():,.0f} samples were zero, so the error is unknown. The "
            "payoff is zero or very rare; check the strike, or pass importance(problem)"
        )

    def unsure_scouts(self) -> list[tuple[int, int]]:
        """The levels and depths whose scouts saw signs of more than they could measure."""
        evidence, keys = self.evidence, []
        scale = evidence.tolerance if self._has_tolerance else np.sqrt(evidence.variance)
        for index, (scouts, unseen) in evidence.scouted.items():
            term = evidence.terms[index]
            first = scouts.looks == 1 and term.depth == 1
            hinted = unseen.hint > _FAINTEST_HINT * (1 if first else 10) * scale
            unsure = hinted & (unseen.effective < _ENOUGH_SCOUTS)
            if term.depth == 1 and scouts.size > 2 and scouts.looks < _MOST_LOOKS - 1:
                # In several dimensions a second region can lie behind one that is well measured.
                unsure |= (hinted & first) | (_RAREST * unseen.largest > 0.3 * scale)
            if unsure.any() and scouts.looks < _MOST_LOOKS:
                keys.append(term[:2])
        return list(dict.fromkeys(keys))

    def tails(self) -> bool:
        unseen = self.evidence.unseen
        small = not self._has_tolerance or ((unseen**2).sum(axis=0) <= self.allowed).all()
        return bool(small) and not self.unsure_scouts()

    def _tails_text(self) -> str:
        evidence = self.evidence
        if self._problem.dear:
            return "left out: scouts would cost more than the run"
        if not evidence.scouted:
            return "not scouted, so the error bar rests on the samples alone"
        count = sum({id(s): s.count for s, _ in evidence.scouted.values()}.values())
        unseen = np.linalg.norm(evidence.unseen, axis=0).max()
        text = f"{count:,} scouts found {unseen:.2g} beyond the samples, which stderr includes"
        if len(evidence.scouted) < len(evidence.terms):
            text += f"; {len(evidence.terms) - len(evidence.scouted)} terms were too long to scout"
        return text

    def settled(self) -> bool:
        evidence, limit = self.evidence, self._limit
        if limit is None:
            return True
        return not (evidence.means_grow or (evidence.finest < limit and evidence.paths_disagree))

    def _settled_text(self) -> str:
        if self._limit is None:
            return "the grids were given"
        if self.settled():
            return "the differences between levels are falling"
        if (growth := self._growth) > _BLOW_UP:
            return (
                f"the levels blow up: the finest one's mean is {growth:.2g} times the last. Check "
                "that the expectation is finite, and that the approximations are stable"
            )
        return "the differences between levels are not falling yet"

    @property
    def _growth(self) -> float:
        return self.evidence.fit.growth(self.evidence.rounding, margin=3)

    def precise(self) -> bool:
        return not self._has_tolerance or bool(
            (self.evidence.rounding**2 <= self.allowed / 4).all()
        )

    def _precise_text(self) -> str:
        text = f"the problem's own arithmetic is good to about {self.evidence.rounding.max():.0e}"
        remedy = ", which is too coarse for the tolerance. Loosen the tolerance"
        return text + remedy * (not self.precise())

    def within_tolerance(self) -> bool:
        if not self._has_tolerance:
            return True
        goal, bias, allowed = self._goal, self.bias, self.allowed
        small_bias = bias**2 <= goal.most_bias * allowed
        return bool(
            (small_bias & (self.evidence.variance <= goal.variance_left(allowed, bias))).all()
        )

    def _error_text(self) -> str:
        if not self._has_tolerance:
            return "the time was given" if self._goal.seconds else "the samples were given"
        shares = np.sqrt((self.evidence.variance + self.bias**2) / self.allowed)
        return f"stderr and bias come to {shares.max():.2g} of the tolerance"

    def failure(self, stopped: str | None = None) -> str | None:
        """The deepest cause of not converging. `stopped` is why the driver gave up."""
        failed = {check.name: check.detail for check in self.checks() if not check.passed}
        if not failed:
            return stopped
        blown_up = "levels settle" in failed and self._growth > _BLOW_UP
        causes = ["well posed", "telescoping", "stable grids", "finite variance", "spread"]
        causes += ["levels settle"] * blown_up
        if cause := next((failed[name] for name in causes if name in failed), None):
            return cause
        evidence, problem = self.evidence, self._problem
        if 2 * (size := problem.size(evidence.coarsest)) < problem.stable_size:
            return (
                f"the sum starts at {problem.size_name}={size}, but under {problem.stable_size:,} "
                "levels are unstable and blow up. Pass drop_levels=True, or start on a finer grid"
            )
        if "precision" in failed:
            return failed["precision"]
        if stopped and (evidence.to_come.sum(axis=0) > evidence.seen_variances.sum(axis=0)).any():
            return (
                "most of the variance lies in a tail too rare or heavy for the samples so far, and "
                f"scouts find {evidence.unseen.sum(axis=0).max():.2g} of the mean there. A drift "
                f"may reach it: try estimate, or importance(problem). As it stands, {stopped}"
            )
        return stopped or next(iter(failed.values()))


_CHECKS: dict[str, tuple[Callable[[Verdict], bool], Callable[[Verdict], str]]] = {
    "stable grids": (Verdict.stable, Verdict._stable_text),
    "finite variance": (Verdict.finite_variance, Verdict._variance_text),
    "spread": (Verdict.spread, Verdict._spread_text),
    "precision": (Verdict.precise, Verdict._precise_text),
    "error": (Verdict.within_tolerance, Verdict._error_text),
    "levels settle": (Verdict.settled, Verdict._settled_text),
    "tails": (Verdict.tails, Verdict._tails_text),
    "telescoping": (Verdict.telescopes, Verdict._telescoping_text),
    "well posed": (Verdict.well_posed, Verdict._posed_text),
}


def _simulator_spread(evidence: Evidence) -> str:
    if evidence.blind:
        return (
            f"none of {evidence.counts.sum():,.0f} samples differed from the rest, so the error is "
            "unknown. The output is constant, or changes rarely; raise pilot, or return a smooth "
            "output and use cdf"
        )
    if (unvaried := np.flatnonzero(evidence.never_hit)).size:
        return (
            f"outputs {np.array2string(unvaried, threshold=12)} never varied; their stderr allows "
            "for a change not yet seen, and is not held to the tolerance"
        )
    return "the samples varied"


def unstable(problem: Problem, size: int) -> str:
    if problem.stable_size >= ENDLESS:
        return (
            "the paths blow up on every grid that was tried: the equation explodes before the "
            "maturity, or leaves its functions' domain. Check its drift, or shorten the maturity"
        )
    if problem.size_name == "inner_samples":
        return (
            f"part of the inner mean lies in a tail too rare for inner_samples={size}. It needs "
            f"{problem.stable_size:,} and more to compare with; allow more, or sample that tail "
            "under a drift of your own"
        )
    return (
        f"the scheme is unstable at {problem.size_name}={size}: its errors blow up, or it steps "
        f"over changes in the coefficients. It needs {problem.stable_size:,} and finer grids to "
        "compare with; allow more steps or levels, or take another scheme"
    )
