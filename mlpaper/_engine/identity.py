"""What a run sampled, so that it is only ever continued on the same thing."""

import dataclasses
import dis
import functools
import itertools
import re
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from .._checks import ADDED
from .._jit.callback import raise_callback_error
from .._jit.memory import Scratch
from .._jit.simd import WIDTH
from .._problems.portfolio import Portfolio
from .._problems.simulator import Simulator
from .._random.exact import EXACT
from .._random.sobol import SCRAMBLES
from .._random.stream import Stream
from .tasks import Job

_MOST_ITEMS, _MOST_SHOWN = 64, 600
_SMALL = 1e-6  # a number below this would lose digits to the rounding that hides noise around zero
_SMALL_DIGITS, _HELD, _HELD_AS_RELEASED = map(
    re.compile, (r"<[-+.e\d]+>", r"function\{(.*?)\}", r"function\[(.*?)\]")
)
_last_book: list[tuple[Any, Any, str]] = [(None, None, "")]


class Identity(NamedTuple):
    """`probe` holds outputs on fixed normals: they tell apart functions that look alike.

    `traces` has a digest of each traced function, which shows edits where no probe goes.
    """

    description: str
    probe: np.ndarray
    traces: tuple[str, ...] = ()

    @classmethod
    def of(cls, job: Job, level: int) -> "Identity":
        problem, probe = job.problem, np.zeros(1)
        if problem.takes_normals:
            scratch = Scratch()
            stream = Stream(EXACT, problem.dimension(level), WIDTH, scratch, lanes=WIDTH)
            stream.identifies = True
            evaluate = problem.block_function(level, stream, scratch, level + 1)
            stream.start(0, WIDTH)
            probe = evaluate(WIDTH).ravel().copy()
            raise_callback_error()
        return cls(describe(job, level), probe, tuple(f.digest or "" for f in problem.functions))

    def describes(self, job: Job, level: int) -> bool:
        return same_description(self.description, describe(job, level))

    def matches(self, other: "Identity") -> bool:
        """Whether `other`, which was saved, is the same up to another processor's rounding."""
        alike = same_description(other.description, self.description)
        if not alike or self.probe.shape != other.probe.shape:
            return False
        for ours, theirs in zip(self.traces, other.traces, strict=False):
            if ours != theirs and ours.partition(":")[0] == theirs.partition(":")[0]:
                return False
        scale = np.nanmax(np.abs(self.probe), initial=0)
        return np.allclose(self.probe, other.probe, rtol=0, atol=1e-7 * scale, equal_nan=True)

    def beside(self, other: "Identity") -> list[str]:
        """Both descriptions; of long ones, the part where they first differ."""
        texts = [self.description, other.description]
        same = itertools.takewhile(lambda pair: pair[0] == pair[1], zip(*texts, strict=False))
        start = len(list(same)) - _MOST_SHOWN // 2
        if max(map(len, texts)) <= _MOST_SHOWN or start < 0:
            start = 0
        end = start + _MOST_SHOWN
        return ["…" * (start > 0) + text[start:end] + "…" * (len(text) > end) for text in texts]


def same_description(saved: str, ours: str) -> bool:
    """Release 6083150 listed only some of a function's numbers, and which depended on Python."""
    if saved == ours or _HELD.search(saved) or _SMALL_DIGITS.search(saved):
        return saved == ours
    ours = _SMALL_DIGITS.sub("", ours)
    lists = zip(_HELD_AS_RELEASED.findall(saved), _HELD.findall(ours), strict=False)
    return _HELD_AS_RELEASED.sub("", saved) == _HELD.sub("", ours) and all(
        {*then.split(", ")} <= {*now.split(", "), "", "1"}  # it counted a constant True
        for then, now in lists
    )


def describe(job: Job, level: int) -> str:
    points = "Sobol' points" if job.quasi else job.normals or "exact normals"
    if job.quasi and job.scrambles != SCRAMBLES:
        points = f"{points} in {job.scrambles} scrambles"
    return f"{_describe(job.problem)} on {points}, {'multi' if level else 'single-'}level"


def _describe(thing: Any) -> str:
    if isinstance(thing, float):
        return f"{round(thing, 12):.10g}" + (f"<{thing:.10g}>" if 0 < abs(thing) < _SMALL else "")
    if isinstance(thing, Simulator):
        return "Simulator"  # its record says the rest
    if isinstance(thing, Portfolio):
        return _describe_book(thing.model, thing.positions)
    if dataclasses.is_dataclass(thing):
        shown = (field for field in dataclasses.fields(thing) if field.repr)
        names = (
            f.name
            for f in shown
            if not (f.metadata == ADDED and getattr(thing, f.name) == f.default)
        )
        texts = {name: _describe(getattr(thing, name)) for name in names}
        if "direction" in texts:  # it is computed, so its smallest entries are noise
            texts["direction"] = _SMALL_DIGITS.sub("", texts["direction"])
        fields = ", ".join(f"{name}={text}" for name, text in texts.items())
        return f"{type(thing).__name__}({fields})"
    if isinstance(thing, tuple | list):
        return f"[{', '.join(map(_describe, thing))}]"
    if callable(thing):
        return f"function{{{', '.join(map(_describe, _constants(thing)))}}}"
    return repr(thing)


def _describe_book(model: Any, positions: Any) -> str:
    """The last is remembered, since a large book is slow to describe for each of many runs."""
    known = _last_book[0]
    if known[0] is not model or known[1] is not positions:
        terms = [
            (p.asset, p.side, p.strike, p.maturity, p.units, *[p.vol] * bool(p.vol))
            for p in positions
        ]
        _last_book[0] = known = model, positions, _describe((model, terms))
    return known[2]


def _constants(thing: Any, depth: int = 3) -> list[float]:
    """The numbers that a function holds or refers to. Its code differs between Python versions."""
    if isinstance(thing, int | float | np.integer | np.floating):
        return [float(thing)] if abs(float(thing)) > 0 else []
    held = _held(thing) if depth else []
    return sorted(number for part in held for number in _constants(part, depth - 1))


def _held(thing: Any) -> list[Any]:
    """Lists and arrays may be logs or work space, so they count only as bound arguments."""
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
    """The numbers that its instructions use, and its names, with those of the code within it.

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


def _attributes(thing: Any) -> list[Any]:
    return [value for name, value in getattr(thing, "__dict__", {}).items() if name[0] != "_"]
