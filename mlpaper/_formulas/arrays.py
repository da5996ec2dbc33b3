"""NumPy on arrays of symbols, entry by entry."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from . import functions
from .functions import SCALAR, lookup, require, total, where
from .nodes import Node, Untraceable, is_truth

_MOST_SORTED, _UNSET = 32, np._NoValue
_ON_TRUTHS = {
    **dict.fromkeys(("add", "maximum"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum"), "logical_and"),
    "subtract": "logical_xor",  # as in np.diff
}


class Symbols(np.ndarray):
    """An array that may hold symbols, or be indexed by them."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, operands, options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return apply_function(function, arguments, options)

    def __getitem__(self, index: Any) -> Any:
        if not has_symbols(index):
            return super().__getitem__(plain(index))
        if _is_mask(index):
            return super().__getitem__(np.array(index, object).astype(bool))
        first, *rest = index if isinstance(index, tuple) else (index,)
        if isinstance(first, slice):
            return self.T[(*rest, first)].T if self.ndim == 2 else super().__getitem__(index)
        if np.ndim(first):
            return entrywise(lambda *places: self[places], first, *rest)
        if (
            len(rest) == 1
            and self.ndim == 2
            and isinstance(rest[0], Node)
            and not has_symbols(self)
        ):
            row, column = map(_within, (first, rest[0]), self.shape)
            return lookup(plain(self), row * self.shape[1] + column)
        picked = _pick(self, first) if isinstance(first, Node) else self[first]
        return picked[tuple(rest)] if rest else picked

    def __setitem__(self, index: Any, value: Any) -> None:
        if has_symbols(index) and _is_mask(index):
            if np.ndim(value):
                index = np.array(index, object).astype(bool)
            else:
                index, value = ..., entrywise(where, index, value, self)
        super().__setitem__(plain(index), value)

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        kind = np.dtype(dtype).kind
        if not has_symbols(self):
            return symbols(plain(self).astype(dtype))
        return self != 0 if kind == "b" else np.trunc(self) if kind in "iu" else self * 1.0

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    def searchsorted(self, x: Any, side: str = "left") -> Any:  # type: ignore[override]
        return np.searchsorted(self, x, side)  # type: ignore[call-overload]

    def var(self, axis: Any = None, ddof: int = 0) -> Any:  # type: ignore[override]
        deviations = self - self.mean(axis, keepdims=True)
        count = self.size if axis is None else self.shape[axis]
        return (deviations * deviations).sum(axis) / (count - ddof)

    def std(self, axis: Any = None, ddof: int = 0) -> Any:  # type: ignore[override]
        return np.sqrt(self.var(axis, ddof))


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(x, Node) for x in np.asarray(value).flat)
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return isinstance(value, Node)


def symbols(value: Any) -> Any:
    """Arrays as `Symbols`. Those of floats become objects, so that symbols can be put in them."""
    if type(value) in (tuple, list):
        return type(value)(map(symbols, value))
    if not isinstance(value, np.ndarray):
        return value
    if not value.ndim:
        return value[()]
    return (value.astype(object) if value.dtype == float else value).view(Symbols)


def plain(value: Any) -> Any:
    """Without `Symbols`, and in NumPy's own types where there are no symbols."""
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(plain, value))
    if not isinstance(value, Symbols):
        return value
    array = np.asarray(value)
    if array.dtype != object or has_symbols(array):
        return array
    return np.array(array.tolist()).reshape(array.shape)


def entrywise(function: Callable[..., Any], *operands: Any) -> Any:
    return symbols(np.frompyfunc(function, len(operands), 1)(*map(_objects, operands)))


def _scalar(ufunc: np.ufunc, method: str) -> Any:
    """Its function of symbols, with NumPy's rules for truth values."""
    usual, name = SCALAR.get(ufunc.__name__), ufunc.__name__
    if name == "add" and method != "__call__":
        return lambda a, b: total([a, b])
    if usual and name in _ON_TRUTHS:
        return lambda *x: (SCALAR[_ON_TRUTHS[name]] if all(map(is_truth, x)) else usual)(*x)
    return usual


