"""What a run says when it meets one of its limits."""

from .._engine.sampler import Sampler
from .._limits import MOST_CALLS
from .._problems.simulator import Simulator
from .goal import Goal
from .verdict import Verdict


def level_limit(verdict: Verdict, limit: int | None) -> str:
    named = (
        f"the level limit, max_level={limit}" if limit else "the finest grid that max_level allows"
    )
    return (
        f"the bias is still {verdict.bias.max():.2g} or more at {named}, so the tolerance is not "
        "assured. Raise max_level, or loosen the tolerance"
    )


def too_many(calls: float) -> str:
    return (
        f"the tolerance is predicted to take {calls:.0e} samples, and a Simulator keeps at most "
        f"{MOST_CALLS:.0e}. Loosen the tolerance, or pass seconds in its place"
    )


def time_limit(sampler: Sampler, goal: Goal) -> str:
    problem, level = sampler.job.problem, max(term.level for term in sampler.ledger.wanted)
    assert isinstance(problem, Simulator)
    missed = "the tolerance was met" if goal.has_tolerance else "the first levels were sampled"
    return (
        f"seconds={goal.seconds:g} ran out before {missed}. Go on with resume= and more seconds: a "
        f"call on level {level} takes about {problem.seconds(level):.2g}"
    )


def cost_limit(sampler: Sampler, goal: Goal, cost: float) -> str:
    unit = sampler.job.problem.cost_unit
    days = cost * 3e-9 / 86400 * (unit == "steps")
    duration = f", roughly {days:,.0f} days of one core" if 2 <= days < 1e9 else ""
    spent = sampler.spent + sampler.cost
    remedy = "Loosen the tolerance" if spent else "Take a coarser grid or less pilot"
    return (
        f"the tolerance is predicted to cost {cost:.1e} {unit}{duration}, above "
        f"max_cost={goal.max_cost:.1e}, so the run stopped after {spent:.1e}. "
        f"{remedy}, or pass max_cost={10 * cost:.0e} to go on (early predictions are rough)"
    )
