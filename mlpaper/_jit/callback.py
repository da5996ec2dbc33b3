"""Python functions that kernels can call, for a user's code that only runs as NumPy."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

_pending = threading.local()


class Callback:
    """`function(*arguments)` at an address. Pointers arrive as integers; see `array_at`.

    An exception cannot pass through a kernel. It is kept, this thread's later calls do nothing,
    and `raise_callback_error` raises it.
    """

    def __init__(self, function: Callable[..., None], *arguments: Any) -> None:
        def guarded(*values: Any) -> None:
            try:
                if not hasattr(_pending, "error"):
                    function(*values)
            except BaseException as error:
                _pending.error = error

        self._pointer = ctypes.CFUNCTYPE(None, *arguments)(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value


def raise_callback_error() -> None:
    if hasattr(_pending, "error"):
        raise vars(_pending).pop("error")


def array_at(address: int, count: int, dtype: Any = np.float64) -> np.ndarray:
    return np.frombuffer(
        (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address), dtype
    )
