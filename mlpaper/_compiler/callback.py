"""Python functions that kernels can call, for a user's code that only runs as NumPy."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .kinds import DType

_pending = threading.local()


class Callback:
    """A Python function that a kernel can call at `address`.

    `argument_types` come from ctypes. Pointers arrive as integers, which `array_at` turns into
    arrays. An exception cannot pass through a kernel, so it is stored for `raise_callback_error`.
    Until then, this thread's callbacks do nothing.
    """

    def __init__(self, function: Callable[..., None], *argument_types: type) -> None:
        def guarded(*values: float) -> None:
            try:
                if not hasattr(_pending, "error"):
                    function(*values)
            except BaseException as error:
                _pending.error = error

        self._pointer = ctypes.CFUNCTYPE(None, *argument_types)(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value or 0


def raise_callback_error() -> None:
    """Raise the exception that a callback has stored in this thread, if there is one."""
    if hasattr(_pending, "error"):
        raise vars(_pending).pop("error")


def array_at(address: int, count: int, dtype: DType = np.float64) -> np.ndarray:
    """A view of `count` numbers at an address."""
    memory: Any = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address)
    return np.frombuffer(memory, dtype)
