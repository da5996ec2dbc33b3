"""Argument checks. Every error names the argument, its value and the remedy."""

import difflib
import inspect
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sized
from datetime import date, timedelta
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import _labels as labels
from ._limits import MOST_ASSETS, MOST_OUTPUTS

Value = TypeVar("Value")
_ROUNDING = 1e-9  # a relative imaginary part up to this is rounding, as after a Fourier transform
ADDED = {"added": True}
"""Metadata for a dataclass field that older saved runs lack.

While such a field has its default value, it is left out of the problem's saved description.
"""


class NotANumber(TypeError, ValueError):
    """A date or a duration stands where a number belongs."""


def no_times(name: str, value: object) -> None:
    """Refuse a date or a duration, which NumPy would silently turn into a count of its units."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M") or isinstance(value, date | timedelta):
        raise NotANumber(
            f"{name}={value!r:.80} is a date or a duration, and is not a number; pass times in "
            "years from now, as in (date - today) / np.timedelta64(365, 'D')"
        )


def real(name: str, returned: ArrayLike) -> np.ndarray:
    """What a user's function returned, as floats. A masked entry is NaN."""
    array = np.asanyarray(returned)
    if array.dtype == object:
        array = np.array(array.tolist())
    if array.dtype.kind == "c":
        if (np.abs(array.imag) > _ROUNDING * np.abs(array.real).max(initial=0)).any():
            raise ValueError(
                f"{name} returns complex numbers, such as {array.flat[abs(array.imag).argmax()]}; "
                "return the real and the imaginary part as two outputs"
            )
        array = array.real
    if array.dtype.kind not in "biuf":
        no_times(f"the output of {name}", array)
        array = array.astype(float)
    if np.ma.isMaskedArray(array):
        return np.ma.filled(array.astype(float), np.nan)
    return np.asarray(array)


def _scalar(name: str, value: object) -> object:
    """A NumPy scalar or an array of no dimensions as a Python scalar; anything else unchanged."""
    if isinstance(value, float):  # a shortcut for np.float64
        return float(value)
    no_times(name, value)
    return value.item() if hasattr(value, "item") and getattr(value, "shape", None) == () else value


def number(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """`value` as a finite float within the bounds given."""
    if type(value) is not float:  # the tests of type are slow, and there may be 100,000 strikes
        value = _scalar(name, value)
        if isinstance(value, (float, Real)) and not isinstance(value, bool):
            value = float(value)
    if (
        isinstance(value, float)
        and math.isfinite(value)
        and (above is None or value > above)
        and (at_least is None or value >= at_least)
        and (below is None or value < below)
        and (at_most is None or value <= at_most)
    ):
        return value
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and ".join(f"{word} {x:g}" for word, x in bounds.items() if x is not None)
    remedy = f"pass a finite number {wanted}".rstrip()
    if isinstance(value, float):
        raise ValueError(f"{name}={value!r} is out of range; {remedy}")
    raise TypeError(f"{name}={value!r} is not a number; {remedy}")


def is_collection(value: object) -> bool:
    """True for anything iterable except a string."""
    return np.iterable(value) and not isinstance(value, str)


def labelled(
    name: str,
    value: object,
    most: int = MOST_ASSETS,
    one: Callable[..., float] = number,
    /,
    **bounds: float,
) -> float | tuple[float, ...]:
    """A number, or a tuple of 1 to `most` numbers that keeps their labels. `one` checks each."""
    if not is_collection(value):
        return one(name, value, **bounds)
    no_times(name, value)
    items = labels.entries(name, value, most)
    if not items:
        raise ValueError(f"{name}={value!r} is empty; pass at least one number")
    names = labels.of(items)
    places = zip(names or range(len(items)), items, strict=True)
    return labels.attach((one(f"{name}[{i!r}]", item, **bounds) for i, item in places), names)


def numbers(name: str, value: object, **bounds: float) -> float | tuple[float, ...]:
    """A number or a plain tuple of numbers, such as strikes. Any labels are dropped."""
    values = labelled(name, value, MOST_OUTPUTS, **bounds)
    keys = labels.of(values) if isinstance(value, Mapping) else None
    if keys and labels.are_names(keys) and all(isinstance(key, Real) for key in keys):
        raise ValueError(
            f"{name} is a dict whose keys, {labels.shown(keys)}, are numbers too; pass a list of "
            "its keys or of its values"
        )
    return tuple(values) if isinstance(values, tuple) else values


def rows(name: str, value: object, most: int) -> tuple[Any, ...]:
    """A matrix of up to `most` rows, with its columns in the order of the first labelled row."""
    found = labels.entries(name, value, most, flat=False)
    checked = [labelled(f"{name}[{i}]", row) for i, row in enumerate(found)]
    columns = next(filter(None, map(labels.of, checked)), None)
    ordered = [labels.aligned(f"{name}[{i}]", row, columns) for i, row in enumerate(checked)]
    if len({np.shape(row) for row in ordered}) > 1:
        raise ValueError(f"{name} has rows of different lengths; make them alike")
    return labels.attach(ordered, labels.of(found))


def integer(name: str, value: object, *, at_least: int, at_most: int | None = None) -> int:
    """`value` as an int within the bounds given. Whole floats, such as 1e6, are accepted."""
    value = _scalar(name, value)
    span = f"of at least {at_least}" if at_most is None else f"from {at_least} to {at_most}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name}={value!r} is not a number; pass a whole number {span}")
    if value % 1 != 0 or value < at_least or (at_most is not None and value > at_most):
        raise ValueError(f"{name}={value!r} is not allowed; pass a whole number {span}")
    return int(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} is not a truth value; pass True or False")
    return bool(value)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """`value` if it is one of the `choices`. The error suggests the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(f"{name}={value!r} is unknown{hint}; choose from {', '.join(choices)}")


def instance(name: str, value: Value, kind: Any, example: str) -> Value:
    """`value` if `isinstance(value, kind)`. The error tells the user to pass `example`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name}={value!r} cannot be used here; pass {example}")
    return value


def any_given(value: object) -> bool:
    """False for None and for an empty collection."""
    is_empty = isinstance(value, Sized) and is_collection(value) and not len(value)
    return value is not None and not is_empty


def times(name: str, value: object, increasing: bool = True) -> tuple[float, ...]:
    """One or several times in years, none of them negative, as a tuple."""
    found = numbers(name, value, at_least=0)
    if not isinstance(found, tuple):
        if isinstance(value, Integral):
            warn(
                f"{name}={value} is one date, {value} years from now; for {value} even dates up to "
                f"the maturity T write {name}=np.linspace(0, T, {value + 1})[1:], and for that one "
                f"date {name}=[{value}]"
            )
        return (found,)
    if increasing and (np.diff(found) <= 0).any():
        k = int(np.argmax(np.diff(found) <= 0))
        raise ValueError(
            f"{name} has {found[k + 1]} after {found[k]}; pass times in years that increase"
        )
    return found


def warn(message: str) -> None:
    """Issue a warning that points at the user's line which called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("mlpaper._", "dataclasses")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def assign(frozen: object, **fields: object) -> None:
    """Store checked values on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)
