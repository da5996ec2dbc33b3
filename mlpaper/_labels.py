"""Reads the labels of Series, DataFrames, DataArrays and dicts, and aligns values by them.

*Labels* are what an argument came with: an index, or a dict's keys. *Names* are the labels by which
a model knows its assets. Labels do not always name anything, since a Series has the index 0, 1,
2, ... by default, and keeps those row numbers when it is sorted or filtered.

Tables are recognised by their attributes, so that pandas need not be imported.
"""

import inspect
import itertools
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sized
from datetime import date, timedelta
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

Names = tuple[Hashable, ...]
Item = TypeVar("Item")

# How much some labels look like names: there are none; they are 0, 1, 2, ...; they are other whole
# numbers, which may be row numbers; or they are anything else.
_ABSENT, _DEFAULT, _NUMBERS, _NAMES = range(4)


class Keys(tuple[Hashable, ...]):
    """The labels of a dict. Unlike a table's index, they were certainly meant as names."""


class Labelled(tuple[Item, ...]):
    """Values that keep their labels through copies, yet compare and print as a plain tuple."""

    labels: Names | None = None


def attach(values: Iterable[Item], labels: Names | None) -> tuple[Item, ...]:
    """The values as a tuple that carries the labels, if there are any."""
    if labels is None:
        return tuple(values)
    result = Labelled(values)
    result.labels = labels
    return result


def of(values: object) -> Names | None:
    """The labels that `attach` gave to some values, or None."""
    return values.labels if isinstance(values, Labelled) else None


def key(name: object) -> str:
    """A name in the form in which names are compared.

    Case, stray spaces and the Unicode form of accents are ignored, and a spreadsheet's 2.0 is 2.
    """
    text = unicodedata.normalize("NFKC", str(name).strip().strip("\ufeff").casefold())
    return " ".join(text.split()).removesuffix(".0")


def axes(value: Any) -> list[Collection[Hashable]]:
    """The labels along each axis of a table; none for anything else."""
    if isinstance(value, Mapping):
        return []
    if hasattr(value, "get_index"):
        return [value.get_index(dimension) for dimension in value.dims]
    if hasattr(value, "axes"):
        return list(value.axes)
    return [range(len(value)), value.columns] if hasattr(value, "columns") else []


def along(axis: Iterable[Hashable]) -> Names:
    """The labels along an axis. If only one level of a MultiIndex varies, that level's labels."""
    labels = tuple(axis)
    if getattr(axis, "nlevels", 1) > 1:
        varying = [level for level in zip(*labels, strict=True) if len(set(level)) > 1]
        return varying[0] if len(varying) == 1 else labels
    return labels


def entries(name: str, value: Any, most: int, flat: bool = True) -> tuple[Any, ...]:
    """Up to `most` items of any collection, with their labels attached.

    A table must be a single row or column, unless `flat` is false. Its items are then its rows.
    """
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
    """The place of each name among the labels, or None unless they match one to one."""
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
    """`values` in the order of `names`. Values without labels are assumed to be in that order."""
    if (labels := of(values)) is None:
        return values
    if (places := order(labels, names)) is not None:
        return attach((values[place] for place in places), names)
    if _is_default(labels):
        return values
    found = f"{name} has the labels {shown(labels)}, but the assets "
    if names is None or _is_default(names):
        found += "have no names"
        remedy, differences, may_be_unrelated = "give the model labelled spots", "", True
    else:
        found += f"are {shown(names)}"
        remedy, differences = "label each asset once, by its name", _differences(labels, names)
        # If just one side has whole numbers, those may be the row numbers of a sorted table.
        may_be_unrelated = _numbered(labels) != _numbered(names)
    remedy += ", or pass a plain list in the assets' order"
    if isinstance(labels, Keys) or not may_be_unrelated:
        raise ValueError(f"{found}{differences}; {remedy}")
    warnings.warn(f"{found}, so it is taken in the order given; {remedy}", stacklevel=2)
    return values


def at_points(
    name: str, values: tuple[Item, ...], points: Names, given: object
) -> tuple[Item, ...]:
    """A curve's `values` in the order of its increasing `points`, if those are their labels.

    `given` is the argument that the points came from. If it has the same labels as the values, the
    two are columns of one table, and are already in the same order.
    """
    labels, beside = of(values), [*map(along, axes(given))]
    if labels is None or _is_default(labels) or labels in beside:
        return values
    if (places := order(labels, points)) is not None:
        return tuple(values[place] for place in places)
    times = [x for x in labels if isinstance(x, date | timedelta | np.datetime64 | np.timedelta64)]
    try:
        if len(times) == len(labels):
            in_order = times == sorted(times)
        else:
            in_order = list(labels) == sorted(labels, key=lambda label: float(str(label)))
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


