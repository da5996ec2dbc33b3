"""What a run tells its user: the outcome of each check, and why it did not converge."""

import numpy as np

from .problem import Problem
from .tables import Check, Checks
from .verdict import Verdict

_BLOW_UP = 10  # a growth of the means from one level to the next


def described_checks(verdict: Verdict) -> Checks:
    evidence, facts = verdict.evidence, verdict.evidence.problem.facts
    variance = "the model is not known to make it infinite"
    if facts.infinite_variance:
        variance = f"the variance is infinite, so no error bar holds: {facts.infinite_variance}"
    precision = f"the problem's own arithmetic is good to about {evidence.rounding.max():.0e}"
    if not verdict.precise:
        precision += ", which is too coarse for the tolerance. Loosen the tolerance"
    telescoping = "the levels telescope by construction"
    if facts.own_ladder:
        telescoping = "no coarse output is seen to differ from the fine one below"
    details = {
        "stable grids": _stability(verdict),
        "finite variance": variance,
        "spread": evidence.describe_spread(),
        "precision": precision,
        "error": _error(verdict),
        "levels settle": _settling(verdict),
        "tails": _tails(verdict),
        "telescoping": evidence.mismatch or telescoping,
        "well posed": facts.flaw or "no slip was found in the problem",
    }
    return Checks(Check(name, bool(ok), details[name]) for name, ok in verdict.checks.items())


def failure(verdict: Verdict, stopped: str | None = None) -> str | None:
    """The deepest cause of not converging. `stopped` names the limit that the run met, if any."""
    if verdict.passed:
        return stopped
    evidence, problem = verdict.evidence, verdict.evidence.problem
    failed = {check.name: check.detail for check in described_checks(verdict) if not check.passed}
    # No further work would mend these, so they come before any limit.
    causes = {
        "well posed": True,
        "telescoping": True,
        "stable grids": evidence.stable > 0,
        "finite variance": True,
        "spread": True,
        "levels settle": "levels settle" in failed and _growth(verdict) > _BLOW_UP,
    }
    for name, is_cause in causes.items():
        if is_cause and name in failed:
            return failed[name]
    size, stable = problem.size(evidence.coarsest), problem.facts.stable_size
    if 2 * size < stable:
        return (
            f"the sum starts at {problem.facts.size_name}={size}, but under {stable:,} "
            "levels are unstable and blow up. Pass drop_levels=True, or start on a finer grid"
        )
    if "precision" in failed:
        return failed["precision"]
    tails = evidence.tails
    if stopped and (tails.to_come.sum(axis=0) > evidence.seen_variances.sum(axis=0)).any():
        return (
            "most of the variance lies in a tail too rare or heavy for the samples so far, and "
            f"scouts find {tails.unseen.sum(axis=0).max():.2g} of the mean there. A drift "
            f"may reach it: try estimate, or importance(problem). As it stands, {stopped}"
        )
    return stopped or next(iter(failed.values()))


def unstable(problem: Problem, level: int) -> str:
    facts = problem.facts
    size = f"{facts.size_name}={problem.size(level)}"
    return facts.why_unstable.format(size=size, stable=f"{facts.stable_size:,}")


def level_limit(verdict: Verdict) -> str:
    finest = verdict.limits.finest
    where = "the finest grid that max_level allows"
    if finest:
        where = f"the level limit, max_level={finest}"
    return (
        f"the bias is still {verdict.bias.max():.2g} or more at {where}, so the tolerance is not "
        "assured. Raise max_level, or loosen the tolerance"
    )


def cost_limit(problem: Problem, predicted: float, spent: float, max_cost: float) -> str:
    unit = problem.facts.cost_unit
    days = predicted * 3e-9 / 86400  # a step takes about 3 ns
    duration = f", roughly {days:,.0f} days of one core" * (unit == "steps" and 2 <= days < 1e9)
    remedy = "Loosen the tolerance" if spent else "Take a coarser grid or less pilot"
    return (
        f"the tolerance is predicted to cost {predicted:.1e} {unit}{duration}, above "
        f"max_cost={max_cost:.1e}, so the run stopped after {spent:.1e}. "
        f"{remedy}, or pass max_cost={10 * predicted:.0e} to go on (early predictions are rough)"
        + (f". {problem.facts.advice}" if problem.facts.advice else "")
    )


def _stability(verdict: Verdict) -> str:
    evidence, problem = verdict.evidence, verdict.evidence.problem
    if not verdict.stable and evidence.stable:
        return unstable(problem, evidence.finest)
    if not verdict.stable:
        return "there are too few levels to judge the bias by. Allow more levels, or more work"
    if problem.facts.own_ladder:
        return "not checked: your coarse levels are trusted to resemble their limit"
    return f"levels count from {problem.facts.size_name}={problem.size(evidence.stable)} on"


def _error(verdict: Verdict) -> str:
    if not verdict.goal.has_tolerance:
        return "the time was given" if verdict.goal.seconds else "the samples were given"
    return f"stderr and bias come to {verdict.excess:.2g} of the tolerance"


def _growth(verdict: Verdict) -> float:
    return verdict.evidence.fit.growth(verdict.evidence.rounding, margin=3)


def _settling(verdict: Verdict) -> str:
    if verdict.limits.finest is None:
        return "the grids were given"
    if verdict.settled:
        if (ladder := verdict.evidence.ladder) is verdict.evidence:
            return "the differences between levels are falling"
        first = f"{ladder.problem.facts.size_name}={ladder.problem.size(ladder.coarsest)}"
        return f"the differences from {first} on are falling, and give the bias"
    if (growth := _growth(verdict)) > _BLOW_UP:
        return (
            f"the levels blow up: the finest one's mean is {growth:.2g} times the last. Check "
            "that the expectation is finite, and that the approximations are stable"
        )
    return "the differences between levels are not falling yet"


def _tails(verdict: Verdict) -> str:
    tails, terms = verdict.evidence.tails, verdict.evidence.terms
    if not tails.scouted:
        return "not scouted, so the error bar rests on the samples alone"
    count = sum(scouts.count for scouts in {scouts for scouts, _ in tails.scouted.values()})
    unseen = np.linalg.norm(tails.unseen, axis=0).max()
    text = f"{count:,} scouts found {unseen:.2g} beyond the samples, which stderr includes"
    if len(tails.scouted) < len(terms):
        text += f"; {len(terms) - len(tails.scouted)} terms were too long to scout"
    return text
