"""A user's `f(t, x)` as a kernel on rows of samples, by the fastest way that it allows."""

import ctypes
import functools
import math
import pickle
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numba import cloudpickle, float64
from numba.core.compiler_lock import global_compiler_lock

from .. import _labels as labels
from .callback import Callback, array_at, raise_callback_error
from .compiler import Kernel
from .memory import DOUBLES, INT, pointer_to
from .simd import WIDTH
from .tracing import NAMES, trace

_ROWS: list[Any] = [ctypes.c_int64, ctypes.c_double, *[ctypes.c_int64] * 3]


def row_kernel(function: Callable[..., None], dtype: Any, ours: bool = True) -> Kernel:
    """`function(p, t, x, out, lanes)` reads rows of x and writes rows of out."""
    return Kernel(function, DOUBLES, float64, pointer_to(dtype), pointer_to(dtype), INT, ours=ours)


class UserFunction:
    """It is traced into vector code if it can be, else compiled by Numba, else run as NumPy.

    The variables that it refers to are frozen at their present values.

    Attributes
    ----------
    shape
        Of its value at `typical`, a state.
    """

    def __init__(self, name: str, function: Any, typical: Any, names: Any = None) -> None:
        state = np.array(typical, float)
        try:
            returned = function(0.0, state.copy() if state.ndim else float(state))
            value = np.array(returned, float)
        except Exception as error:
            raise ValueError(
                f"{name}={function!r} fails at t=0, x={typical} ({error!r}); pass a function of "
                "(t, x) that returns numbers"
            ) from error
        if not np.isfinite(value).all():
            raise ValueError(f"{name} gives {value} at t=0, x={typical}; it must be finite there")
        labels.check_function(name, function, names, returned)
        self.shape, self._state, self._size = value.shape, state.shape, value.size
        self._source = self._frozen = self._function = None
        try:
            self._source = trace(function, state.shape)
            return
        except Exception:
            self._function = function = getattr(function, "py_func", function)
        try:
            self._frozen = cloudpickle.dumps(function)
            self.address(np.float64)
        except Exception as error:
            self._frozen, reason = None, " ".join(str(error).split("\n")[:2])
            warnings.warn(
                f"{name} cannot be compiled, so it runs as NumPy, several times slower: {reason}",
                stacklevel=4,
            )

    @property
    def work(self) -> float:
        """Declared, for one sample."""
        if self._source:
            return sum(self._source.count(text) * cost for text, cost in _WORK.items())
        return (3.0 if self._frozen and not self._state else 20.0) * self._size**0.5

    @property
    def traced(self) -> bool:
        return self._source is not None

    @property
    def regular(self) -> bool:
        """Whether it is known to have no jump and no infinite slope."""
        return bool(self._source and not re.search(r"sqrt\(|log\(| / v", self._source))

    @property
    def autonomous(self) -> bool:
        """Whether it is known not to depend on the time, which is a trace's first symbol."""
        return bool(self._source and len(re.findall(r"\bv0\b", self._source)) == 1)

    def along(self, times: np.ndarray, state: np.ndarray) -> np.ndarray:
        """The values in one state, over (time, value); NaN and infinity are taken for zero."""
        x, out = np.repeat(state[:, None], WIDTH, 1), np.zeros((len(times), self._size, WIDTH))
        kernel = ctypes.CFUNCTYPE(None, *_ROWS)(self.address(np.float64))
        places = out.ctypes.data + out.strides[0] * np.arange(1 if self.autonomous else len(times))
        source = x.ctypes.data
        for t, place in zip(times.tolist(), places.tolist(), strict=False):
            kernel(0, t, source, place, WIDTH)
        with suppress(Exception):
            raise_callback_error()
        values = out[[0] * len(times), :, 0] if self.autonomous else out[:, :, 0]
        return np.nan_to_num(values, posinf=0, neginf=0)

    def tried(self, t: float, states: np.ndarray) -> np.ndarray:
        """The values, shape (*shape, samples), at states of shape (components, samples).

        They are NaN if the function raises, since these states are of our choosing.
        """
        count = states.shape[1]
        x = np.empty((len(states), count + -count % WIDTH))
        x[:, :count], x[:, count:] = states, states[:, -1:]
        out = np.full((*self.shape, x.shape[1]), np.nan)
        kernel = ctypes.CFUNCTYPE(None, *_ROWS)(self.address(np.float64))
        kernel(0, t, x.ctypes.data, out.ctypes.data, x.shape[1])
        with suppress(Exception):
            raise_callback_error()
        return out[..., :count]

    def address(self, dtype: Any) -> int:
        if self._source:
            return _traced(self._source, dtype).address
        if self._frozen:
            return _compiled(self._frozen, self._state, self._size, dtype).address
        # Two threads that both missed the cache would free one's callback while it is in use.
        with global_compiler_lock:
            return int(_in_numpy(self._function, self._state, self.shape, dtype).address or 0)