def apply_ufunc(ufunc: np.ufunc, method: str, operands: Any, options: dict[str, Any]) -> Any:
    scalar = _scalar(ufunc, method)
    if scalar and not options and all(isinstance(x, Node | float | int) for x in operands):
        return scalar(*_unwrapped(operands))
    if out := options.pop("out", None):
        out[0][...] = apply_ufunc(ufunc, method, operands, options)
        return out[0]
    if not has_symbols(operands):
        return symbols(getattr(ufunc, method)(*plain(operands), **options))
    if ufunc is np.matmul:
        return _product(*operands)
    if scalar is None or options.pop("where", True) is not True:
        raise Untraceable(f"{ufunc.__name__} is not among the functions that are compiled")

    def entry(*values: Any) -> Any:
        if has_symbols(values):
            return scalar(*_unwrapped(values))
        counts = ufunc is np.add and method != "__call__"
        return ufunc(*(1 * x if counts else x for x in values))

    options.pop("dtype", None)
    arrays = [_objects(x) for x in operands]
    if method == "reduce" and options.get("axis", 0) is None:
        kept = (1,) * arrays[0].ndim * options.pop("keepdims", False)
        first = [] if (initial := options.get("initial", _UNSET)) is _UNSET else [initial]
        result = functools.reduce(entry, [*first, *arrays[0].flat])
        return symbols(_objects(result).reshape(kept))
    return symbols(getattr(np.frompyfunc(entry, ufunc.nin, 1), method)(*arrays, **options))


def apply_function(function: Any, arguments: Any, options: dict[str, Any]) -> Any:
    if not has_symbols([arguments, [*options.values()]]):
        options = {name: plain(value) for name, value in options.items()}
        return symbols(function(*plain(arguments), **options))
    if "dtype" in options and np.dtype(options["dtype"] or float).kind == "f":
        options = options | {"dtype": object}
    if own := _FUNCTIONS.get(function.__name__):
        return own(*arguments, **options)
    first, *rest = arguments
    if not (
        isinstance(first, list | tuple) and function.__name__.endswith(("stack", "concatenate"))
    ):
        first = _objects(first).view(Symbols) if has_symbols(first) else first
    return symbols(getattr(function, "_implementation", function)(first, *rest, **options))


def _unwrapped(values: Any) -> list[Any]:
    """NumPy's own scalars would hand a symbol back to the ufunc."""
    return [x.item() if isinstance(x, np.generic) else x for x in values]


def _objects(value: Any) -> np.ndarray:
    return np.asarray(value, object)


def _is_mask(index: Any) -> bool:
    return isinstance(index, np.ndarray) and all(map(is_truth, np.asarray(index).flat))


def _within(index: Any, count: int) -> Any:
    require((index >= -count) & (index < count))
    return where(index < 0, index + count, index)


def _pick(array: Symbols, index: Node) -> Any:
    index, columns = _within(index, len(array)), np.asarray(array).reshape(len(array), -1).T

    def entry(column: np.ndarray) -> Any:
        if not has_symbols(column):
            return lookup(column, index)
        return functools.reduce(
            lambda rest, k: where(index == k, column[k], rest), range(1, len(column)), column[0]
        )

    return symbols(_objects([entry(column) for column in columns]).reshape(array.shape[1:]))


def _product(a: Any, b: Any) -> Any:
    """A matrix's zeros are left out, so that a sparse one compiles to little."""
    a, b = _objects(a), _objects(b)
    if not a.ndim or not b.ndim:
        return symbols(a) * symbols(b)
    if max(a.ndim, b.ndim) > 2:
        return symbols(a @ b)
    for matrix, vectors, turned in (a, b, False), (b.T, a.T, True):
        fits = matrix.ndim == 2 and matrix.shape[1] == len(vectors) and not has_symbols(matrix)
        if fits and functions.is_dense(numbers := matrix.astype(float)):
            columns = vectors.reshape(len(vectors), -1).T
            found = _objects([functions.product(numbers, column) for column in columns])
            return symbols((found if turned else found.T).reshape(a.shape[:-1] + b.shape[1:]))
    entries = [
        (_any if all(map(is_truth, (*row, *column))) else total)(
            x * y
            for x, y in zip(row, column, strict=True)
            if all(isinstance(factor, Node) or factor for factor in (x, y))
        )
        for row in np.atleast_2d(a)
        for column in b.reshape(len(b), -1).T
    ]
    return symbols(_objects(entries).reshape(a.shape[:-1] + b.shape[1:]))


