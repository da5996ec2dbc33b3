"""The parameters of a problem that a derivative can be taken by. A `Label` names one number."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ... import _checks as check
from ... import _labels as labels
from ..._core.problem import Problem
from ..._core.transform import originals
from ..models.base import Process
from ..models.curves import Curve, Floats
from ..models.timeline import Label
from ..problem import Paths


def chosen(
    model: Process | None, others: Iterable[str], parameter: Iterable[str], asset: int | str | None
) -> tuple[list[Label], bool]:
    """The labels that the arguments of `sensitivity` mean, and True if they name one number.

    `others` are the names that are allowed besides the model's.
    """
    own = model.numbers if model else {}
    several = check.is_collection(parameter)
    requested = parameter if several else [parameter]
    wanted = [check.choice("parameter", name, dict.fromkeys([*own, *others])) for name in requested]
    if not wanted or len(set(wanted)) < len(wanted):
        raise ValueError(f"parameter={parameter!r} is empty or repeats itself; name each one once")
    if not model:
        return [*map(Label, wanted)], not several
    if "rate" in wanted and own["rate"] != model.rate:
        raise ValueError(
            f"parameter='rate' could mean the step's, {own['rate']}, or the one that discounts, "
            f"{model.rate}; give the step's another name"
        )
    assets: Sequence[int] = range(model.assets)
    if asset is not None or (model.first_is_the_asset and not several):
        number = labels.position("asset", asset, model.names) or 0
        assets = [check.integer("asset", number, at_least=0, at_most=model.assets - 1)]
    found = [label for name in wanted for label in _labels(model, name, assets)]
    return found, not several and len(found) == 1 and found[0].point is None


def _labels(model: Process, name: str, assets: Sequence[int]) -> list[Label]:
    is_shared = name in model.shared or name not in model.numbers
    if name == "correlation" and not is_shared:
        pairs = itertools.combinations(range(model.assets), 2)
        return [Label(name, i, j) for i, j in pairs if i in assets or j in assets]
    found = []
    for asset in [None] if is_shared else assets:
        points = range(len(_curve_times(model, name, asset))) or [None]
        found += [Label(name, asset, point) for point in points]
    return found


def _curve_times(model: Process, name: str, asset: int | None) -> Floats:
    """The times of a parameter that is a `Curve`. Any other parameter has none."""
    value = model.numbers.get(name)
    value = value[asset or 0] if isinstance(value, tuple) else value
    return value.times if isinstance(value, Curve) else ()


def is_plain(paths: Paths, label: Label) -> bool:
    """True if the parameter is a number of the model, or one of a tuple of numbers."""
    value = paths.model.numbers.get(label.name)
    return all(isinstance(x, float) for x in (value if isinstance(value, tuple) else [value]))


def magnitude(model: Process, name: str, asset: int) -> float:
    """The absolute value of one asset's parameter, which must be plain."""
    values = np.array(model.numbers[name], ndmin=1)
    return abs(float(values[asset % len(values)]))


def bumped(paths: Paths, name: str, asset: int, step: float) -> Paths:
    """The problem with `step` added to one asset's parameter, which must be plain."""
    return paths.replace(model=paths.model.moved(Label(name, asset), step))


def names(model: Process | None, problem: Problem, found: Iterable[Label]) -> tuple[str, ...]:
    """A name for each label and each output, such as "vol[AAPL] to 0.5, strike 100"."""
    strikes = np.ravel(getattr(getattr(originals(problem)[0], "payoff", None), "strike", ()))
    outputs = [f", output {k}" for k in range(problem.shape[0])] if problem.shape else [""]
    if strikes.shape == problem.shape:
        outputs = [f", strike {k:g}" for k in strikes]

    def name(label: Label) -> str:
        if not model:
            return label.name
        assets = model.names or range(model.assets)
        if label.name == "correlation" and label.point:
            return f"correlation[{assets[label.asset or 0]}, {assets[label.point]}]"
        whose = f"[{assets[label.asset]}]" if label.asset is not None and model.assets > 1 else ""
        times = _curve_times(model, label.name, label.asset)
        when = "" if label.point is None else f" to {times[label.point]:g}"
        return label.name + whose + when

    return tuple(name(label) + output for label in found for output in outputs)
