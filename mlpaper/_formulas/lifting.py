"""A copy of a user's function in whose world `math`, NumPy, tables and builtins take symbols.

The function itself, and its module, are left as they are.
"""

import bisect
import builtins
import functools
import math
import pickle
import random
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from scipy import special

from . import functions
from .arrays import Symbols, apply_function, apply_ufunc, has_symbols, plain, sort, symbols
from .merging import HELPERS, merging
from .nodes import Node, apply

_LIBRARIES = {*sys.stdlib_module_names, "scipy", "pandas", "xarray", "numba", "matplotlib"}
_LIBRARIES -= {"__main__"}
_DEEPEST = 12
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def _either_way(original: Callable[..., Any], on_symbols: Callable[..., Any]) -> Any:
    return lambda *values: (on_symbols if has_symbols(values) else original)(*values)


def _extreme(original: Callable[..., Any], op: str) -> Callable[..., Any]:
    def extreme(*values: Any, **options: Any) -> Any:
        items = list(values[0]) if len(values) == 1 else values
        if "key" in options or not any(isinstance(item, Node) for item in items):
            return original(items, **options)
        return functools.reduce(_either_way(original, functools.partial(apply, op)), items)

    return extreme


def _sorted(values: Any, **options: Any) -> list[Any]:
    items = list(values)
    if "key" in options or not all(isinstance(item, Node | float | int) for item in items):
        return sorted(items, **options)
    return list(sort(items))[:: -1 if options.get("reverse") else 1]


def _like(kind: type, on_symbols: Callable[..., Any]) -> type:
    """A stand-in for a type that converts symbols, and serves `isinstance` and `dtype=` too."""
    convert = _either_way(kind, on_symbols)
    methods = {
        "__call__": lambda _, *values: convert(*values),
        "__instancecheck__": lambda _, x: (
            (isinstance(x, Node) and kind is not int) or isinstance(x, kind)
        ),
    }
    return type("Like", (type,), methods)(kind.__name__, (), {"dtype": np.dtype(kind)})


def _on_domain(function: Callable[..., Any], inside: Callable[[Any], Any]) -> Callable[..., Any]:
    def checked(x: Any, *base: Any) -> Any:
        functions.require(inside(x))
        return function(x) / function(*base) if base else function(x)

    return checked


_RENAMED = {"pow": np.power, "erf": special.erf, "erfc": special.erfc}
_RENAMED |= {f"a{f}": getattr(np, f"arc{f}") for f in ("sin", "cos", "tan", "sinh", "tanh")}
_MATH: dict[str, Any] = {
    n: getattr(np, n) for n in functions.SCALAR if hasattr(math, n) and hasattr(np, n)
}
del _MATH["remainder"]  # which rounds otherwise than NumPy's
_MATH |= _RENAMED | {
    "sqrt": _on_domain(np.sqrt, lambda x: x >= 0),
    "log": _on_domain(np.log, lambda x: x > 0),
    "fsum": functions.total,
}
_STAND_INS: dict[Any, Any] = {
    **{getattr(math, n): _either_way(getattr(math, n), f) for n, f in _MATH.items()},
    bisect.bisect_left: _either_way(bisect.bisect_left, np.searchsorted),
    bisect.bisect_right: _either_way(bisect.bisect_right, functions.rank),
    max: _extreme(max, "maximum"),
    min: _extreme(min, "minimum"),
    any: lambda items: functools.reduce(functions.either, items, False),
    all: lambda items: functools.reduce(functions.both, items, True),
    sorted: _sorted,
    float: _like(float, lambda x: 1.0 * np.reshape(x, ()).item()),
    np.float64: _like(np.float64, lambda x: 1.0 * x),
    int: _like(int, np.trunc),
    bool: _like(bool, functions.truth),
}