def naming(*candidates: Names | None) -> Names | None:
    """The candidate that looks most like names. Of candidates that match, the first is taken."""
    names = None
    for labels in candidates:
        if _rank(labels) > _rank(names) and order(labels, names) is None:
            names = tuple(labels or ())
    return names


def shared(arguments: Mapping[str, Sized], kept: Names | None) -> Names | None:
    """The assets' names, from the arguments of a model that have an entry for each asset.

    `kept` are the names of the model that this one is a copy of. They give the order if they still
    fit. If the arguments list the assets in different orders, an unlabelled one is refused.
    """
    found = {name: labels for name, v in arguments.items() if (labels := of(v)) is not None}
    names = naming(*found.values())
    count = max(map(len, arguments.values()), default=1)
    if kept and (order(names, kept) or (not are_names(names) and len(kept) == count)):
        names, found = kept, {"the model": kept, **found}
    orders = {tuple(map(key, labels)): name for name, labels in found.items()}
    if len(orders) > len(set(map(frozenset, orders))):  # the same labels occur in two orders
        for name, values in arguments.items():
            if _rank(of(values)) < _NAMES and goes_by_place(values, names):
                listed = ", ".join(f"{x} has {shown(found[x])}" for x in orders.values())
                raise ValueError(
                    f"{name} does not name the assets, and could follow several orders: {listed}; "
                    f"label {name} too, or put the others in one order"
                )
    return names


def numbering(
    name: str, given: Iterable[object], names: Names | None, count: int
) -> dict[str, int]:
    """Maps the `key` of each way in which `given` may refer to an asset to that asset's number.

    If everything `given` is a number from 0 to `count` - 1, those count the assets. Otherwise they
    are names.
    """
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


def position(name: str, asset: Item, names: Names | None) -> Item | int:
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


def check_function(
    name: str, function: object, names: Names | None, returned: object = None
) -> None:
    """Check that a user's function uses no table whose labels are `names` in another order.

    The function is called with plain arrays in the order of `names`. pandas combines a table with
    a plain array by position, so such a table would silently mix up the assets.
    """

    def other_order(value: object) -> Names | None:
        for labels in map(along, axes(value) if hasattr(value, "shape") else ()):
            places = order(labels, names)
            if places and places != sorted(places):
                return labels
        return None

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


def shown(labels: Iterable[object]) -> str:
    """The first eight labels, for a message."""
    texts = [repr(str(x)) if isinstance(x, str) else str(x) for x in itertools.islice(labels, 9)]
    if len(texts) > 8:
        texts[8] = "..."
    return f"[{', '.join(texts)}]"


def are_names(labels: Names | None) -> bool:
    """True if there are labels, and they are not the default 0, 1, 2, ..."""
    return _rank(labels) > _DEFAULT


def overlap(labels: Names | None, names: Names | None) -> bool:
    """True if some label is an asset's name. Numbers count only if all of them match."""
    if not are_names(labels) or not are_names(names):
        return False
    texts = {key(name) for name in names or () if isinstance(name, str)}
    return bool(order(labels, names)) or not texts.isdisjoint(map(key, labels or ()))


def _rank(labels: Names | None) -> int:
    """How much some labels look like names."""
    if labels is None:
        return _ABSENT
    if _is_default(labels):
        return _DEFAULT
    return _NUMBERS if _numbered(labels) else _NAMES


def _numbered(labels: Iterable[object]) -> bool:
    return all(isinstance(label, Integral) for label in labels)


def _is_default(labels: Iterable[object]) -> bool:
    return all(isinstance(x, Integral) and int(x) == place for place, x in enumerate(labels))


def goes_by_place(values: object, names: Names | None) -> bool:
    """True if only its order says which entry of a vector or a correlation matrix is whose.

    That is not so if it is labelled by `names`, or if it is the same for every asset.
    """
    if order(of(values), names):
        return False
    array = np.array(values)
    if array.ndim > 1:
        array = array[~np.eye(len(array), dtype=bool)]
    return len(set(array.flat)) > 1


def _differences(labels: Names, names: Names) -> str:
    """The end of a message, which lists the missing, unknown and repeated labels."""
    have, wanted = Counter(map(key, labels)), set(map(key, names))
    faults = {
        "missing": [name for name in names if key(name) not in have],
        "unknown": [label for label in labels if key(label) not in wanted],
        "repeated": list(dict.fromkeys(label for label in labels if have[key(label)] > 1)),
    }
    return "".join(f", with {shown(some)} {fault}" for fault, some in faults.items() if some)
