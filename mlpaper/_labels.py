"""Series, DataFrames, DataArrays and dicts: reading their labels, and aligning by them.

They are known by their attributes, so that pandas need not be imported.
"""

import inspect
import itertools
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import date, timedelta
from numbers import Integral
from typing import Any

import numpy as np

Names = tuple[Any, ...]


class Keys(tuple[Any, ...]):
    """A dict's labels, which were surely meant as names and not left over from a table."""


class Labelled(tuple[Any, ...]):
    """Values that keep their labels through copies, yet compare and print as a plain tuple."""

    labels: Names | None = None


def attach(values: Iterable[Any], labels: Names | None) -> tuple[Any, ...]:
    if labels is None:
        return tuple(values)
    result = Labelled(values)
    result.labels = labels
    return result


def of(values: Any) -> Names | None:
    return values.labels if isinstance(values, Labelled) else None


def key(name: Any) -> str:
    """A name without its case, stray spaces or form of accents. A spreadsheet's 2.0 is 2."""
    text = unicodedata.normalize("NFKC", str(name).strip().strip("\ufeff").casefold())
    return " ".join(text.split()).removesuffix(".0")


def axes(value: Any) -> list[Any]:
    """The labels along each axis of a table; none for anything else."""
    if isinstance(value, Mapping):
        return []
    if hasattr(value, "get_index"):
        return [value.get_index(dimension) for dimension in value.dims]
    if hasattr(value, "axes"):
        return list(value.axes)
    return [range(len(value)), value.columns] if hasattr(value, "columns") else []


def along(axis: Iterable[Any]) -> Names:
    """An axis's labels. Of a MultiIndex in which one level varies, that level's."""
    labels = tuple(axis)
    if getattr(axis, "nlevels", 1) > 1:
        varying = [level for level in zip(*labels, strict=True) if len(set(level)) > 1]
        return varying[0] if len(varying) == 1 else labels
    return labels


def entries(name: str, value: Any, most: int, flat: bool = True) -> tuple[Any, ...]:
    """The items of any collection, with their labels. A table that is not `flat` gives rows."""
    found = axes(value)
    items = [] if found else list(itertools.islice(value, most + 1))
    if max(map(len, found or [items])) > most:
        raise ValueError(
            f"{name} has more than {most:,} entries, which is the limit; pass fewer, or split "
            "the problem into several"
        )
    if isinstance(value, Mapping):
        keys = sorted(items) if _numbered(items) and _is_default(sorted(items)) else items
        return attach((value[k] for k in keys), Keys(keys))
    if not found:
        return attach(items, of(value))
    if len(found) == 2 and not flat:
        columns = along(found[1])
        return attach((attach(row, columns) for row in np.asarray(value, object)), along(found[0]))
    if sum(len(axis) != 1 for axis in found) > 1:
        raise ValueError(f"{name} is a table of shape {value.shape}; pass one row or one column")
    longest = max(map(along, found[::-1]), key=lambda axis: (len(axis), _rank(axis)))
    return attach(np.asarray(value, object).ravel(), longest)


def order(labels: Names | None, names: Names | None) -> list[int] | None:
    """Where each name is among the labels, if they match one to one."""
    if labels is None or names is None or len(labels) != len(names):
        return None
    if labels == names:
        return list(range(len(names)))
    for have, wanted in (labels, names), ([*map(key, labels)], [*map(key, names)]):
        places = {label: place for place, label in enumerate(have)}
        if len(places) == len(have) and places.keys() == set(wanted):
            return [places[name] for name in wanted]
    return None


def aligned(name: str, values: Any, names: Names | None) -> Any:
    """`values` in the order of `names`. Without labels, they are in that order already."""
    if (labels := of(values)) is None:
        return values
    if (places := order(labels, names)) is not None:
        return attach((values[place] for place in places), names)
    if _is_default(labels):
        return values
    unnamed = names is None or _is_default(names)
    found = f"{name} has the labels {shown(labels)}, but the assets " + (
        "have no names" if unnamed else f"are {shown(names or ())}"
    )
    remedy = "give the model labelled spots" if unnamed else "label each asset once, by its name"
    remedy += ", or pass a plain list in the assets' order"
    # A sorted or filtered table keeps its old row numbers, and they name nothing.
    if isinstance(labels, Keys) or not (unnamed or _numbered(labels) != _numbered(names or ())):
        raise ValueError(f"{found}{'' if unnamed else _differences(labels, names or ())}; {remedy}")
    warnings.warn(f"{found}, so it is taken in the order given; {remedy}", stacklevel=2)
    return values


def at_points(name: str, values: tuple[Any, ...], points: Names, given: object) -> tuple[Any, ...]:
    """`values` in the order of some increasing `points`, if those are their labels.

    `given` are the points as they were passed, perhaps as another column of the same table.
    """
    labels, beside = of(values), [*map(along, axes(given))]
    if labels is None or _is_default(labels) or labels in beside:
        return values
    if (places := order(labels, points)) is not None:
        return tuple(values[place] for place in places)
    try:
        in_order = list(labels) == sorted(labels, key=None if _are_times(labels) else float)
    except (TypeError, ValueError):  # such as "1M" and "1Y"
        return values
    if not in_order:
        message = (
            f"{name} has the labels {shown(labels)}, which are not {shown(points)} and do not "
            "increase; label it by those, or pass a plain list in their order"
        )
        if not _numbered(labels):  # a sorted table keeps its old row numbers
            raise ValueError(message)
        warnings.warn(f"{message}. It is taken in the order given", stacklevel=4)
    return values


def _are_times(labels: Names) -> bool:
    return all(isinstance(x, date | timedelta | np.datetime64 | np.timedelta64) for x in labels)