def _any(truths: Any) -> Any:
    return functools.reduce(functions.either, truths, False)


def _numbers(values: Any) -> np.ndarray:
    if has_symbols(values):
        raise Untraceable("it searches a table that depends on the state")
    return np.asarray(values, float)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    points = _numbers(xp)

    def entry(x: Any) -> Any:
        if has_symbols(fp):
            hats = (np.interp(x, points, unit) for unit in np.eye(len(points)))
            value = total(hat * height for hat, height in zip(hats, fp, strict=True))
        elif isinstance(x, Node):
            value = functions.interpolated(x, points, _numbers(fp))
        else:
            value = np.interp(x, points, _numbers(fp))
        value = value if left is None else where(x < points[0], left, value)
        return value if right is None else where(x > points[-1], right, value)

    return entrywise(entry, x)


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    points = _numbers(a)
    return entrywise(lambda x: functions.rank(points, x, side), v)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed([*zip(condlist, choicelist, strict=True)]):
        default = entrywise(where, condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
    a_min, a_max = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise Untraceable(f"np.clip has the options {[*bounds]}")
    a = symbols(_objects(a))
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


def sort(a: Any, axis: int = -1) -> Any:
    """By exchanges of neighbours, which need no branch."""
    rows = list(symbols(np.moveaxis(_objects(a), axis, 0)))
    if len(rows) > _MOST_SORTED:
        raise Untraceable(f"it sorts more than {_MOST_SORTED} values")
    for end in range(len(rows), 1, -1):
        for k in range(1, end):
            rows[k - 1], rows[k] = (
                np.minimum(*rows[k - 1 : k + 1]),
                np.maximum(*rows[k - 1 : k + 1]),
            )
    return symbols(np.moveaxis(_objects(rows), 0, axis))


def _median(a: Any, axis: int | None = None) -> Any:
    rows = sort(_objects(a).ravel() if axis is None else np.moveaxis(_objects(a), axis, 0), 0)
    return 0.5 * (rows[len(rows) // 2] + rows[(len(rows) - 1) // 2])


def _first_extreme(beats: np.ufunc, extreme: np.ufunc) -> Callable[..., Any]:
    def place(a: Any, axis: int | None = None) -> Any:
        best, *rest = symbols(
            _objects(a).ravel() if axis is None else np.moveaxis(_objects(a), axis, 0)
        )
        index = 0
        for k, row in enumerate(rest, 1):
            index, best = entrywise(where, beats(row, best), k, index), extreme(best, row)
        return index

    return place


def _norm(x: Any, axis: int | None = None) -> Any:
    return np.sqrt(np.square(symbols(_objects(x))).sum(axis))


def _where(condition: Any, *choices: Any) -> Any:
    return entrywise(where, condition, *choices) if choices else _objects(condition).nonzero()


Symbols.argmax = _first_extreme(np.greater, np.maximum)  # type: ignore[method-assign]
Symbols.argmin = _first_extreme(np.less, np.minimum)  # type: ignore[method-assign]
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "select": _select,
    "clip": _clip,
    "interp": _interp,
    "searchsorted": _searchsorted,
    "digitize": lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: np.abs(a - b) <= atol + rtol * np.abs(b),
    "dot": _product,
    "norm": _norm,
    "sort": sort,
    "median": _median,
    "argmax": Symbols.argmax,
    "argmin": Symbols.argmin,
    "var": lambda a, *more, **options: symbols(_objects(a)).var(*more, **options),
    "std": lambda a, *more, **options: symbols(_objects(a)).std(*more, **options),
    "count_nonzero": lambda a, axis=None: np.sum(symbols(_objects(a)) != 0, axis),
    **dict.fromkeys(("round", "around"), lambda a, decimals=0: entrywise(round, a, decimals)),
    "zeros_like": lambda a, **_: symbols(np.zeros(np.shape(a))),
    "ones_like": lambda a, **_: symbols(np.ones(np.shape(a))),
}
