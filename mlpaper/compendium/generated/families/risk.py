"""Nested losses: their tails and their risk measures."""

import numpy as np
from scipy.special import ndtri

from ..draws import DAY, Case, Draw, rounded, rounded_finely
from ..truths.books import Holding, Row, book_loss
from ..truths.laws import Law, NoTruth, lognormal, normal, shifted

# The kinds of position that a book may hold in one asset.
_POSITIONS = ("stock", "call", "put", "stock put", "stock call", "call put", "call call put")


def _tail(draw: Draw, loss: str, law: Law) -> Case:
    """The probability that a loss exceeds a threshold, or the expected excess over it."""
    z = draw.uniform(0, 5) if draw.chance(0.6) else draw.uniform(1, 3)
    threshold = rounded_finely(law.point(z), law.point(z) - law.point(z - 1))
    method, kind = draw.pick([("exceeds", "above"), ("excess", "call")])
    if law.value("above", threshold) < 1e-9:
        raise NoTruth("rounding has taken the threshold past the greatest loss")
    return Case(f"{loss}.{method}({threshold})", law.value(kind, threshold), richardson=False)


def _measure(draw: Draw, loss: str, law: Law) -> Case:
    """A loss's value at risk or expected shortfall."""
    level = draw.pick([0.9, 0.95, 0.975, 0.99, 0.99, 0.995, 0.999, 0.9997])
    measure, truth = draw.pick(["value_at_risk", "expected_shortfall"]), law.point(ndtri(level))
    if measure == "expected_shortfall":
        truth += law.value("call", truth) / (1 - level)
    # A book that gains on average may have next to nothing at risk.
    scale = max(abs(truth), truth - law.point(0))
    return Case(f"{loss}, {level}", truth, scale, measure=measure)


def nested(draw: Draw) -> Case:
    """A user's own nested loss, whose conditional mean is normal or lognormal."""
    size = draw.spot()
    if draw.chance(0.5):
        count, noise = draw.pick([1, 1, 3, 8]), rounded(size * draw.log_uniform(0.3, 10))
        loss = f"ml.Nested(lambda z: {size} * z.sum(0), lambda y, z: y + {noise} * z[0], {count})"
        law = normal(0, size * np.sqrt(count))
    else:
        std = draw.log_uniform(0.02, 1)
        noise = draw.log_uniform(0.3 * std, min(10 * std, 1.5))
        inner = f"y * np.exp({noise} * z[0] - {noise}**2 / 2) - {size}"
        loss = f"ml.Nested(lambda z: {size} * np.exp({std} * z[0]), lambda y, z: {inner})"
        law = shifted(lognormal(size * np.exp(std**2 / 2), std), -size)
    return (_tail if draw.chance(0.6) else _measure)(draw, loss, law)


def _holding(draw: Draw, asset: int, worth: float, horizon: float) -> Holding:
    spot, vol, rows = draw.spot(), draw.vol(), []
    for kind in draw.pick(_POSITIONS).split():
        quantity = rounded(draw.pick([-1, 1]) * worth / (spot * vol) * draw.log_uniform(0.3, 3))
        row: Row = {"asset": asset, "kind": kind, "quantity": quantity}
        if kind != "stock":
            longest = min(30, 100 * horizon)
            maturity = horizon if draw.chance(0.15) else draw.log_uniform(horizon, longest)
            std = vol * np.sqrt(maturity)
            # The first asset's options are near the money, so that the book has some risk.
            strike = spot * np.exp(std * (draw.z_score() if asset else draw.uniform(-2, 2)))
            row |= {"strike": rounded_finely(strike, strike * std), "maturity": maturity}
        rows.append(row)
    return Holding(spot, vol, rows)


def _book(draw: Draw) -> tuple[str, Law]:
    horizon, worth = draw.log_uniform(DAY, 1), draw.log_uniform(1, 1e6)
    holdings = [_holding(draw, asset, worth, horizon) for asset in range(draw.pick([1, 2]))]
    rate, drift, rho = draw.rate(), draw.uniform(-0.05, 0.15), draw.uniform(-0.8, 0.8)
    spots, vols = [h.spot for h in holdings], [h.vol for h in holdings]
    assets = f"{spots}, {vols}, {rate}, 0, {rho}"
    if len(holdings) == 1:
        assets = f"{spots[0]}, {vols[0]}, {rate}"
    rows = [row for holding in holdings for row in holding.rows]
    inner = "" if draw.plain else draw.pick(["", "", ", sobol=False", ", antithetic=False"])
    loss = f"ml.Loss(ml.Portfolio(ml.GBM({assets}), {rows}), {horizon}, {drift}{inner})"
    return loss, book_loss(holdings, rho, rate, drift, horizon)


def book_tail(draw: Draw) -> Case:
    return _tail(draw, *_book(draw))


def book_measure(draw: Draw) -> Case:
    return _measure(draw, *_book(draw))
