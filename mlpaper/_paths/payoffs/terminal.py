"""A user's function of the terminal values, which runs as NumPy on whole blocks."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._compiler.formulas.nodes import Value
from ..._compiler.formulas.user_function import UserFunction

Function = Callable[[np.ndarray], ArrayLike]
"""Takes terminal values over (asset, sample), without the first axis if there is one asset."""


class Terminal(UserFunction):
    """The trace of such a function. It gives derivatives, and shows if the function was edited."""

    def __init__(self, function: Any, assets: int, outputs: int, takes_arrays: bool) -> None:
        self._takes_arrays = takes_arrays
        super().__init__("payoff", function, assets, outputs)

    def _call(self, function: Callable[..., object], inputs: np.ndarray) -> list[Value]:
        x = inputs[:, None] if self._takes_arrays else inputs
        return np.asarray(function(x if len(x) > 1 else x[0]), object).ravel().tolist()

    def _described(self, inputs: np.ndarray) -> str:
        return f"x={inputs.squeeze()}"

    def _give_up(self, reason: str) -> None:
        """No warning is due, since samples come from the Python function anyway."""
        self.flat = None


def paying(
    function: Function, factor: float, ends: Callable[[int], np.ndarray], out: np.ndarray
) -> Callable[[int], np.ndarray]:
    """A block function that writes `factor` times the payoffs to `out`.

    `ends` takes a number of samples, and gives their terminal values on each grid.
    """

    def evaluate(samples: int) -> np.ndarray:
        for x, payoffs in zip(ends(samples)[..., :samples], out, strict=True):
            # A NaN is reported with its level, so NumPy's own warning would only be noise.
            with np.errstate(all="ignore"):
                paid = check.real("payoff", function(x if len(x) > 1 else x[0]))
                np.multiply(paid, factor, out=payoffs[:, :samples])
        return out

    return evaluate


def on_arrays(function: Function, typical: np.ndarray) -> Function:
    """`function`, made to take arrays if it was written for one sample at a time.

    `typical` holds a few samples of terminal values, on which the function is tried.
    """
    with np.errstate(all="ignore"), suppress(TypeError, ValueError):
        function(typical.copy())
        if not (_mixes_samples(function, typical[..., :1]) or _shares_a_draw(function, typical)):
            return function
    one_by_one = np.vectorize(function, [object], signature="(d)->()" if typical.ndim > 1 else None)
    return lambda x: check.real("payoff", one_by_one(x.T))


def _shares_a_draw(function: Function, typical: np.ndarray) -> bool:
    """True if the function draws one random number for a whole array, which ties its samples."""
    if not Terminal(function, len(np.atleast_2d(typical)), 1, True).draws:
        return False
    with suppress(TypeError, ValueError, AttributeError, IndexError):
        function(typical[..., 0])  # raises unless the function also accepts a single sample
        return not np.ptp(function(typical[..., :1].repeat(1 << 14, axis=-1)), axis=-1).any()
    return False


def _mixes_samples(function: Function, centre: np.ndarray) -> bool:
    """True if a sample's payoff depends on the others in its array, as with a bare np.min."""
    noise = np.random.default_rng(0).uniform(-1, 1, (*centre.shape[:-1], 64))
    probe = centre + np.where(centre, centre, 1) * np.expm1(noise * np.geomspace(0.02, 2, 64))
    try:
        together = np.asarray(function(probe.copy()))
        alone = np.concatenate([function(one) for one in np.split(probe, 64, axis=-1)], axis=-1)
    except (ArithmeticError, IndexError, TypeError, ValueError):
        return False  # the probe may be outside the domain; a run reports errors on real paths
    if together.shape != alone.shape:
        return False
    together, alone = np.nan_to_num([together + 0j, alone + 0j], posinf=0, neginf=0)
    return not np.allclose(together, alone, atol=1e-8 * np.median(np.abs(alone)))
