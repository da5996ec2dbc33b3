"""The numbers in a user's function, by which a saved run recognises one that was not traced."""

import dis
import functools
import itertools
from types import CodeType, FunctionType, MethodType

import numpy as np

_MOST_ITEMS = 64


def constants(thing: object, depth: int = 3) -> list[float]:
    """The numbers that a function holds or refers to, which no version of Python changes."""
    if isinstance(thing, int | float | np.integer | np.floating):
        return [float(thing)] if abs(float(thing)) > 0 else []
    held = _held(thing) if depth else []
    return sorted(number for part in held for number in constants(part, depth - 1))


def _held(thing: object) -> list[object]:
    """What a thing refers to. A list or array may be a log, so it counts only as an argument."""
    if isinstance(thing, functools.partial):
        bound = [*thing.args, *thing.keywords.values()]
        arrays = [np.ravel(x)[:_MOST_ITEMS] for x in bound if isinstance(x, np.ndarray)]
        lists = [x[:_MOST_ITEMS] for x in bound if isinstance(x, list)]
        return [thing.func, *bound, *itertools.chain(*arrays, *lists)]
    if isinstance(thing, MethodType):
        return [thing.__func__, *_attributes(thing.__self__)]
    if isinstance(thing, FunctionType):
        numbers, names = _mentioned(thing.__code__)
        named = [thing.__globals__.get(name) for name in names]
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        # Another function's numbers may be a library's, and change with its version.
        found = [x for x in (*named, *cells, *(thing.__defaults__ or ())) if not callable(x)]
        return [*numbers, *found]
    if isinstance(thing, dict):
        return [value for key, value in thing.items() if isinstance(key, str)]
    if callable(thing):
        return _attributes(thing)
    return list(thing[:_MOST_ITEMS]) if isinstance(thing, tuple) else []


@functools.lru_cache(maxsize=256)
def _mentioned(code: CodeType) -> tuple[frozenset[float], frozenset[str]]:
    """The numbers and the names that the code uses, with those of any code within it.

    Unlike `co_consts`, these do not depend on which comprehensions a version of Python inlines.
    """
    numbers, names = set[float](), set(code.co_names)
    for step in dis.get_instructions(code):
        if step.opcode not in dis.hasconst and step.opname != "LOAD_SMALL_INT":
            continue
        if isinstance(value := step.argval, CodeType):
            inner_numbers, inner_names = _mentioned(value)
            numbers, names = numbers | inner_numbers, names | inner_names
        entries = value if isinstance(value, tuple) else [value]
        numbers |= {x for x in entries if type(x) in (int, float)}
    return frozenset(numbers), frozenset(names)


def _attributes(thing: object) -> list[object]:
    return [value for name, value in getattr(thing, "__dict__", {}).items() if name[0] != "_"]
