"""NumPy on symbols and on arrays of symbols.

NumPy hands any call with such an argument to `apply_ufunc` or `apply_function`, through the hooks
`__array_ufunc__` and `__array_function__`. They work entry by entry on arrays of objects.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from . import functions
from .functions import SCALAR, lookup, require, total, where
from .nodes import TRACER, Node, Untraceable, Value, is_boolean

Bound = Node | float | np.ndarray | None
Function = Callable[..., object]
Options = dict[str, Any]
Side = Literal["left", "right"]
_MOST_SORTED = 32  # sorting n symbols takes n² operations
# On booleans, NumPy gives these ufuncs the meaning of a logical operation.
_ON_BOOLEANS = {
    **dict.fromkeys(("add", "maximum"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum"), "logical_and"),
    "subtract": "logical_xor",  # as in np.diff
}


class Symbols(np.ndarray):
    """An array that may hold symbols, or be indexed by them."""

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *args: object, **options: object
    ) -> Value:
        return apply_ufunc(ufunc, method, args, options)

    def __array_function__(
        self, function: Function, _: object, args: Iterable[object], options: Mapping[str, object]
    ) -> object:
        return apply_function(function, tuple(args), dict(options))

    def __getitem__(self, index: Any) -> Any:
        if not has_symbols(index):
            return super().__getitem__(plain(index))
        if _is_mask(index):  # the length of the result depends on it, so each entry is a branch
            return super().__getitem__(np.array(index, object).astype(bool))
        first, *rest = index if isinstance(index, tuple) else (index,)
        if isinstance(first, slice):
            return self.T[(*rest, first)].T if self.ndim == 2 else super().__getitem__(index)
        if np.ndim(first):
            return entrywise(lambda *places: self[places], first, *rest)
        column_is_symbol = len(rest) == 1 and isinstance(rest[0], Node)
        if column_is_symbol and self.ndim == 2 and not has_symbols(self):
            row, column = map(_checked_index, (first, rest[0]), self.shape)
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

    def astype(self, dtype: DTypeLike | None, *_: object, **__: object) -> Any:
        if not has_symbols(self):
            return symbols(plain(self).astype(dtype))
        kind = np.dtype(dtype).kind
        if kind == "b":
            return self != 0
        return np.trunc(self) if kind in "iu" else self * 1.0

    # The methods of ndarray do not go through `__array_function__`.
    def dot(self, other: ArrayLike) -> Value:  # type: ignore[override]
        return np.dot(self, other)

    def searchsorted(self, x: ArrayLike, side: Side = "left") -> object:  # type: ignore[override]
        return np.searchsorted(self, x, side)

    def var(self, axis: int | None = None, ddof: int = 0) -> Value:  # type: ignore[override]
        deviations = self - self.mean(axis, keepdims=True)
        count = self.size if axis is None else self.shape[axis]
        return (deviations * deviations).sum(axis) / (count - ddof)

    def std(self, axis: int | None = None, ddof: int = 0) -> Value:  # type: ignore[override]
        return np.sqrt(self.var(axis, ddof))


# A single symbol has the same hooks as an array of them.
Node.__array_ufunc__, Node.__array_function__ = Symbols.__array_ufunc__, Symbols.__array_function__


def has_symbols(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(x, Node) for x in np.asarray(value).flat)
    if isinstance(value, list | tuple):
        return any(map(has_symbols, value))
    return isinstance(value, Node)


def symbols(value: Any) -> Any:
    """`value`, with each array in it viewed as `Symbols`.

    An array of floats becomes an array of objects, so that symbols can be assigned to its entries.
    """
    if type(value) in (tuple, list):
        return type(value)(map(symbols, value))
    if not isinstance(value, np.ndarray):
        return value
    if not value.ndim:
        return value[()]
    return (value.astype(object) if value.dtype == float else value).view(Symbols)


def plain(value: object) -> Any:
    """The inverse of `symbols`. An array that holds no symbol gets a numeric dtype again."""
    if isinstance(value, list | tuple):
        return (tuple if isinstance(value, tuple) else list)(map(plain, value))
    if not isinstance(value, Symbols):
        return value
    array = np.asarray(value)
    if array.dtype != object or has_symbols(array):
        return array
    return np.array(array.tolist()).reshape(array.shape)


def entrywise(function: Function, *operands: object) -> Any:
    """Apply a function of scalars to each entry, with broadcasting."""
    return symbols(np.frompyfunc(function, len(operands), 1)(*map(_objects, operands)))


def _on_symbols(ufunc: np.ufunc, method: str) -> Callable[..., Value] | None:
    """Our version of a ufunc for scalar symbols, or None if there is none."""
    usual, name = SCALAR.get(ufunc.__name__), ufunc.__name__
    if name == "add" and method != "__call__":
        return lambda a, b: total([a, b])
    if usual and name in _ON_BOOLEANS:
        return lambda *x: (SCALAR[_ON_BOOLEANS[name]] if all(map(is_boolean, x)) else usual)(*x)
    return usual


def apply_ufunc(
    ufunc: np.ufunc, method: str, operands: Sequence[object], options: Options
) -> Value:
    """`getattr(ufunc, method)(*operands, **options)`, where operands may hold symbols."""
    scalar = _on_symbols(ufunc, method)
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

    def entry(*values: Any) -> Value:
        if has_symbols(values):
            return scalar(*_unwrapped(values))
        if ufunc is np.add and method != "__call__":  # a sum counts booleans
            return ufunc(*(1 * x for x in values))
        return ufunc(*values)

    options.pop("dtype", None)
    arrays = [_objects(x) for x in operands]
    if method == "reduce" and options.get("axis", 0) is None:
        shape = (1,) * arrays[0].ndim if options.get("keepdims") else ()
        initial = options.get("initial", np._NoValue)
        first = [] if initial is np._NoValue else [initial]
        values, tracer = [*first, *arrays[0].flat], TRACER.get()
        if tracer and ufunc in (np.minimum, np.maximum, np.add):
            result = tracer.reduced(entry, ufunc.__name__, values)
        else:
            result = functools.reduce(entry, values)
        return symbols(_objects(result).reshape(shape))
    return symbols(getattr(np.frompyfunc(entry, ufunc.nin, 1), method)(*arrays, **options))


def apply_function(function: Function, arguments: Sequence[object], options: Options) -> object:
    """Call a NumPy function that is not a ufunc, where arguments may hold symbols."""
    if not has_symbols([arguments, [*options.values()]]):
        options = {name: plain(value) for name, value in options.items()}
        return symbols(function(*plain(arguments), **options))
    if "dtype" in options and np.dtype(options["dtype"] or float).kind == "f":
        options = options | {"dtype": object}
    if own := _FUNCTIONS.get(function.__name__):
        return own(*arguments, **options)
    first, *rest = arguments
    joins_arrays = function.__name__.endswith(("stack", "concatenate"))
    if has_symbols(first) and not (joins_arrays and isinstance(first, list | tuple)):
        first = _objects(first).view(Symbols)
    # NumPy's own implementation then runs on the objects, without calling this hook again.
    return symbols(getattr(function, "_implementation", function)(first, *rest, **options))


def _unwrapped(values: Iterable[object]) -> list[object]:
    """Python's scalars in place of NumPy's, whose operators would call the ufunc again."""
    return [x.item() if isinstance(x, np.generic) else x for x in values]


def _objects(value: object) -> np.ndarray:
    return np.asarray(value, object)


def _as_symbols(value: object) -> Symbols:
    return symbols(_objects(value))


def _axis_first(a: Value, axis: int | None) -> Symbols:
    """The array with `axis` moved to the front, or flattened if there is no axis."""
    return symbols(_objects(a).ravel() if axis is None else np.moveaxis(_objects(a), axis, 0))


def _is_mask(index: object) -> bool:
    return isinstance(index, np.ndarray) and all(map(is_boolean, np.asarray(index).flat))


def _checked_index(index: Node | int, count: int) -> Node:
    """Count a negative index from the end, and require that the index is in range."""
    require((index >= -count) & (index < count))
    return where(index < 0, index + count, index)


def _pick(array: Symbols, index: Node) -> Symbols:
    """`array[index]`, for a symbolic index into the first axis."""
    index, columns = _checked_index(index, len(array)), np.asarray(array).reshape(len(array), -1).T

    def entry(column: np.ndarray) -> Value:
        if not has_symbols(column):
            return lookup(column, index)
        value = column[0]
        for k in range(1, len(column)):
            value = where(index == k, column[k], value)
        return value

    return symbols(_objects([entry(column) for column in columns]).reshape(array.shape[1:]))


def _product(left: object, right: object) -> Value:
    """The matrix product. A dense matrix of numbers compiles to a loop."""
    a, b = _objects(left), _objects(right)
    if not a.ndim or not b.ndim:
        return symbols(a) * symbols(b)
    if max(a.ndim, b.ndim) > 2:
        return symbols(a @ b)
    shape = a.shape[:-1] + b.shape[1:]
    for matrix, vectors, transposed in (a, b, False), (b.T, a.T, True):
        fits = matrix.ndim == 2 and matrix.shape[1] == len(vectors) and not has_symbols(matrix)
        if fits and functions.is_dense(numbers := matrix.astype(float)):
            columns = vectors.reshape(len(vectors), -1).T
            found = _objects([functions.product(numbers, column) for column in columns])
            return symbols((found if transposed else found.T).reshape(shape))
    entries = [_dot(row, column) for row in np.atleast_2d(a) for column in b.reshape(len(b), -1).T]
    return symbols(_objects(entries).reshape(shape))


def _dot(row: np.ndarray, column: np.ndarray) -> Value:
    """Zeros are left out, so that a sparse matrix compiles to little code."""
    pairs = zip(row, column, strict=True)
    terms = [x * y for x, y in pairs if all(isinstance(k, Node) or k for k in (x, y))]
    if all(map(is_boolean, (*row, *column))):
        return functools.reduce(functions.either, terms, False)
    return total(terms)


def _solve(a: object, b: object) -> Symbols:
    """Gauss–Jordan elimination without pivoting. The check of a trace finds where that fails."""
    rows = [*map(symbols, np.column_stack([_objects(a), _objects(b)]))]
    for k in range(len(rows)):
        pivot = rows[k] / rows[k][k]
        rows = [pivot if j == k else row - row[k] * pivot for j, row in enumerate(rows)]
    return symbols(_objects(rows)[:, len(rows) :].reshape(np.shape(_objects(b))))


def _numbers(values: object) -> np.ndarray:
    if has_symbols(values):
        raise Untraceable("it searches a table that depends on the state")
    return np.asarray(values, float)


def _interp(
    x: Value, xp: np.ndarray, fp: np.ndarray, left: Bound = None, right: Bound = None
) -> Value:
    points = _numbers(xp)

    def entry(x: float) -> Value:
        if has_symbols(fp):  # a sum of hat functions, with symbols for their heights
            hats = (np.interp(x, points, unit) for unit in np.eye(len(points)))
            value = total(hat * height for hat, height in zip(hats, fp, strict=True))
        elif isinstance(x, Node):
            value = functions.interpolated(x, points, _numbers(fp))
        else:
            value = np.interp(x, points, _numbers(fp))
        value = value if left is None else where(x < points[0], left, value)
        return value if right is None else where(x > points[-1], right, value)

    return entrywise(entry, x)


def _searchsorted(a: np.ndarray, v: Value, side: Side = "left") -> Value:
    points = _numbers(a)
    return entrywise(lambda x: functions.rank(points, x, side), v)


def _select(condlist: Sequence[Value], choicelist: Sequence[Value], default: Value = 0) -> Value:
    for condition, choice in reversed([*zip(condlist, choicelist, strict=True)]):
        default = entrywise(where, condition, choice, default)
    return default


def _clip(a: Value, a_min: Bound = None, a_max: Bound = None, **bounds: Bound) -> Value:
    a_min, a_max = bounds.pop("min", a_min), bounds.pop("max", a_max)
    if bounds:
        raise Untraceable(f"it calls np.clip with the options {[*bounds]}, which are not compiled")
    a = _as_symbols(a)
    a = a if a_min is None else functions.maximum(a, a_min)
    return a if a_max is None else functions.minimum(a, a_max)


def sort(a: object, axis: int = -1) -> Symbols:
    """Bubble sort, whose exchanges are minima and maxima and so need no branch."""
    rows = list(symbols(np.moveaxis(_objects(a), axis, 0)))
    if len(rows) > _MOST_SORTED:
        raise Untraceable(f"it sorts more than {_MOST_SORTED} values")
    for end in range(len(rows), 1, -1):
        for k in range(1, end):
            pair = rows[k - 1], rows[k]
            rows[k - 1], rows[k] = np.minimum(*pair), np.maximum(*pair)
    return symbols(np.moveaxis(_objects(rows), 0, axis))


def _median(a: Value, axis: int | None = None) -> Value:
    rows = sort(_axis_first(a, axis), 0)
    return 0.5 * (rows[len(rows) // 2] + rows[(len(rows) - 1) // 2])


def _arg_extreme(beats: np.ufunc, extreme: np.ufunc) -> Callable[..., Any]:
    """`np.argmax` or `np.argmin`. The first of equal entries wins."""

    def arg_extreme(a: Value, axis: int | None = None) -> Value:
        best, *rest = _axis_first(a, axis)
        index = 0
        for k, row in enumerate(rest, 1):
            index, best = entrywise(where, beats(row, best), k, index), extreme(best, row)
        return index

    return arg_extreme


def _where(condition: Value, *choices: Value) -> object:
    return entrywise(where, condition, *choices) if choices else _objects(condition).nonzero()


Symbols.argmax = _arg_extreme(np.greater, np.maximum)  # type: ignore[method-assign]
Symbols.argmin = _arg_extreme(np.less, np.minimum)  # type: ignore[method-assign]
# The functions whose implementation in NumPy would need numbers, or would branch on each entry.
_FUNCTIONS: dict[str, Function] = {
    "where": _where,
    "select": _select,
    "clip": _clip,
    "interp": _interp,
    "searchsorted": _searchsorted,
    "digitize": lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
    "isclose": lambda a, b, rtol=1e-5, atol=1e-8: np.abs(a - b) <= atol + rtol * np.abs(b),
    "dot": _product,
    "solve": _solve,
    "norm": lambda x, axis=None: np.sqrt(np.square(_as_symbols(x)).sum(axis)),
    "sort": sort,
    "median": _median,
    "argmax": Symbols.argmax,
    "argmin": Symbols.argmin,
    "var": lambda a, *more, **options: _as_symbols(a).var(*more, **options),
    "std": lambda a, *more, **options: _as_symbols(a).std(*more, **options),
    "count_nonzero": lambda a, axis=None: np.sum(_as_symbols(a) != 0, axis),
    **dict.fromkeys(("round", "around"), lambda a, decimals=0: entrywise(round, a, decimals)),
    "zeros_like": lambda a, **_: symbols(np.zeros(np.shape(a))),
    "ones_like": lambda a, **_: symbols(np.ones(np.shape(a))),
}
