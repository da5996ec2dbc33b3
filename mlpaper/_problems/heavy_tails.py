"""Which payoffs are known to have no variance under which models."""

from typing import Any

from .._models.base import Model
from .._payoffs.barrier import Barrier
from .._payoffs.base import Payoff
from .._payoffs.options import Call, Lookback
from .._payoffs.statistics import Lowest, Min


def infinite_variance(model: Model, payoff: Any, maturity: float) -> str | None:
    """The reason and a remedy, if so."""
    on = getattr(payoff, "on", None)
    bounded = isinstance(payoff, Payoff) and payoff.bounded
    if not bounded and model.may_explode(maturity):
        return (
            "some paths blow up before the maturity, since the equation explodes if the noise "
            "pushes it far enough. Check its drift, or shorten the maturity"
        )
    if isinstance(payoff, Barrier):
        unbounded = isinstance(payoff.payoff, Call) and payoff.kind not in (
            "up_out",
            "double_out",
        )
    else:
        spares = getattr(on, "geometric", False) or min(getattr(on, "weights", [1])) <= 0
        spares = spares or isinstance(on, Lowest) or (on == Min() and model.assets > 1)
        unbounded = isinstance(payoff, Call | Lookback) and not spares
    last = max(getattr(on, "event_times", ()) or [maturity])
    if unbounded and (reason := model.infinite_variance(last)):
        return f"{reason}. Price a bounded payoff, such as the put, and use parity"
    return None
