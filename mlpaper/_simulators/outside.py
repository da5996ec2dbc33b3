"""Whether code may depend on something outside Python's own values: a file, a program, a library.

A false alarm costs a few repeated calls, and a miss may give an old answer, so doubt counts as yes.
"""

import dis
import io
import re
import sys
import sysconfig
from types import CodeType, ModuleType
from typing import Any

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_LIBRARIES = {*sys.stdlib_module_names, "numba", "numpy", "pandas", "scipy", "xarray"}
"""Those that reach outside only under one of these names."""
_READING = re.compile(
    r"_?(read|load|recv|exec|spawn|posix_spawn|open_|ctypes).*|.+[oO]pen|.*(File|Parser)"
    r"|environb?|getenvb?|system|subprocess|socket|urllib|http|xmlrpc|sqlite3|shelve|dbm|connect"
    r"|fromfile|genfromtxt|memmap|mmap|mmread|netcdf_file|listdir|scandir|iterdir|r?glob|linecache"
    r"|copyfile|eval|globals|modules|argv|stdin|input|importlib|__import__|runpy"
)
_WRITING_MODE = re.compile("[wax][bt]?")


def is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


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
    steps = [(step.opname, step.argval) for step in dis.get_instructions(code)]
    words = [(kind, value) for kind, value in steps if isinstance(value, str)]
    opened = sum(value == "open" for _, value in words)
    written = sum(kind == "LOAD_CONST" and bool(_WRITING_MODE.fullmatch(v)) for kind, v in words)
    imports = any(kind == "IMPORT_NAME" and not is_library(value) for kind, value in words)
    return opened > written or imports or any(map(_READING.fullmatch, code.co_names))
