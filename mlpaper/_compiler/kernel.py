"""Compile kernels on first use, and keep them on disk under names that cannot go stale.

Numba's own cache watches one file only, and two processes that add different signatures to it
can swap each other's machine code. Here a kernel's cache file is named after the whole library's
source, the signature, the processor and Numba's settings, so one name always means the same code.
"""

import functools
import hashlib
import pickle
import re
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import llvmlite
import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.core.serialize import dumps
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])

# Kernels never allocate, so reference counting is switched off.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
# Code that only Python and other Numba functions call needs no wrapper for C.
_NO_C_WRAPPER = {**_OPTIONS, "no_cfunc_wrapper": True}
# Any other setting, such as NUMBA_OPT or one that a later Numba adds, may change the machine code.
_HARMLESS_SETTING = re.compile("^_|THREAD|CACHE|CUDA|COLOR|PROFILER|WARN")


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


_PACKAGE = Path(__file__).parents[1]
_FILES = sorted([*_PACKAGE.glob("*.py"), *_PACKAGE.glob("_*/**/*.py")])
_SOURCE = _digest(numba.__version__, llvmlite.__version__, [path.read_bytes() for path in _FILES])


def cpu_has(feature: str) -> bool:
    """Whether kernels are being compiled for a processor with this LLVM feature."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def inline(function: Function) -> Function:
    """Let kernels call `function`; it is compiled into each of them."""
    return cast(Function, register_jitable(forceinline=True, **_NO_C_WRAPPER)(function))


def subroutine(function: Function) -> Function:
    """Like `inline`, for a function too large to copy to each place that calls it."""
    return cast(Function, register_jitable(**_NO_C_WRAPPER)(function))


class Portable:
    """A base class that pickles without cached properties, which may hold local machine code."""

    def __getstate__(self) -> dict[str, object]:
        cached = functools.cached_property
        return {
            k: v for k, v in vars(self).items() if not isinstance(getattr(type(self), k, 0), cached)
        }


class _Checksummed(CompileResultCacheImpl):
    """Stores kernels as zlib streams, whose checksum keeps damaged machine code from running."""

    def reduce(self, compiled: object) -> bytes:
        return zlib.compress(dumps(super().reduce(compiled)), level=0)

    def rebuild(self, context: object, stored: bytes) -> object:
        return super().rebuild(context, pickle.loads(zlib.decompress(stored)))


class _Cache(FunctionCache):
    """Loads machine code without first importing all that Numba would need to compile it."""

    _impl_class = _Checksummed

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return self._load_overload(signature, context)
        except Exception:  # a file that a crash or a full disk left damaged
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, data: object) -> None:
        try:
            super().save_overload(signature, data)
        except Exception:  # a full disk, or a damaged index that cannot be replaced
            _warn_of_no_cache()


def _cache_for(function: FunctionType) -> _Cache | NullCache:
    try:
        cache = _Cache(function)
    except (RuntimeError, OSError):  # Numba found no folder that it can write to
        _warn_of_no_cache()
        return NullCache()
    _remove_outdated(Path(cache.cache_path))
    return cache


@functools.cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "mlpaper cannot write its compiled kernels to disk, so each process compiles them again. "
        "To keep them, set the environment variable NUMBA_CACHE_DIR to a writable folder before "
        "Python starts.",
        stacklevel=1,
    )


def _settings() -> list[tuple[str, object]]:
    """Numba's settings that may affect machine code, from the environment or its config file."""
    numba.config.reload_config()
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "NUMBA_DISABLE_JIT is set, but mlpaper's kernels are vector code that runs only when "
            "compiled; unset it, or set it to 0, before Python starts"
        )
    found = vars(numba.config).items()
    return sorted((k, v) for k, v in found if k.isupper() and not _HARMLESS_SETTING.search(k))


class Kernel:
    """A function that is compiled for one signature, on first use.

    Python calls it through `run`, without the GIL. Other kernels call it through `address`, so it
    is compiled only once, whatever it is combined with.
    """

    def __init__(self, function: Callable[..., None], *arguments: numba.types.Type) -> None:
        self._function = cast(FunctionType, function)
        self._signature = numba.void(*arguments)

    @functools.cached_property
    def run(self) -> Dispatcher:
        """The compiled function, to call from Python."""
        function = self._renamed("run")
        with global_compiler_lock:
            compiled = numba.njit(nogil=True, **_NO_C_WRAPPER)(function)
            compiled._cache = _cache_for(function)
            compiled.compile(self._signature)
            compiled.disable_compile()
        return compiled

    @functools.cached_property
    def address(self) -> int:
        """The address of the machine code, for `memory.call`."""
        function, signature = self._renamed("callback"), self._signature
        with global_compiler_lock:
            callback: Any = CFunc(function, (signature.args, signature.return_type), {}, _OPTIONS)
            callback._cache = _cache_for(function)
            callback.compile()
        self._callback = callback  # the machine code lives as long as this object
        return int(callback.address)

    def _renamed(self, role: str) -> FunctionType:
        """A copy of the function, named after all that its machine code depends on."""
        original = self._function
        captured = [cell.cell_contents for cell in original.__closure__ or ()]
        variant = _digest(
            role,
            _settings(),
            str(self._signature),
            [f"{c.__module__}.{c.__qualname__}" if callable(c) else c for c in captured],
            cpu_target.target_context.codegen().magic_tuple(),
        )
        copy = FunctionType(original.__code__, original.__globals__, closure=original.__closure__)
        copy.__qualname__ = f"{original.__name__}_{variant}_source_{_SOURCE}"
        return copy


@functools.cache
def _remove_outdated(folder: Path) -> None:
    """Delete the kernels that were compiled from another version of the source."""
    for path in folder.glob("*_source_*.nb[ic]"):
        if _SOURCE not in path.name:
            with suppress(OSError):
                path.unlink()
