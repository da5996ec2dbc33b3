"""Stochastic and local volatility, and sensitivities."""

import numpy as np

from ..draws import NO_SMOOTHING, Case, Draw, payoff, rounded, rounded_finely
from ..truths import diffusions, laws
from ..truths.heston import Variance
from ..truths.heston import heston as heston_law
from ..truths.laws import KINDS, OPTIONS, Law, lognormal, phi
from .gbm import SCHEMES, Market

_HESTON_SCHEMES = ("full_truncation", "partial_truncation", "reflection", "abr", "qe", "qe")
# Volatilities σ(t), each with the integral of σ² from 0 to t. There are few, since each compiles.
_TERM_STRUCTURES = {
    "0.05 + 0.04 * t": lambda t: ((0.05 + 0.04 * t) ** 3 - 0.05**3) / 0.12,
    "np.sqrt(0.04 + np.exp(-12 * t))": lambda t: 0.04 * t - np.expm1(-12 * t) / 12,
    "0.15 if t < 0.4 else 0.35": lambda t: 0.15**2 * min(t, 0.4) + 0.35**2 * max(t - 0.4, 0),
}


def _heston(draw: Draw, m: Market, feller: float) -> tuple[str, Law, bool]:
    """A model whose 2κθ/ξ² is about `feller`: its source, law, and whether E[S²] is infinite."""
    theta, kappa = rounded(m.vol**2), draw.log_uniform(0.2, 10)
    xi = rounded(min(np.sqrt(2 * kappa * theta / feller), 2))
    if feller < 1:
        kappa = min(kappa, rounded(feller * xi**2 / (2 * theta)))
    rho = draw.uniform(-0.95, 0) if draw.chance(0.75) else draw.uniform(0, 0.8)
    variance = Variance(draw.log_uniform(theta / 3, min(3 * theta, 2.25)), kappa, theta, xi, rho)
    model = f"ml.Heston{(m.spot, *variance, m.rate, m.dividend)}"
    heavy_tail = bool(variance.explosion(2) <= m.maturity)
    return model, heston_law(m.forward, variance, m.maturity), heavy_tail


def _heston_option(draw: Draw, feller: float) -> Case:
    m = Market.drawn(draw)
    if draw.chance(0.25):  # else few would be long and volatile enough for a moment to explode
        m = m._replace(vol=draw.log_uniform(0.15, 0.6), maturity=draw.log_uniform(2, 30))
    model, law, heavy = _heston(draw, m, feller)
    return draw.option(model, law, m.maturity, m.rate, schemes=_HESTON_SCHEMES, heavy_tail=heavy)


def heston(draw: Draw) -> Case:
    return _heston_option(draw, draw.log_uniform(1.02, 10))


def heston_no_feller(draw: Draw) -> Case:
    return _heston_option(draw, draw.log_uniform(0.04, 0.98))


def local_vol(draw: Draw) -> Case:
    m, shape = Market.drawn(draw), draw.pick(["cev", "displaced", "time", "two values"])
    spot, dividend = m.spot, m.dividend
    if shape == "cev":
        scale, beta = draw.pick([(0.05, 0.5), (2, 0.5), (1, 0.75)])
        spot = rounded((scale / draw.log_uniform(0.03, 1.5)) ** (1 / (1 - beta)))
        vol = f"{scale} / np.sqrt({'np.abs(x)' if beta == 0.5 else 'np.sqrt(np.abs(x))'})"
        law = laws.cev(spot, scale, beta, m.rate - dividend, m.maturity)
    elif shape == "displaced":
        scale, shift = draw.pick([(0.15, 0.02), (0.3, 50)])
        spot, dividend = draw.log_uniform(shift / 4, 20 * shift), m.rate
        vol = f"{scale} * (1 + {shift} / x)"
        law = laws.shifted(lognormal(spot + shift, scale * np.sqrt(m.maturity)), -shift)
    elif shape == "time":
        vol = draw.pick(list(_TERM_STRUCTURES))
        law = lognormal(m.forward, np.sqrt(_TERM_STRUCTURES[vol](m.maturity)))
    else:
        below, above = draw.pick([(0.35, 0.2), (0.1, 0.25)])
        std, dividend = 0.2 * np.sqrt(m.maturity), m.rate
        spot = rounded_finely(90 * np.exp(std * draw.uniform(-2, 2)), 90 * std)
        vol = f"{below} if x < 90 else {above}"
        law = diffusions.two_valued(spot, 90, below, above, m.maturity)
    model = f"ml.LocalVol({spot}, lambda t, x: {vol}, {m.rate}, {dividend})"
    kinds = KINDS if shape in ("displaced", "time") else OPTIONS
    return draw.option(model, law, m.maturity, m.rate, kinds=kinds)


def greeks(draw: Draw) -> Case:
    """Greeks of options under GBM or Heston's model.

    Prices in both models scale with the spot, so derivatives in the spot follow from those in the
    strike, which the law gives. The keys of `known` are the source of `sensitivity`'s arguments.
    """
    m, stochastic = Market.drawn(draw), draw.chance(0.25)
    model, law, heavy = m.model, m.law, False
    if stochastic:
        model, law, heavy = _heston(draw, m, draw.log_uniform(0.3, 5))
    kind, strike = draw.kind(OPTIONS), draw.strike(law)
    side, digital, scale = laws.side_of(kind), kind in ("above", "below"), None
    chance = law.value(laws.tail_of(side), strike)
    slope = strike * law.value("density", strike) / m.spot
    if digital:
        known = {"'spot'": side * slope}
    else:
        delta = (law.value(kind, strike) + side * strike * chance) / m.spot
        known = {"'spot'": delta, "'spot', 2": strike * slope / m.spot}
    d1 = np.log(m.forward / strike) / m.std + m.std / 2
    if not stochastic:
        if digital:
            known["'spot', 2"] = -side * d1 * phi(d1 - m.std) / (m.spot * m.std) ** 2
        else:
            known["'rate'"] = side * m.maturity * strike * chance
        known["'vol'"] = known["'spot', 2"] * m.vol * m.maturity * m.spot**2
    which = draw.pick(list(known))
    truth = m.discount * known[which]
    if digital and which != "'spot'":
        scale = abs(truth) * max(1, 1 / abs(d1))  # these change sign with d1
    scheme = draw.scheme(_HESTON_SCHEMES if stochastic else SCHEMES)
    return Case(
        f"ml.sensitivity(ml.Paths({model}, {payoff(kind, strike)}, {m.maturity}{scheme}), {which})",
        truth,
        scale,
        finite_variance=not (heavy and kind == "call" and which == "'spot'"),
        transforms=NO_SMOOTHING,
        one_step="exact" in scheme,
    )
