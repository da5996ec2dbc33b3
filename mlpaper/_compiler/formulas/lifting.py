"""Lift a user's function: make a copy of it that can run on symbols.

`math.exp`, `max` and a list's indexing need plain numbers. In the copy, every global, closure
variable and builtin that the function refers to is replaced by a stand-in that accepts symbols
too. The functions that it calls are lifted in turn. The original and its module do not change.
"""

import bisect
import builtins
import functools
import math
import pickle
import random
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from scipy import special

from . import functions
from .arrays import (
    Function,
    Symbols,
    apply_function,
    apply_ufunc,
    has_symbols,
    plain,
    sort,
    symbols,
)
from .merging import HELPERS, merging
from .nodes import Node, Value, apply

_THIRD_PARTY = {"numpy", "scipy", "pandas", "xarray", "numba", "matplotlib"}
_LIBRARIES = (_THIRD_PARTY | sys.stdlib_module_names) - {"__main__"}
_DEEPEST = 12  # references are followed only this far, so that a large web of objects is not copied
_MOST_OBJECTS = 1 << 12  # a larger array stays numeric, since an array of objects is slow to make
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def _dispatching(original: Function, on_symbols: Function) -> Function:
    """A function that calls `on_symbols` if any argument holds a symbol, and else `original`."""
    return lambda *values: (on_symbols if has_symbols(values) else original)(*values)


def _extreme(original: Function, op: str) -> Function:
    """A stand-in for the builtin `max` or `min` that does not branch."""

    def extreme(*values: Any, **options: object) -> object:
        items = list(values[0]) if len(values) == 1 else values
        if "key" in options or not any(isinstance(item, Node) for item in items):
            return original(items, **options)
        return functools.reduce(_dispatching(original, functools.partial(apply, op)), items)

    return extreme


def _sorted(values: Iterable[float], **options: Any) -> list[object]:
    items = list(values)
    if "key" in options or not all(isinstance(item, Node | float | int) for item in items):
        return sorted(items, **options)
    ascending = list(sort(items))
    return ascending[::-1] if options.get("reverse") else ascending


def _converter(kind: type, on_symbols: Function) -> type:
    """A stand-in for a type such as `float`. It also serves in `isinstance` and as a dtype."""
    convert = _dispatching(kind, on_symbols)

    class Converter(type):
        def __call__(cls, *values: object) -> object:
            return convert(*values)

        def __instancecheck__(cls, x: object) -> bool:
            return (isinstance(x, Node) and kind is not int) or isinstance(x, kind)

    return Converter(kind.__name__, (), {"dtype": np.dtype(kind)})


def _on_domain(function: np.ufunc, inside: Callable[[Value], Value]) -> Function:
    """A stand-in for a function of `math`, which raises outside its domain. `log` takes a base."""

    def checked(x: Value, *base: Value) -> Value:
        functions.require(inside(x))
        return function(x) / function(*base) if base else function(x)

    return checked


_MATH: dict[str, Function] = {
    n: getattr(np, n) for n in functions.SCALAR if hasattr(math, n) and hasattr(np, n)
}
del _MATH["remainder"]  # Python's rounds the quotient to the nearest integer, and NumPy's down
_MATH |= {f"a{f}": getattr(np, f"arc{f}") for f in ("sin", "cos", "tan", "sinh", "tanh")}
_MATH |= {
    "pow": np.power,
    "erf": special.erf,
    "erfc": special.erfc,
    "sqrt": _on_domain(np.sqrt, lambda x: x >= 0),
    "log": _on_domain(np.log, lambda x: x > 0),
    "fsum": functions.total,
}
_STAND_INS: dict[Function, Function] = {
    **{getattr(math, n): _dispatching(getattr(math, n), f) for n, f in _MATH.items()},
    bisect.bisect_left: _dispatching(bisect.bisect_left, np.searchsorted),
    bisect.bisect_right: _dispatching(bisect.bisect_right, functions.rank),
    max: _extreme(max, "maximum"),
    min: _extreme(min, "minimum"),
    any: lambda items: functools.reduce(functions.either, items, False),
    all: lambda items: functools.reduce(functions.both, items, True),
    sorted: _sorted,
    float: _converter(float, lambda x: 1.0 * np.reshape(x, ()).item()),
    np.float64: _converter(np.float64, lambda x: 1.0 * x),
    int: _converter(int, np.trunc),
    bool: _converter(bool, functions.as_boolean),
}


class _NumPyFunction:
    """A stand-in for a NumPy function. The arrays that it returns can hold symbols."""

    def __init__(self, function: Function) -> None:
        self._function = function

    def __call__(self, *arguments: Any, **options: object) -> object:
        function, owner = self._function, getattr(self._function, "__self__", None)
        if isinstance(function, np.ufunc):
            if has_symbols(arguments):
                return apply_ufunc(function, "__call__", symbols(arguments), options)
            return symbols(function(*plain(arguments), **options))
        if isinstance(owner, np.ufunc):  # such as np.add.reduce
            return apply_ufunc(owner, function.__name__, arguments, options)
        if function in (np.array, np.asarray) and has_symbols(arguments[0]):
            return symbols(function(arguments[0], object))
        if function is np.full and has_symbols(arguments):
            return symbols(np.zeros(arguments[0])) + arguments[1]
        if function is np.isscalar:
            return function(*arguments)
        return apply_function(function, arguments, options)

    def __getattr__(self, name: str) -> object:
        found = getattr(self._function, name)
        return _NumPyFunction(found) if callable(found) else found


