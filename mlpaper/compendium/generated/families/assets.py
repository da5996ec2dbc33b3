"""Options on several geometric Brownian motions."""

import numpy as np
from scipy.stats import multivariate_normal

from ..draws import NO_SMOOTHING, Case, Draw, payoff, rounded, rounded_finely
from ..truths import lognormals
from ..truths.laws import OPTIONS, lognormal, side_of
from .gbm import SCHEMES, Market


def _similar_assets(
    draw: Draw, m: Market, count: int, rho: float
) -> tuple[str, np.ndarray, np.ndarray]:
    """A model's source, forwards and stds, for assets so like the market's that each matters."""
    gap = min(m.std, 0.5)
    spots = [
        rounded_finely(m.spot * np.exp(gap * draw.uniform(-1, 1)), m.spot * gap)
        for _ in range(count)
    ]
    vols = [draw.log_uniform(max(0.01, m.vol / 1.6), min(1.5, m.vol * 1.6)) for _ in range(count)]
    model = f"ml.GBM({spots}, {vols}, {m.rate}, {m.dividend}, {rho})"
    return model, np.array(spots) * m.forward / m.spot, np.array(vols) * np.sqrt(m.maturity)


def basket(draw: Draw) -> Case:
    if draw.chance(0.25):
        return draw.pick([_geometric_basket, _joint_density])(draw)
    m, count = Market.drawn(draw), draw.pick([2, 2, 3])
    rho = draw.uniform(-0.8 / (count - 1), 0.95)
    model, forwards, stds = _similar_assets(draw, m, count, rho)
    weights = [draw.uniform(0.2, 1) for _ in range(count)]
    if draw.chance(0.4):
        weights = [1, -1] if count == 2 else [1, -0.5, -0.5]
    law, on = lognormals.basket(forwards * weights, stds, rho), f"ml.Basket({weights})"
    return draw.option(model, law, m.maturity, m.rate, schemes=SCHEMES, on=on)


def _geometric_basket(draw: Draw) -> Case:
    m, count, rho = Market.drawn(draw), draw.pick([4, 8, 16]), draw.uniform(0, 0.9)
    model, forwards, stds = _similar_assets(draw, m, count, rho)
    variance = (rho * stds.sum() ** 2 + (1 - rho) * stds @ stds) / count**2
    centre = np.mean(np.log(forwards) - stds**2 / 2)
    law = lognormal(np.exp(centre + variance / 2), np.sqrt(variance))
    strike = draw.strike(law)
    function = f"lambda x: np.maximum(np.abs(x).prod(0) ** {1 / count} - {strike}, 0)"
    problem = f"ml.Paths({model}, {function}, {m.maturity}{draw.scheme(SCHEMES)})"
    return Case(problem, m.discount * law.value("call", strike), transforms=NO_SMOOTHING)


def _joint_density(draw: Draw) -> Case:
    m, rho = Market.drawn(draw), draw.uniform(-0.8, 0.9)
    model, forwards, stds = _similar_assets(draw, m, 2, rho)
    correlation, angle = np.array([[1, rho], [rho, 1]]), draw.uniform(0, np.pi)
    z = draw.z_score() * np.linalg.cholesky(correlation) @ [np.cos(angle), np.sin(angle)]
    point = [rounded_finely(x, x * min(stds)) for x in forwards * np.exp(stds * (z - stds / 2))]
    normals = np.log(point / forwards) / stds + stds / 2
    truth = multivariate_normal(cov=correlation).pdf(normals) / np.prod(stds * point)
    problem = f"ml.Paths({model}, ml.Density({point}), {m.maturity}{draw.scheme(SCHEMES)})"
    return Case(problem, truth, transforms=("smooth",))


def max_min(draw: Draw) -> Case:
    m, side, rho = Market.drawn(draw), draw.pick([-1, 1]), rounded(draw.uniform(0, 0.9), 2)
    model, forwards, stds = _similar_assets(draw, m, draw.pick([2, 2, 3, 5]), rho)
    law = lognormals.extreme(forwards, stds, rho, side)
    on = "ml.Max()" if side > 0 else "ml.Min()"
    return draw.option(model, law, m.maturity, m.rate, schemes=SCHEMES, kinds=OPTIONS, on=on)


def relative_vector(draw: Draw) -> Case:
    """Strikes from the money to far out, each to a relative tolerance, on two unequal assets."""
    m, rho, kind = Market.drawn(draw), draw.uniform(0, 0.8), draw.kind(OPTIONS)
    vols = [rounded(min(m.vol, 1.3 / m.maturity**0.5) * k) for k in (draw.log_uniform(0.1, 1), 1)]
    forwards, stds = np.full(2, m.forward), np.array(vols) * np.sqrt(m.maturity)
    weight = draw.uniform(0.3, 0.95)
    weights = [weight, rounded(1 - weight)]
    law, on = lognormals.basket(forwards * weights, stds, rho), f"ml.Basket({weights})"
    if draw.chance(0.3):
        law, on = lognormals.extreme(forwards, stds, rho, 1), "ml.Max()"
    reach = side_of(kind) * draw.uniform(2, 4.5)
    strikes = [draw.strike(law, z) for z in np.linspace(0, reach, draw.pick([2, 3, 6]))]
    model = f"ml.GBM({[m.spot] * 2}, {vols}, {m.rate}, {m.dividend}, {rho})"
    problem = f"ml.Paths({model}, {payoff(kind, strikes, on)}, {m.maturity})"
    return Case(problem, [m.discount * law.value(kind, k) for k in strikes], relative=True)
