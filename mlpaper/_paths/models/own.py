"""A user's own model and scheme, from one step function. `own_survey.py` measures its facts."""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ... import _labels as labels
from ..._compiler.formulas.coefficient import Coefficient, Returned
from ..._compiler.formulas.machine import Machine
from ..._compiler.formulas.nodes import (
    KINK,
    LANE,
    TIME,
    H,
    Node,
    T,
    Value,
    given,
    increment,
    is_boolean,
    ordered,
    state,
)
from ..._compiler.kernel import Portable
from ..._limits import MOST_ASSETS
from .assets import Named
from .base import Scheme
from .curves import Floats, Rate, number_or_curve
from .own_survey import StepSurvey
from .timeline import Label, Timeline

_TRIAL_STEP = 1e-6  # the length of the step on which the function is first tried
_RESERVED = "x0", "time", "maturity"
_KINKS = "absolute", "maximum", "minimum", "floor"
_STEEP = "sqrt", "log", "less", "less_equal", "call"  # a function left in Python may be anything


class Step(Coefficient):
    """A user's step. Its inputs are the time, the state, the increments, h and the parameters."""

    arguments = "t, x, h, dw, **parameters"
    hint = ". `dw` is an array only if noises= is above 1, and the parameters are floats"

    def __init__(self, model: "Model") -> None:
        self._states, self._noises = np.size(model.x0), model.noises
        self._is_scalar, self._values = not np.ndim(model.x0), {**model.parameters}
        self.varying = slice(1, 1 + self._states + self._noises)
        dw = np.full(model.noises, 0.1 * _TRIAL_STEP**0.5)
        typical = np.hstack([model.x0, dw, _TRIAL_STEP, *self._values.values()])
        super().__init__("step", model.step, typical, model.names)

    def with_values(self, parameters: Mapping[str, float]) -> Self:
        """The same trace, for other values of the parameters."""
        other = copy.copy(self)
        other._values, other._breaks, other._checked = {**parameters}, {}, {*self._checked}
        return other

    def _apply(self, function: Callable[..., Returned], t: Value, x: Value) -> Returned:
        own, dw, (h, *values) = np.split(np.asanyarray(x), np.cumsum([self._states, self._noises]))
        parameters = dict(zip(self._values, values, strict=True))
        own, dw = own[0] if self._is_scalar else own, dw[0] if self._noises == 1 else dw
        return function(t, own, h, dw, **parameters)

    def _described(self, inputs: np.ndarray) -> str:
        x, dw, (h, *_) = np.split(inputs[1:], np.cumsum([self._states, self._noises]))
        return f"t={inputs[0]:.10g}, x={x.squeeze()}, h={h:.10g}, dw={dw.squeeze()}"

    def _formulas(self) -> list[Node]:
        """A step of almost no length shows the times at which the function changes."""
        states = map(state, range(self._states + self._noises))
        return self.on([T, *states, *map(given, (1e-30, *self._values.values()))])

    def inputs_at(self, states: np.ndarray) -> np.ndarray:
        generator, (visits, _, paths) = np.random.default_rng(0), states.shape
        h = 10 ** generator.uniform(-5, 0, (visits, 1, paths))
        dw = 2 * np.sqrt(h) * generator.standard_normal((visits, self._noises, paths))
        values = (np.full(h.shape, value) for value in self._values.values())
        return np.concatenate([states, dw, h, *values], axis=1)

    def after(self, t: ArrayLike, x: np.ndarray, h: float, dw: np.ndarray) -> np.ndarray:
        """The next states, over (component, sample). `x` and `dw` have a row for each entry."""
        return self.at(np.array(np.broadcast_arrays(t, *x, *dw, h, *self._values.values()), float))


