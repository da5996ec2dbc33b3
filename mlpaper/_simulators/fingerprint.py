"""Whether a function may have changed, found without calling it."""

import functools
import hashlib
import io
import itertools
import logging
import secrets
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    NoneType,
)
from typing import Any

import numpy as np

from .outside import is_installed, is_library, may_look_outside

_DEEPEST, _MOST_PARTS = 40, 100_000
_PLAIN = int, float, complex, bool, str, bytes, range, NoneType
_INERT = io.IOBase, logging.Logger, type(threading.Lock()), type(threading.RLock())
_SHARED_GENERATOR = np.random.mtrand._rand  # every SciPy distribution holds it
_SLOT = GetSetDescriptorType, MemberDescriptorType
_BOOKKEEPING = "_abc_impl", "__annotations__", "__dataclass_fields__", "__slotnames__"


def fingerprint(thing: Any) -> str:
    """A digest of the user's code that it can reach, and of the values which that refers to.

    If some of those cannot be read, or may look outside Python, it matches no other.
    """
    digest = hashlib.sha256()
    try:
        for count, part in enumerate(_parts(thing, _DEEPEST, {})):
            if count > _MOST_PARTS:
                raise OverflowError
            digest.update(b"%d:%s" % (len(part), part))
    except Exception:
        return secrets.token_hex(8)
    return digest.hexdigest()[:16]


def _parts(thing: Any, depth: int, seen: dict[int, tuple[int, Any]]) -> Iterator[bytes]:
    """Only exact types take a short cut, since a subclass may hold more."""
    if type(thing) in _PLAIN or isinstance(thing, np.generic | PurePath):
        yield repr(thing).encode()
    elif type(thing) is np.ndarray and not thing.dtype.hasobject:
        yield from (f"{thing.dtype}{thing.shape}".encode(), thing.tobytes())
    elif id(thing) in seen:
        yield b"#%d" % seen[id(thing)][0]
    elif not depth or may_look_outside(thing):
        raise LookupError
    elif not (isinstance(thing, _INERT) or thing is _SHARED_GENERATOR):
        seen[id(thing)] = len(seen), thing
        yield b"[%d]" % len(held := _held(thing))
        for part in held:
            yield from _parts(part, depth - 1, seen)


def _held(thing: Any) -> list[Any]:
    if isinstance(thing, ModuleType):
        contents = {} if is_library(thing.__name__) else vars(thing)
        return [thing.__name__, {name: x for name, x in contents.items() if name[:2] != "__"}]
    if isinstance(thing, FunctionType):
        if not is_installed(thing.__code__.co_filename):
            return _used_by(thing)
        # One that a library made for the user holds the user's values.
        is_made = "<locals>" in thing.__qualname__ or not is_library(thing.__module__)
        return [thing.__qualname__, *([vars(thing), *_enclosed(thing)] if is_made else [])]
    if isinstance(thing, np.ufunc) and thing.__name__.isidentifier():
        return [thing.__name__]
    if isinstance(thing, CodeType):
        return [thing.co_code, *thing.co_names, *thing.co_consts]
    if isinstance(thing, MethodType | BuiltinFunctionType):
        return [getattr(thing, "__func__", thing.__name__), thing.__self__]
    if type(thing) is dict:
        return [*itertools.chain(*thing.items())]
    if type(thing) in (tuple, list):
        return list(thing)
    if type(thing) in (set, frozenset):
        return sorted(thing, key=repr)
    if isinstance(thing, type):
        own = [vars(c) for c in thing.__mro__ if not is_installed(_file_of(c))]
        members = (x for each in own for name, x in each.items() if name not in _BOOKKEEPING)
        return [thing.__qualname__, *(x for x in members if not isinstance(x, _SLOT))]
    if isinstance(thing, property | functools.cached_property):
        return [thing.fget if isinstance(thing, property) else thing.func]
    is_wrapper = is_library(type(thing).__module__) and not isinstance(thing, functools.partial)
    if is_wrapper and hasattr(thing, "__wrapped__"):  # cached, compiled or static
        return [thing.__wrapped__]
    # Whatever pickle would store of it.
    stored = thing.__reduce_ex__(4)
    return [type(thing), *(list(x) if isinstance(x, Iterator) else x for x in stored)]


def _file_of(kind: type) -> str | None:
    """A notebook's classes have none, and are the user's."""
    module = sys.modules.get(kind.__module__)
    return "" if kind.__module__ == "__main__" or not module else getattr(module, "__file__", None)


def _used_by(function: FunctionType) -> list[Any]:
    found = [function.__globals__.get(name) for name in _names(function.__code__)]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, *defaults, vars(function), *found, *_enclosed(function)]


def _enclosed(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