class _NumPy:
    """One of NumPy's functions, whose arrays can then take symbols."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        function, owner = self._function, getattr(self._function, "__self__", None)
        if isinstance(function, np.ufunc):
            return (
                apply_ufunc(function, "__call__", symbols(arguments), options)
                if has_symbols(arguments)
                else symbols(function(*plain(arguments), **options))
            )
        if isinstance(owner, np.ufunc):
            return apply_ufunc(owner, function.__name__, arguments, options)
        if function in (np.array, np.asarray) and has_symbols(arguments[0]):
            return symbols(function(arguments[0], object))
        if function is np.full and has_symbols(arguments):
            return symbols(np.zeros(arguments[0])) + arguments[1]
        if function is np.isscalar:
            return function(*arguments)
        return apply_function(function, arguments, options)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._function, name)
        return _NumPy(found) if callable(found) else found


def _indexable(kind: Any) -> type:
    def entry(self: Any, index: Any) -> Any:
        if isinstance(index, Node) and np.array(self).dtype.kind in "fiub":
            return symbols(np.array(self, float))[index]
        return kind.__getitem__(self, index)

    return type(kind.__name__, (kind,), {"__getitem__": entry})


_SEQUENCES: dict[type, type] = {list: _indexable(list), tuple: _indexable(tuple)}


class _Proxy:
    """A module or an object, whose attributes are lifted when they are read."""

    def __init__(self, target: Any, lift: "Lifter") -> None:
        vars(self).update(_target=target, _lift=lift)

    def __getattr__(self, name: str) -> Any:
        found = getattr(type(self._target), name, None)
        if isinstance(found, property) and isinstance(found.fget, FunctionType):
            return self._lift(found.fget)(self)
        return self._lift(getattr(self._target, name))


for _name in "__call__", "__getitem__", "__iter__", "__len__":
    setattr(_Proxy, _name, lambda self, *a, _name=_name, **k: self.__getattr__(_name)(*a, **k))


class Lifter:
    """With `merge`, functions whose source can be found run both sides of their simple branches."""

    def __init__(self, merge: bool) -> None:
        self._merge, self._depth = merge, 0
        self._done: dict[int, tuple[Any, Any]] = {}
        self._generators: list[tuple[object, bytes]] = []
        self._makes_a_generator = False
        self._builtins = vars(builtins) | {
            f.__name__: _STAND_INS[f] for f in _STAND_INS if f.__module__ == "builtins"
        }
        self._builtins["__import__"] = lambda *a, **k: self(builtins.__import__(*a, **k))

    def __call__(self, value: Any) -> Any:
        if (
            isinstance(value, int | float | str | Node | np.generic | None)
            or self._depth > _DEEPEST
        ):
            return value
        if id(value) not in self._done:
            self._depth += 1
            try:
                self._done[id(value)] = value, self._lifted(value)
            finally:
                self._depth -= 1
        return self._done[id(value)][1]

    def has_drawn(self) -> bool:
        """Whether a generator of random numbers that it has met has moved on since."""
        moved = (pickle.dumps(generator) != before for generator, before in self._generators)
        return self._makes_a_generator or any(moved)

    def _watch(self, value: object) -> None:
        owner = getattr(value, "__self__", value)
        if _package(value) in ("scipy", "pandas"):  # by default they draw from NumPy's own
            owner = getattr(owner, "random_state", np.random.mtrand._rand)
        makers = (*_GENERATORS, np.random.default_rng, random.SystemRandom)
        if any(value is maker for maker in makers) or isinstance(owner, random.SystemRandom):
            self._makes_a_generator = True
        elif isinstance(owner, _GENERATORS):
            self._generators.append((owner, pickle.dumps(owner)))

    def _lifted(self, value: Any) -> Any:
        kind = type(value)
        if _is_library(value):
            self._watch(value)
        if kind is np.ndarray:
            return (
                symbols(value)
                if value.size < 1 << 12 and value.dtype == float
                else value.copy().view(Symbols)
            )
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
        if kind is np.ufunc or (
            callable(value) and _package(value) == "numpy" and hasattr(value, "__name__")
        ):
            return _NumPy(value)
        if hasattr(kind, "py_func") or "py_func" in getattr(value, "__dict__", ()):  # Numba's
            return self(value.py_func)
        if _is_library(value):
            return value
        return self._function(value) if kind is FunctionType else _Proxy(value, self)

    def _function(self, original: FunctionType) -> FunctionType:
        code = (self._merge and merging(original.__code__)) or original.__code__
        cells = dict(zip(original.__code__.co_freevars, original.__closure__ or (), strict=True))
        closure = tuple(CellType() for _ in code.co_freevars)
        names: dict[str, Any] = dict(HELPERS)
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


def _package(value: Any) -> str:
    module = getattr(value, "__module__", None) if callable(value) else None
    return (
        module or type(value).__module__ if not isinstance(value, FunctionType) else module or ""
    ).partition(".")[0]


def _is_library(value: Any) -> bool:
    return _package(value) in _LIBRARIES or _package(value) == "numpy"


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
