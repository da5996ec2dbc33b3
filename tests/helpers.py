"""Independent truths, and a problem whose every level is known."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.special import roots_legendre
from scipy.stats import norm

import mlpaper as ml
from mlpaper._compiler.memory import Scratch
from mlpaper._core.problem import Problem
from mlpaper._random.stream import Stream

ROOT = Path(__file__).parents[1]

# A normal deviate this large has probability 7e-6, so a test passes on nearly any seed.
SIGMAS = 4.5
_LEGENDRE = roots_legendre(1500)


def black_scholes(payoff, spot, vol, rate=0.0, dividend=0.0, maturity=1.0):
    strike, spread = np.asarray(payoff.strike), vol * np.sqrt(maturity)
    forward, discount = spot * np.exp((rate - dividend) * maturity), np.exp(-rate * maturity)
    d2 = np.log(forward / strike) / spread - spread / 2
    if isinstance(payoff, ml.Digital):
        return discount * payoff.cash * norm.cdf(-d2 if payoff.below else d2)
    sign = 1 if isinstance(payoff, ml.Call) else -1
    return (
        discount * sign * (forward * norm.cdf(sign * (d2 + spread)) - strike * norm.cdf(sign * d2))
    )


def heston_call(strike, spot, v0, lengths, kappa, theta, xi, rho):
    """Without rates, by Lewis' formula; each parameter has a value for each of the `lengths`."""
    u, weights = _LEGENDRE
    u, weights = 400 * ((u + 1) / 2) ** 2, 400 * (u + 1) / 2 * weights
    a = b = 0j
    for h, k, level, x, r in reversed([*np.broadcast(lengths, kappa, theta, xi, rho)]):
        beta = k - r * x * (0.5 + 1j * u)
        d = np.sqrt(beta**2 + x**2 * (u**2 + 0.25))
        low, high = (beta - d) / x**2, (beta + d) / x**2
        g = (low - b) / (high - b)
        decayed = g * np.exp(-d * h)
        a = a + k * level * (low * h - 2 / x**2 * np.log((1 - decayed) / (1 - g)))
        b = (low - high * decayed) / (1 - decayed)
    terms = np.exp(1j * u * np.log(spot / strike) + a + b * v0).real / (u**2 + 0.25)
    return spot - np.sqrt(spot * strike) / np.pi * weights @ terms


def assert_agrees(result, truth, slack=0.0):
    allowed = SIGMAS * result.stderr + 2 * np.nan_to_num(result.bias) + slack
    assert np.all(np.abs(result.value - truth) <= allowed), f"{result}\nagainst {truth}"


def double_well(x0=1.0):
    return ml.SDE(x0, lambda t, x: x - x**3, lambda t, x: 0.7)


def block_of_normals(source, dimension, samples, key=(1, 2), block=0, coupled=True):
    """Shape (dimension, samples)."""
    stream = Stream(source, dimension, samples, Scratch(), key, coupled)
    stream.start(block, samples)
    return stream.draw_block()[:, :samples]


@dataclass(frozen=True)
class Ladder(Problem):
    """Level l's difference is `difference(l, z)` for one normal z."""

    difference: object
    refinement = 2
    shape = ()
    first: int = 1

    def size(self, level):
        return self.first * 2**level

    def dimension(self, level):
        return 1

    def cost(self, level, depth):
        return self.size(level)

    def starting_at(self, size):
        return replace(self, first=size)

    def block_function(self, level, stream, scratch, depth):
        def evaluate(samples):
            out = np.zeros((depth, 1, stream.capacity), stream.dtype)
            out[0, 0] = self.difference(level, stream.draw_block()[0])
            return out

        return evaluate
