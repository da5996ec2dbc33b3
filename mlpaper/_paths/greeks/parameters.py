"""The parameters of a problem that a derivative can be taken by. A `Label` names one number."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ... import _checks as check
from ... import _labels as labels
from ..models.base import Process
from ..models.curves import Curve, Floats
from ..models.timeline import Label
from ..problem import Paths

_OF_THE_PROBLEM = ("time", "maturity")
_OF_NO_ASSET = ("rate", *_OF_THE_PROBLEM)


def chosen(
    paths: Paths, parameter: Iterable[str], asset: int | str | None
) -> tuple[list[Label], bool]:
    """The labels that the arguments of `sensitivity` mean, and True if they name one number."""
    model = paths.model
    assert dataclasses.is_dataclass(model)
    names = [f.name for f in dataclasses.fields(model) if f.repr]
    absent = ["drift", "diffusion", "breaks"] + (["correlation"] if model.assets == 1 else [])
    names = [name for name in (*names, *_OF_THE_PROBLEM) if name not in absent]
    several = check.is_collection(parameter)
    requested = parameter if several else [parameter]
    wanted = [check.choice("parameter", name, names) for name in requested]
    if not wanted or len(set(wanted)) < len(wanted):
        raise ValueError(f"parameter={parameter!r} is empty or repeats itself; name each one once")
    assets: Sequence[int] = range(model.assets)
    if asset is not None or (model.first_is_the_asset and not several):
        number = labels.position("asset", asset, model.names) or 0
        assets = [check.integer("asset", number, at_least=0, at_most=model.assets - 1)]
    found = [label for name in wanted for label in _labels(model, name, assets)]
    return found, not several and len(found) == 1 and found[0].point is None


def _labels(model: Process, name: str, assets: Sequence[int]) -> list[Label]:
    if name == "correlation":
        pairs = itertools.combinations(range(model.assets), 2)
        return [Label(name, i, j) for i, j in pairs if i in assets or j in assets]
    found = []
    for asset in [None] if name in _OF_NO_ASSET else assets:
        points = range(len(_curve_times(model, name, asset))) or [None]
        found += [Label(name, asset, point) for point in points]
    return found


def _curve_times(model: Process, name: str, asset: int | None) -> Floats:
    """The times of a parameter that is a `Curve`. Any other parameter has none."""
    value = getattr(model, name, None)
    value = value[asset or 0] if isinstance(value, tuple) else value
    return value.times if isinstance(value, Curve) else ()


def is_plain(paths: Paths, label: Label) -> bool:
    """True if the parameter is a number of the model, or one of a tuple of numbers."""
    value = getattr(paths.model, label.name, None)
    return all(isinstance(x, float) for x in (value if isinstance(value, tuple) else [value]))


def magnitude(model: Process, name: str, asset: int) -> float:
    """The absolute value of one asset's parameter, which must be plain."""
    values = np.ravel(getattr(model, name))
    return abs(float(values[asset % len(values)]))


def bumped(paths: Paths, name: str, asset: int, step: float) -> Paths:
    """The problem with `step` added to one asset's parameter, which must be plain."""
    model = paths.model
    assert dataclasses.is_dataclass(model)
    values = np.array(getattr(model, name))
    if model.assets > 1 and name != "rate":
        values = np.full(model.assets, values)
    values.flat[asset % values.size] += step
    return paths.replace(model=dataclasses.replace(model, **{name: values.tolist()}))


def names(paths: Paths, found: Iterable[Label]) -> tuple[str, ...]:
    """A name for each label and each output, such as "vol[AAPL] to 0.5, strike 100"."""
    model, strikes = paths.model, getattr(paths.payoff, "strike", None)
    assets = model.names or range(model.assets)
    outputs = [""]
    if paths.shape:
        numbered = (f", output {k}" for k in range(paths.shape[0]))
        outputs = [*numbered] if strikes is None else [f", strike {k:g}" for k in np.ravel(strikes)]

    def name(label: Label) -> str:
        if label.name == "correlation":
            return f"correlation[{assets[label.asset or 0]}, {assets[label.point or 0]}]"
        whose = f"[{assets[label.asset]}]" if label.asset is not None and model.assets > 1 else ""
        times = _curve_times(model, label.name, label.asset)
        when = "" if label.point is None else f" to {times[label.point]:g}"
        return label.name + whose + when

    return tuple(name(label) + output for label in found for output in outputs)
