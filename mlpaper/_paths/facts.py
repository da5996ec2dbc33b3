"""What is known of an expectation over paths, from its model, its scheme and its payoff."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._compiler.formulas.nodes import LANE
from .._core.facts import Facts
from .._limits import MOST_STEPS
from .grid import Grid
from .models.assets import Assets
from .models.curves import mistaken_times
from .models.size_law import ACCURACY
from .models.stability import ENDLESS
from .payoffs.barrier import Barrier
from .payoffs.base import Option, Payoff
from .payoffs.exits import ExitTime
from .payoffs.options import Call, Lookback
from .payoffs.statistics import Lowest, Min

if TYPE_CHECKING:
    from .problem import Paths

_ABSURD_STEPS = 500  # a model that needs more for stability has a log variance above 250
_UNSTABLE = (
    "the scheme is unstable at {size}: its errors blow up, or it steps over changes in the "
    "coefficients, or its steps are too long for the jumps or the boundaries. It needs {stable} "
    "and finer grids to compare with; allow more steps or levels, or take another scheme"
)
_NEVER_STABLE = (
    "the paths blow up on every grid that was tried: the equation explodes before the maturity, or "
    "leaves its functions' domain. Check its drift, shorten the maturity, or set absorb= or "
    "reflect= where its functions are still finite"
)


def path_facts(paths: "Paths") -> Facts:
    model, payoff, scheme = paths.model, paths.payoff, paths.discretised
    name, maturity, is_built_in = paths.scheme_name, paths.maturity, isinstance(payoff, Payoff)
    order = scheme.weak_order
    if paths.has_bridges or paths._released:
        order = min(order, 1.0)  # a bridge's volatility is frozen over the step
    facts: Facts = Facts(
        weak_order=order,
        least_order=lambda: min(model.least_order(name, maturity), order),
        whole_powers=not paths.has_bridges,
        # Exact steps have exact bridges too.
        unbiased=scheme.exact and getattr(payoff, "exact", True) and not _misses_events(paths),
        stable_size=lambda: _stable_size(paths),
        why_unstable=lambda: _UNSTABLE if facts.stable_size < ENDLESS else _NEVER_STABLE,
        is_random=(scheme.random or paths.mean_jumps > 0)
        and any(output.varies & LANE for output in scheme.machine.outputs),
        has_kink=is_built_in,
        hit_size=lambda: _hit_size(paths),
        tail_probe_size=lambda: 0 if scheme.exact else max(64, 8 * facts.stable_size),
        is_conditional_mean=isinstance(payoff, Barrier | ExitTime) and not payoff.event_times,
        infinite_variance=lambda: _infinite_variance(paths),
        flaw=lambda: _flaw(paths),
        caveat=lambda: model.caveat(name, maturity) or _false_bridges(paths),
        streams=True,
        single_precision=not model.jumps,
        calls_python=lambda: not is_built_in or not all(f.flat for f in paths.functions),
        functions=lambda: paths.functions,
    )
    return facts.but(accuracy=ACCURACY) if model.jumps else facts


def _false_bridges(paths: "Paths") -> str | None:
    if not (paths.has_bridges and paths.discretised.bends_its_noise):
        return None
    return (
        "the step has a kink or a branch in its noise, as where it reflects or projects. The "
        "payoff takes the path between grid points for a free Brownian bridge, which is wrong near "
        "such a place on every grid; if it watches there, give it dates="
    )


def _misses_events(paths: "Paths") -> bool:
    """True if events lie between the points of the even grids of release 78388f7."""
    return paths._released and Grid.holding(paths._pricing.events.knots, paths.size(0)).stretch > 1


def _stable_size(paths: "Paths") -> int:
    steps = paths.model.stable_steps(paths.scheme_name, paths.maturity)
    if paths.mean_jumps and not paths.facts.unbiased:
        # Where jumps are denser than the grid, refining it changes few steps, and hides the bias.
        steps = max(steps, math.ceil(2 * paths.mean_jumps))
    if _misses_events(paths):  # coarse grids can agree just because they all miss an event
        shortest = np.diff(paths._pricing.events.knots).min() / paths.maturity
        return max(steps, 256, min(math.ceil(2 / shortest), 1 << 14))
    # The longest step of an uneven grid is what counts.
    return math.ceil(steps * paths.grid(0).stretch) if 1 < steps <= MOST_STEPS else steps


def _flaw(paths: "Paths") -> str | None:
    """Why the problem is probably not the one that the user meant, if there is a sign of that."""
    model, maturity = paths.model, paths.maturity
    is_long = isinstance(model, Assets) and maturity > 1000
    if is_long and model.stable_steps(model.schemes[0], maturity) > _ABSURD_STEPS:
        return f"maturity={maturity:g} looks like a date or days; pass times in years from now"
    drawing = paths._pricing.once("drawing", lambda: [f.name for f in paths.functions if f.draws])
    if drawing:
        return (
            f"{drawing[0]} draws random numbers of its own, which no seed repeats and no "
            "scout can reach, so the error bar may miss a rare one. Return its mean over "
            "them, or make each noise a part of the model"
        )
    return mistaken_times(model, maturity) or model.flaw(maturity)


def _hit_size(paths: "Paths") -> float:
    """The largest payment at prices up to the largest spot, strike or constant of the payoff."""
    payoff, start = paths.payoff, paths.discretised.machine.start
    spots = [start[j].value for j in range(paths.model.assets)]
    if isinstance(payoff, Option):
        (_, slope, jump, spike), rebate = payoff.profile, abs(getattr(payoff, "rebate", 0))
        if not slope:
            return math.inf if spike else abs(jump) + rebate
        return float(np.nanmax(np.abs([*np.ravel(payoff.strike), rebate, *spots]))) or math.inf
    flat = None if isinstance(payoff, ExitTime) else paths.functions[-1].flat
    if not flat:
        return math.inf
    numbers = [*flat.leaves["given"], *(abs(x).max() for x in flat.leaves["table"]), *spots]
    return paths.functions[-1].bound(float(np.nanmax(np.abs(numbers)))) or math.inf


def _infinite_variance(paths: "Paths") -> str | None:
    """Why the payoff has no variance under this model, with a remedy, if that is known."""
    model, payoff, maturity = paths.model, paths.payoff, paths.maturity
    on = getattr(payoff, "on", None)
    bounded = isinstance(payoff, Payoff) and payoff.bounded
    if not bounded and model.may_explode(maturity):
        return (
            "some paths blow up before the maturity, since the equation explodes if the noise "
            "pushes it far enough. Check its drift, or shorten the maturity"
        )
    if isinstance(payoff, Barrier):
        unbounded = isinstance(payoff.payoff, Call) and payoff.kind not in ("up_out", "double_out")
    else:
        is_tamed = getattr(on, "geometric", False) or min(getattr(on, "weights", [1])) <= 0
        is_tamed = is_tamed or isinstance(on, Lowest) or (on == Min() and model.assets > 1)
        unbounded = isinstance(payoff, Call | Lookback) and not is_tamed
    last = max(getattr(on, "event_times", ()) or [maturity])
    if unbounded and (reason := model.infinite_variance(last)):
        return f"{reason}. Price a bounded payoff, such as the put, and use parity"
    return None