@dataclass(frozen=True)
class Model(Portable, Named):
    """A model and its scheme, from one plain function that takes a time step.

    Parameters
    ----------
    x0 : float, or a sequence of d floats
    step : function
        `step(t, x, h, dw, **parameters)` is written for one path. It returns the state at the time
        t + h, shaped like `x0`. `dw` is the Brownian increment over the step, whose variance is h:
        a number, or an array if there are several noises.
    noises : int
        The number of independent Brownian motions.
    parameters : dict of str to float, optional
        Numbers that `step` takes by name, and by which `sensitivity` can differentiate.
    weak_order, strong_order : float
        The orders of the scheme. Both are measured on a few paths, and a run warns if one is
        clearly lower than you declare. The bias is fitted with a lower order allowed for.
    rate : float or Curve
        Only discounts payoffs.

    Notes
    -----
    The function is compiled as those of `SDE` are. A coarse step gets the sum of the fine
    increments within it. A payoff without `on` is written on the first component.

    Examples
    --------
    >>> def milstein(t, s, h, dw, *, growth, vol):
    ...     return s * (1 + growth * h + vol * dw + vol**2 * (dw**2 - h) / 2)
    >>> stock = Model(100, milstein, parameters={"growth": 0.05, "vol": 0.2}, strong_order=1)
    """

    x0: float | Floats
    step: Callable[..., ArrayLike]
    _: KW_ONLY
    noises: int = 1
    parameters: Mapping[str, float] = field(default=None, hash=False)  # type: ignore[arg-type]
    weak_order: float = 1.0
    strong_order: float = 0.5
    rate: Rate = 0.0
    # The traced step, and what it was made from. `dataclasses.replace` keeps them.
    _traced: tuple[Step, ...] = field(default=(), repr=False, compare=False)
    _made_for: tuple[object, ...] = field(default=(), repr=False, compare=False)
    schemes, first_is_the_asset = ("step",), True

    def __post_init__(self) -> None:
        check.instance("step", self.step, Callable, f"a function of ({Step.arguments})")
        check.assign(
            self,
            **self.by_label({"x0": check.labelled("x0", self.x0)}),
            noises=check.integer("noises", self.noises, at_least=1, at_most=MOST_ASSETS),
            parameters=_checked(self.parameters),
            weak_order=check.number("weak_order", self.weak_order, above=0, at_most=4),
            strong_order=check.number("strong_order", self.strong_order, at_least=0, at_most=4),
            rate=number_or_curve("rate", self.rate),
        )
        shape = np.shape(self.x0)
        made_for = self.step, shape, self.noises, [*self.parameters]
        step = self._traced[0] if self._made_for == made_for else Step(self)
        check.assign(self, _traced=(step.with_values(self.parameters),), _made_for=made_for)
        if step.shape != shape:
            raise ValueError(
                f"step returns shape {step.shape}; return the next state, shaped like x0, {shape}"
            )

    @property
    def assets(self) -> int:
        return self._traced[0].size

    @property
    def numbers(self) -> dict[str, object]:
        return {"x0": self.x0, "rate": self.rate, **self.parameters}

    @property
    def shared(self) -> tuple[str, ...]:
        return "rate", *self.parameters

    def moved(self, label: Label, step: float) -> Self:
        if label.name not in self.parameters:
            return super().moved(label, step)
        moved = {label.name: self.parameters[label.name] + step}
        # A parameter that is named "rate" is the one that discounts, too.
        rate = moved.get("rate", self.rate)
        return replace(self, parameters={**self.parameters, **moved}, rate=rate)

    @property
    def functions(self) -> tuple[Step, ...]:
        return self._traced

    def with_functions(self, change: Callable[[Step], Step]) -> Self:  # type: ignore[override]
        other = replace(self, _traced=tuple(map(change, self._traced)))
        check.assign(other, _survey=self._survey)
        return other

    def check_functions(self, maturity: float) -> None:
        if not self._traced[0].check_on(maturity, lambda: self._survey(maturity).visited):
            vars(self).pop("_survey", None)  # what was learnt from a wrong trace is void

    def change_times(self, maturity: float) -> np.ndarray:
        return self._traced[0].breaks(maturity)

    def promising_schemes(self, maturity: float) -> tuple[str, ...]:
        return self.schemes

    def stable_steps(self, scheme: str, maturity: float) -> int:
        return self._survey(maturity).stable_steps

    def responses(self, times: np.ndarray, maturity: float) -> np.ndarray | None:
        return self._survey(maturity).responses(times)

    def rough(self, maturity: float) -> bool:
        """A kink counts too, since a step that projects or takes a maximum has order ½."""
        nodes = ordered(self.discretise("step", Timeline(maturity)).machine.step.values())
        return any((_is_a_kink(x) or x.op in _STEEP) and x.varies & LANE for x in nodes)

    def least_order(self, scheme: str, maturity: float) -> float:
        return min(self.weak_order, 0.5 if self.rough(maturity) else 1.0)

    def caveat(self, scheme: str, maturity: float) -> str | None:
        return self._survey(maturity).contradiction

    def discretise(self, scheme: str, timeline: Timeline) -> Scheme:
        start = {j: timeline.parameter(x0, "x0", j) for j, x0 in enumerate(np.ravel(self.x0))}
        values = {name: timeline.parameter(x, name) for name, x in self.parameters.items()}
        x, dw = map(state, start), map(increment, range(self.noises))
        after = self._traced[0].on([timeline.time, *x, *dw, H, *values.values()])
        return Scheme(
            Machine(start, dict(enumerate(after)), self.noises),
            random=_has_noise(after),
            weak_order=self.weak_order,
            strong_order=self.strong_order,
            bends_its_noise=_has_noise(x for x in ordered(after[:1]) if _is_a_kink(x)),
            hidden=_in_switches(after, values),
        )

    @functools.cached_property
    def _survey(self) -> Callable[[float], StepSurvey]:
        return functools.cache(functools.partial(StepSurvey, self))


def _checked(parameters: object) -> dict[str, float]:
    if parameters is None:
        return {}
    found = dict(parameters.items()) if hasattr(parameters, "items") else {None: None}
    if not all(isinstance(name, str) and name not in _RESERVED for name in found):
        raise ValueError(
            f"parameters={parameters!r} cannot be used; pass a dict of numbers by name, such as "
            f"{{'vol': 0.2}}, with none of the names {labels.shown(_RESERVED)}"
        )
    return {str(name): check.number(f"parameters[{name!r}]", x) for name, x in found.items()}


def _has_noise(formulas: Iterable[Node]) -> bool:
    return any(node.op == "noise" for node in ordered(formulas))


def _is_a_kink(node: Node) -> bool:
    return node.op in _KINKS or (node.op == "where" and node.detail <= KINK)


def _in_switches(after: Sequence[Node], parameters: Mapping[str, Node]) -> tuple[str, ...]:
    """The parameters that move a switch in time, which a pathwise derivative would miss."""
    timed = (node for node in ordered(after) if node.varies & (LANE | TIME) == TIME)
    read = {*map(id, ordered(node for node in timed if is_boolean(node) or node.op == "floor"))}
    return tuple(name for name, node in parameters.items() if id(node) in read)