def naming(*candidates: Names | None) -> Names | None:
    """The first labels, unless later ones are unlike them and more like names."""
    names = None
    for labels in candidates:
        if _rank(labels) > _rank(names) and order(labels, names) is None:
            names = tuple(labels or ())
    return names


def shared(arguments: dict[str, Any], kept: Names | None) -> Names | None:
    """The assets' names, from the arguments that have an entry for each.

    A copy of a model has `kept` its names, which give the order if they still fit.
    """
    found = {name: labels for name, v in arguments.items() if (labels := of(v)) is not None}
    names = naming(*found.values())
    count = max(map(len, arguments.values()), default=1)
    if kept and (order(names, kept) or (_rank(names) < 1 and len(kept) == count)):
        names, found = kept, {"the model": kept, **found}
    orders = {tuple(map(key, labels)): name for name, labels in found.items()}
    if len(orders) > len(set(map(frozenset, orders))):
        for name, values in arguments.items():
            if _rank(of(values)) < 2 and goes_by_place(values, names):
                listed = ", ".join(
                    f"{other} has {shown(found[other])}" for other in orders.values()
                )
                raise ValueError(
                    f"{name} does not name the assets, and could follow several orders: {listed}; "
                    f"label {name} too, or put the others in one order"
                )
    return names


def numbering(name: str, given: Iterable[Any], names: Names | None, count: int) -> dict[str, int]:
    """The assets' numbers, by the `key` of their names unless all that is `given` is a number."""
    numbers, used = {str(number): number for number in range(count)}, set(map(key, given))
    named = {key(label): number for number, label in enumerate(names or ())}
    if names and not used <= numbers.keys():
        if len(named) < count:
            raise ValueError(
                f"{name} cannot go by the names {shown(names)}, since some come twice; give the "
                "assets different names, or count them from 0"
            )
        return named
    if names and used <= named.keys() and any(named[k] != numbers[k] for k in used):
        warnings.warn(
            f"{name} is taken to count the assets from 0, though it could hold their names, "
            f"{shown(names)}; to mean the names, pass assets=model.names to a Portfolio, and a "
            "name as text to sensitivity",
            stacklevel=3,
        )
    return numbers


def position(name: str, asset: Any, names: Names | None) -> Any:
    """The number of an asset that is given by its name or its number."""
    if names is None or asset is None:
        return asset
    counted = not isinstance(asset, str) and key(asset) in map(str, range(len(names)))
    if counted:
        return numbering(name, [asset], names, len(names))[key(asset)]
    places = [place for place, label in enumerate(names) if label == asset]
    places = places or [place for place, label in enumerate(names) if key(label) == key(asset)]
    if len(places) != 1:
        raise ValueError(
            f"{name}={asset!r} is not the name of just one of the assets {shown(names)}; pass "
            "such a name, or a number from 0"
        )
    return places[0]


def check_function(name: str, function: Any, names: Names | None, returned: Any = None) -> None:
    """A function gets plain arrays in the order of `names`, which pandas combines by place."""

    def other_order(value: Any) -> Names | None:
        tables = map(along, axes(value)) if hasattr(value, "shape") else ()
        return next((t for t in tables if (p := order(t, names)) and p != sorted(p)), None)

    if not are_names(names):
        return
    remedy = f"but its states are in the order {shown(names or ())}; reindex it to that order"
    if labels := other_order(returned):
        raise ValueError(f"{name} returns the labels {shown(labels)}, {remedy}")
    if inspect.isfunction(function):
        found = inspect.getclosurevars(function)
        for variable, value in {**found.globals, **found.nonlocals}.items():
            if labels := other_order(value):
                message = f"{name} uses {variable}, with the labels {shown(labels)}, {remedy}"
                warnings.warn(message, stacklevel=4)


def shown(labels: Iterable[Any]) -> str:
    texts = [repr(str(x)) if isinstance(x, str) else str(x) for x in itertools.islice(labels, 9)]
    return f"[{', '.join(texts[:8] + ['...'] * (len(texts) > 8))}]"


def are_names(labels: Names | None) -> bool:
    """Whether there are labels, other than the default 0, 1, 2…"""
    return _rank(labels) > 0


def overlap(labels: Names | None, names: Names | None) -> bool:
    """Whether some label is an asset's name, and not by the accident of row numbers."""
    if not are_names(labels) or not are_names(names):
        return False
    texts = {key(name) for name in names or () if isinstance(name, str)}
    return bool(order(labels, names)) or not texts.isdisjoint(map(key, labels or ()))


def _rank(labels: Names | None) -> int:
    """How much like names: nothing, the default 0, 1, 2…, other whole numbers, anything else."""
    return -1 if labels is None else 0 if _is_default(labels) else 1 if _numbered(labels) else 2


def _numbered(labels: Iterable[Any]) -> bool:
    return all(isinstance(label, Integral) for label in labels)


def _is_default(labels: Iterable[Any]) -> bool:
    return all(isinstance(x, Integral) and int(x) == place for place, x in enumerate(labels))


def goes_by_place(values: Any, names: Names | None) -> bool:
    """Whether this vector or correlation matrix relies on its order to say which asset is which."""
    if order(of(values), names):
        return False
    array = np.array(values)
    return len(set(array[~np.eye(len(array), dtype=bool)] if array.ndim > 1 else array.flat)) > 1


def _differences(labels: Names, names: Names) -> str:
    have, wanted = Counter(map(key, labels)), set(map(key, names))
    faults = {
        "missing": [name for name in names if key(name) not in have],
        "unknown": [label for label in labels if key(label) not in wanted],
        "repeated": list(dict.fromkeys(label for label in labels if have[key(label)] > 1)),
    }
    return "".join(f", with {shown(some)} {fault}" for fault, some in faults.items() if some)
