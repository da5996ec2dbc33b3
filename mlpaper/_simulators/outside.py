"""Whether code may depend on something outside Python's own values: a file, a program, a library.

A false alarm costs a few repeated calls, and a miss may give an old answer, so doubt counts as yes.
"""

import dis
import io
import itertools
import re
import sys
import sysconfig
from collections import Counter
from types import CodeType, ModuleType
from typing import Any

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_COMPUTING = "numba", "numpy", "pandas", "scipy", "xarray"
_READING = re.compile(
    r"_?(read|load|recv|exec|spawn|posix_spawn|open_|ctypes).*|.+[oO]pen|.*(File|Parser)"
    r"|environb?|getenvb?|system|subprocess|socket|urllib|http|xmlrpc|sqlite3|shelve|dbm|connect"
    r"|fromfile|genfromtxt|memmap|mmap|mmread|netcdf_file|listdir|scandir|iterdir|r?glob|linecache"
    r"|copyfile|eval|globals|modules|argv|stdin|input|importlib|__import__|runpy"
)
_WRITING_MODE = re.compile("[wax][bt]?")
_AFTER_AN_ARGUMENT = "CALL", "PRECALL", "KW_NAMES", "LOAD_CONST"


def is_library(module: str | None) -> bool:
    """Whether it is one that reaches outside only under the names in `_READING`."""
    package = (module or "").partition(".")[0]
    if package not in sys.stdlib_module_names:
        return package in _COMPUTING
    # A user's own module can have the name of one of Python's.
    return is_installed(getattr(sys.modules.get(package), "__file__", None))


def is_installed(path: str | None) -> bool:
    return path is None or path.startswith((*_INSTALLED, "<frozen"))


def may_look_outside(thing: Any) -> bool:
    """By itself, whatever the things that it refers to do."""
    if isinstance(thing, CodeType):
        return _code_looks_outside(thing)
    if isinstance(thing, io.IOBase):
        return not thing.closed and thing.readable()
    module = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", "")
    if is_library(module):
        is_named = isinstance(thing, ModuleType) or (
            callable(thing) and not isinstance(thing, type)
        )
        names = [*module.split("."), str(getattr(thing, "__name__", "")) * is_named]
        return any(map(_READING.fullmatch, names))
    file = getattr(sys.modules.get(module), "__file__", None)
    return file is not None and (is_installed(file) or not file.endswith(".py"))


def _code_looks_outside(code: CodeType) -> bool:
    """A log may be written. What the code imports for itself may not be in this process."""
    steps = list(dis.get_instructions(code))
    opened = Counter(_line(step) for step in steps if step.argval == "open")
    written = Counter(
        _line(step)
        for step, following in itertools.pairwise(steps)
        if step.opname == "LOAD_CONST"
        and _WRITING_MODE.fullmatch(str(step.argval))
        and following.opname.startswith(_AFTER_AN_ARGUMENT)
    )
    imports = any(step.opname == "IMPORT_NAME" and not is_library(step.argval) for step in steps)
    return bool(opened - written) or imports or any(map(_READING.fullmatch, code.co_names))


def _line(step: dis.Instruction) -> int | None:
    return step.positions.lineno if step.positions else None
