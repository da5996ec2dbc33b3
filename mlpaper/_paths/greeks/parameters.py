"""Which numbers of a problem a derivative can be taken by, and their names."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from ... import _checks as check
from ... import _labels as labels
from ..models.curves import Curve
from ..models.timeline import Label
from ..problem import Paths

_OF_THE_PROBLEM = ("time", "maturity")
_OF_NO_ASSET = ("rate", *_OF_THE_PROBLEM)


def chosen(paths: Paths, parameter: Any, asset: Any) -> tuple[list[Label], bool]:
    """The labels that `sensitivity`'s arguments mean, and whether they mean just one number."""
    model: Any = paths.model
    names = [f.name for f in dataclasses.fields(model) if f.repr]
    absent = {"drift", "diffusion", "breaks", *["correlation"] * (model.assets == 1)}
    names = [name for name in (*names, *_OF_THE_PROBLEM) if name not in absent]
    several = check.is_collection(parameter)
    wanted = [
        check.choice("parameter", name, names) for name in (parameter if several else [parameter])
    ]
    if not wanted or len(set(wanted)) < len(wanted):
        raise ValueError(f"parameter={parameter!r} is empty or repeats itself; name each one once")
    assets: Any = range(model.assets)
    if asset is not None or (model.first_is_the_asset and not several):
        number = labels.position("asset", asset, model.names) or 0
        assets = [check.integer("asset", number, at_least=0, at_most=model.assets - 1)]
    found = [label for name in wanted for label in _labels(model, name, assets)]
    return found, not several and len(found) == 1 and found[0].point is None


def _labels(model: Any, name: str, assets: Any) -> list[Label]:
    if name == "correlation":
        pairs = itertools.combinations(range(model.assets), 2)
        return [Label(name, i, j) for i, j in pairs if i in assets or j in assets]
    found = []
    for asset in [None] if name in _OF_NO_ASSET else assets:
        value = _value(model, Label(name, asset))
        points = range(len(value.times)) if isinstance(value, Curve) else [None]
        found += [Label(name, asset, point) for point in points]
    return found


def _value(model: Any, label: Label) -> Any:
    value = getattr(model, label.name, None)
    return value[label.asset or 0] if isinstance(value, tuple) else value


def is_plain(paths: Paths, label: Label) -> bool:
    """Whether it is a number of the model, or one of a tuple of numbers."""
    value = getattr(paths.model, label.name, None)
    return all(isinstance(x, float) for x in (value if isinstance(value, tuple) else [value]))


def names(paths: Paths, found: Any) -> tuple[str, ...]:
    """Such as "vol[AAPL] to 0.5, strike 100", for each label and each of the payoff's outputs."""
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
        when = "" if label.point is None else f" to {_value(model, label).times[label.point]:g}"
        return label.name + whose + when

    return tuple(name(label) + output for label in found for output in outputs)
