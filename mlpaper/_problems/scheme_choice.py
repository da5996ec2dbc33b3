"""Which of a model's schemes suit a payoff."""

from typing import Any

from .._formulas.machine import Machine
from .._models.base import Model
from .._payoffs.contract import Contract
from .._payoffs.options import Density

_POSITIVE = "nv", "platen"  # if the model has any scheme that keeps prices positive


def needed_scheme(model: Model, payoff: Any) -> str | None:
    """A contract may take a price's logarithm, or divide by it."""
    return model.positive_scheme if isinstance(payoff, Contract) else None


def promising_schemes(model: Model, payoff: Any, maturity: float) -> tuple[str, ...]:
    """Those worth a trial, the likeliest first."""
    promising = model.promising_schemes(maturity)
    if isinstance(payoff, Density) and model.rough(maturity):
        # A step that squares its noise folds at zero, where its density has a pole.
        promising = tuple(name for name in promising if name != "nv")
    if needed := needed_scheme(model, payoff):
        return (promising[0] if promising[0] in _POSITIVE else needed,)
    return promising


def is_on_dates(payoff: Any, machine: Machine) -> bool:
    """Whether it needs only samples of the assets on dates."""
    by_steps = any(isinstance(key, tuple) and key[0] == "record" for key in machine.step)
    return not (by_steps or machine.watch or isinstance(payoff, Density))
