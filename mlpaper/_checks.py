"""Argument checks. Every error names the argument, its value and the remedy."""

import difflib
import inspect
import math
import warnings
from collections.abc import Collection, Mapping, Sized
from datetime import date, timedelta
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from . import _labels as labels
from ._limits import MOST_ASSETS, MOST_OUTPUTS

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Kind = TypeVar("Kind")
_ROUNDING = 1e-9  # an imaginary part that a Fourier transform leaves
ADDED = {"added": True}
"""Marks a field that older saved runs lack. At its default it does not describe a problem."""


class NotANumber(TypeError, ValueError):
    """A date or a duration stands where a number belongs."""


def no_times(name: str, value: object) -> None:
    """NumPy would turn a date or a duration into its count of days, or of nanoseconds."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("m", "M") or isinstance(value, date | timedelta):
        raise NotANumber(
            f"{name}={value!r:.80} is a date or a duration, and is not a number; pass times in "
            "years from now, as in (date - today) / np.timedelta64(365, 'D')"
        )


def real(name: str, returned: "ArrayLike") -> np.ndarray:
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
    return (
        np.ma.filled(array.astype(float), np.nan)
        if np.ma.isMaskedArray(array)
        else np.asarray(array)
    )


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """`value` as a finite float within the bounds given."""
    if type(value) is not float:
        no_times(name, value)
        value = value.item() if getattr(value, "shape", None) == () else value
    if (
        type(value) is float
        and math.isfinite(value)
        and above is at_least is below is at_most is None
    ):
        return value  # one of many strikes, perhaps
    bounds = {"above": above, "at least": at_least, "below": below, "at most": at_most}
    wanted = " and ".join(
        f"{word} {bound:g}" for word, bound in bounds.items() if bound is not None
    )
    remedy = f"pass a finite number {wanted}".rstrip()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name}={value!r} is not a number; {remedy}")
    result = float(value)
    if (
        not math.isfinite(result)
        or (above is not None and result <= above)
        or (at_least is not None and result < at_least)
        or (below is not None and result >= below)
        or (at_most is not None and result > at_most)
    ):
        raise ValueError(f"{name}={result!r} is out of range; {remedy}")
    return result


def is_collection(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def labelled(
    name: str, value: Any, most: int = MOST_ASSETS, one: Any = number, /, **bounds: float
) -> float | tuple[float, ...]:
    """One number, or from one to `most` of them with any labels, each checked by `one`."""
    if not is_collection(value):
        return one(name, value, **bounds)
    no_times(name, value)
    items = labels.entries(name, value, most)
    if not items:
        raise ValueError(f"{name}={value!r} is empty; pass at least one number")
    names = labels.of(items)
    places = zip(names or range(len(items)), items, strict=True)
    return labels.attach((one(f"{name}[{i!r}]", item, **bounds) for i, item in places), names)


def numbers(name: str, value: Any, **bounds: float) -> float | tuple[float, ...]:
    """The same for numbers that do not belong to assets, so that their labels mean nothing."""
    values = labelled(name, value, MOST_OUTPUTS, **bounds)
    keys = labels.of(values) if isinstance(value, Mapping) else None
    if keys and labels.are_names(keys) and all(isinstance(key, Real) for key in keys):
        raise ValueError(
            f"{name} is a dict whose keys, {labels.shown(keys)}, are numbers too; pass a list of "
            "its keys or of its values"
        )
    return tuple(values) if isinstance(values, tuple) else values


def rows(name: str, value: Any, most: int) -> tuple[Any, ...]:
    """At most `most` rows of a number for each asset, all in the order of the first."""
    found = labels.entries(name, value, most, flat=False)
    checked = [labelled(f"{name}[{i}]", row) for i, row in enumerate(found)]
    columns = next(filter(None, map(labels.of, checked)), None)
    ordered = [labels.aligned(f"{name}[{i}]", row, columns) for i, row in enumerate(checked)]
    if len({np.shape(row) for row in ordered}) > 1:
        raise ValueError(f"{name} has rows of different lengths; make them alike")
    return labels.attach(ordered, labels.of(found))


def integer(name: str, value: Any, *, at_least: int, at_most: int | None = None) -> int:
    """`value` as an int within the bounds given. Whole floats, such as 1e6, are welcome."""
    no_times(name, value)
    if getattr(value, "shape", None) == ():
        value = value.item()
    span = f"of at least {at_least}" if at_most is None else f"from {at_least} to {at_most}"
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name}={value!r} is not a number; pass a whole number {span}")
    if value % 1 != 0 or value < at_least or (at_most is not None and value > at_most):
        raise ValueError(f"{name}={value!r} is not allowed; pass a whole number {span}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}={value!r} is not a truth value; pass True or False")
    return bool(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    raise ValueError(f"{name}={value!r} is unknown{hint}; choose from {', '.join(choices)}")


def instance(name: str, value: Any, kind: type[Kind] | Any, example: str) -> Kind:
    if not isinstance(value, kind):
        raise TypeError(f"{name}={value!r} cannot be used here; pass {example}")
    return value


def any_given(value: Any) -> bool:
    """False for None and for an empty collection."""
    return value is not None and not (
        isinstance(value, Sized) and is_collection(value) and not len(value)
    )


def times(name: str, value: Any, increasing: bool = True) -> tuple[float, ...]:
    """Times in years, from 0 on."""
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
    """At the line of the user's that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("mlpaper._", "dataclasses")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def assign(frozen: object, **fields: Any) -> None:
    """Store checked values on a frozen dataclass."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)