_WORK = {"\n": 0.01, "store": 0.03, "sqrt": 0.3, " / ": 0.15, "exp(": 0.4, "log(": 0.5}


@functools.cache
def _traced(source: str, dtype: Any) -> Kernel:
    names = dict(NAMES, __name__=__name__)
    exec(source, names)
    return row_kernel(names["rows"], dtype, ours=False)  # type: ignore[arg-type]


@functools.cache
def _compiled(frozen: bytes, state: tuple[int, ...], size: int, dtype: Any) -> Kernel:
    # Scouts take the function far from the states that it was written for.
    function = numba.njit(pickle.loads(frozen), error_model="numpy", boundscheck=True)
    inputs = math.prod(state)

    def scalar(p: Any, t: float, x: Any, out: Any, lanes: int) -> None:
        for i in range(lanes):
            try:
                out[i] = function(t, np.float64(x[i]))
            except Exception:
                out[i] = np.nan

    def vector(p: Any, t: float, x: Any, out: Any, lanes: int) -> None:
        point = np.empty(inputs)
        for i in range(lanes):
            for row in range(inputs):
                point[row] = x[row * lanes + i]
            try:
                values = np.asarray(function(t, point)).ravel()
                for row in range(size):
                    out[row * lanes + i] = values[row]
            except Exception:
                for row in range(size):
                    out[row * lanes + i] = np.nan

    return row_kernel(vector if state else scalar, dtype, ours=False)


@functools.cache
def _in_numpy(
    function: Any, state: tuple[int, ...], shape: tuple[int, ...], dtype: Any
) -> Callback:
    def one_by_one(t: float, x: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.array([function(t, point) for point in x.T], float), 0, -1)

    def together(t: float, x: np.ndarray) -> np.ndarray:
        def spread(value: Any, depth: int) -> Any:
            if depth == 0:
                return np.broadcast_to(value, x.shape[-1:])
            return [spread(item, depth - 1) for item in value]

        return np.array(spread(function(t, x), len(shape)), float)

    chosen: list[Callable[[float, np.ndarray], np.ndarray]] = []

    def rows(_: int, t: float, x_at: int, out_at: int, lanes: int) -> None:
        x = array_at(x_at, math.prod(state) * lanes, dtype).reshape(*state, lanes).astype(float)
        with np.errstate(all="ignore"):
            # Whole rows are trusted only once they have agreed with single samples that differ.
            values = (chosen[0] if chosen else one_by_one)(t, x.copy())
            if not chosen and np.ptp(x, axis=-1).all():
                try:
                    agree = np.allclose(together(t, x), values, rtol=1e-9, atol=0, equal_nan=True)
                except Exception:
                    agree = False
                chosen.append(together if agree else one_by_one)
        array_at(out_at, values.size, dtype)[:] = values.ravel()

    return Callback(rows, *_ROWS)
