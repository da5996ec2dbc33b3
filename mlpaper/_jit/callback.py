"""Python functions that kernels can call, for a user's code that only runs as NumPy."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np


class Callback:
    """`function(*arguments)` at an address. Pointers arrive as integers; see `doubles_at`.

    An exception cannot pass through a kernel. It is kept, later calls do nothing, and `check`
    raises it.
    """

    def __init__(self, function: Callable[..., None], *arguments: Any) -> None:
        self._error: BaseException | None = None

        def guarded(*values: Any) -> None:
            try:
                if self._error is None:
                    function(*values)
            except BaseException as error:
                self._error = error

        self._pointer = ctypes.CFUNCTYPE(None, *arguments)(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def check(self) -> None:
        if self._error is not None:
            raise self._error


def doubles_at(address: int, count: int) -> np.ndarray:
    return np.frombuffer((ctypes.c_double * count).from_address(address))