def _indexable(kind: Any) -> type:
    """A subclass of `list` or `tuple` whose numbers can be indexed by a symbol."""

    def entry(self: object, index: object) -> object:
        if isinstance(index, Node) and np.array(self).dtype.kind in "fiub":
            return symbols(np.array(self, float))[index]
        return kind.__getitem__(self, index)

    return type(kind.__name__, (kind,), {"__getitem__": entry})


_SEQUENCES: dict[type, type] = {list: _indexable(list), tuple: _indexable(tuple)}


class _Proxy:
    """A module or an object, whose attributes are lifted when they are read."""

    def __init__(self, target: object, lift: "Lifter") -> None:
        vars(self).update(_target=target, _lift=lift)

    def __getattr__(self, name: str) -> Any:
        found = getattr(type(self._target), name, None)
        if isinstance(found, property) and isinstance(found.fget, FunctionType):
            return self._lift(found.fget)(self)
        return self._lift(getattr(self._target, name))


# Python looks up special methods on the class, without calling `__getattr__`.
for _name in "__call__", "__getitem__", "__iter__", "__len__":
    setattr(_Proxy, _name, lambda self, *a, _name=_name, **k: self.__getattr__(_name)(*a, **k))


class Lifter:
    """Call a lifter on any value to get its stand-in.

    With `merge`, each function whose source can be found is also rewritten by `merging`.
    """

    def __init__(self, merge: bool) -> None:
        self._merge, self._depth = merge, 0
        self._done: dict[int, tuple[object, object]] = {}  # holds originals, to keep ids unique
        self._generators: list[tuple[object, bytes]] = []
        self._makes_a_generator = False
        self._builtins = vars(builtins) | {
            f.__name__: _STAND_INS[f] for f in _STAND_INS if f.__module__ == "builtins"
        }
        self._builtins["__import__"] = lambda *a, **k: self(builtins.__import__(*a, **k))

    def __call__(self, value: object) -> Any:
        is_scalar = isinstance(value, int | float | str | Node | np.generic | None)
        if is_scalar or self._depth > _DEEPEST:
            return value
        if id(value) not in self._done:
            self._depth += 1
            try:
                self._done[id(value)] = value, self._lifted(value)
            finally:
                self._depth -= 1
        return self._done[id(value)][1]

    def has_drawn(self) -> bool:
        """True if the lifted code makes a random generator, or has drawn from one since lifting."""
        moved = (pickle.dumps(generator) != before for generator, before in self._generators)
        return self._makes_a_generator or any(moved)

    def _watch(self, value: object) -> None:
        """Note the state of any random generator that a library's object or function draws from."""
        owner = getattr(value, "__self__", value)
        if _package(value) in (
            "scipy",
            "pandas",
        ):  # by default they draw from NumPy's global generator
            owner = getattr(owner, "random_state", np.random.mtrand._rand)
        makers = (*_GENERATORS, np.random.default_rng, random.SystemRandom)
        if any(value is maker for maker in makers) or isinstance(owner, random.SystemRandom):
            self._makes_a_generator = True
        elif isinstance(owner, _GENERATORS):
            self._generators.append((owner, pickle.dumps(owner)))

    def _lifted(self, value: Any) -> object:
        kind = type(value)
        if _is_library(value):
            self._watch(value)
        if kind is np.ndarray:
            small = value.size < _MOST_OBJECTS and value.dtype == float
            return symbols(value) if small else value.copy().view(Symbols)
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](map(self, value))
        if kind is dict:
            return {key: self(item) for key, item in value.items()}
        if isinstance(value, ModuleType):
            return _Proxy(value, self)
        if kind is functools.partial:
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind is MethodType and not _is_library(value.__func__):
            return MethodType(self(value.__func__), self(value.__self__))
        if callable(value) and isinstance(value, Hashable) and value in _STAND_INS:
            return _STAND_INS[value]
        if isinstance(value, type):
            return value
        from_numpy = callable(value) and _package(value) == "numpy" and hasattr(value, "__name__")
        if kind is np.ufunc or from_numpy:
            return _NumPyFunction(value)
        if hasattr(kind, "py_func") or "py_func" in getattr(value, "__dict__", ()):
            return self(value.py_func)  # the Python function behind one that Numba compiled
        if _is_library(value):
            return value
        return self._function(value) if kind is FunctionType else _Proxy(value, self)

    def _function(self, original: FunctionType) -> FunctionType:
        """A copy of a Python function, with lifted globals, closure and defaults."""
        code = (self._merge and merging(original.__code__)) or original.__code__
        cells = dict(zip(original.__code__.co_freevars, original.__closure__ or (), strict=True))
        closure = tuple(CellType() for _ in code.co_freevars)
        names: dict[str, object] = dict(HELPERS)
        names |= {"__builtins__": self._builtins, "__name__": original.__module__}
        names["__package__"] = original.__globals__.get("__package__")
        copy = FunctionType(code, names, original.__name__, None, closure)
        self._done[id(original)] = original, copy  # it may call itself
        copy.__defaults__ = original.__defaults__ and tuple(map(self, original.__defaults__))
        copy.__kwdefaults__ = self(original.__kwdefaults__)
        for name in {*_names(code)} & original.__globals__.keys():
            names[name] = self(original.__globals__[name])
        for name, cell in zip(code.co_freevars, closure, strict=True):
            with suppress(ValueError):  # not assigned yet
                cell.cell_contents = self(cells[name].cell_contents)
        return copy


def _package(value: object) -> str:
    """The top-level package that defines a function or a class, or else the value's class."""
    module = getattr(value, "__module__", None) if callable(value) else None
    if not module and not isinstance(value, FunctionType):
        module = type(value).__module__
    return (module or "").partition(".")[0]


def _is_library(value: object) -> bool:
    return _package(value) in _LIBRARIES


def _names(code: CodeType) -> Iterator[str]:
    """The global and attribute names in this code and in the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
