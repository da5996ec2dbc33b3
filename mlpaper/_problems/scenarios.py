"""The prices that a book's loss depends on: at the horizon, and wherever an option ends sooner."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._models.assets import cholesky
from .._models.gbm import GBM


class _Date(NamedTuple):
    """The points on one date: `pull` times their `parents`, plus a fresh normal each."""

    points: slice
    parents: np.ndarray
    pull: float
    spreads: np.ndarray
    loadings: np.ndarray


class Scenarios:
    """A point is an asset on a date, and has one outer normal. The horizon's come first.

    Earlier dates follow by a Brownian bridge, the latest first. Each has the assets with an
    expiry then or before. Ranked by their first expiry, those are always the leading ones, so one
    Cholesky factor serves all dates.
    """

    def __init__(
        self, model: GBM, horizon: float, drift: Any, expiries: Iterable[tuple[int, float]]
    ) -> None:
        count, vol, early = model.assets, model.each("vol"), sorted(expiries, key=lambda x: x[::-1])
        growth = np.array(drift) - (model.each("dividend") + vol**2 / 2)
        first = dict(reversed(early))
        ranked = np.array(list(dict.fromkeys(asset for asset, _ in early)), int)
        self._rank = {asset: rank for rank, asset in enumerate(ranked.tolist())}
        own = model.loadings[ranked]
        self._bridging = cholesky(own @ own.T) if early else np.zeros((0, 0))
        whole = slice(0, count)
        self._dates = [
            _Date(whole, np.zeros(count, int), 0, vol * math.sqrt(horizon), model.loadings)
        ]
        medians = [model.each("spot") * np.exp(growth * horizon)]
        self._starts, parents, later = {}, ranked, horizon
        for time in sorted({time for _, time in early}, reverse=True):
            size, start = sum(t <= time for t in first.values()), self.count
            assets, points = ranked[:size], slice(start, start + size)
            spreads = vol[assets] * math.sqrt(time * (later - time) / later)
            loadings = self._bridging[:size, :size]
            self._dates.append(_Date(points, parents[:size], time / later, spreads, loadings))
            medians.append(model.each("spot")[assets] * np.exp(growth[assets] * time))
            self._starts[time], parents, later = start, np.arange(start, start + size), time
        self.medians = np.concatenate(medians)

    @property
    def count(self) -> int:
        return self._dates[-1].points.stop

    @property
    def cost(self) -> float:
        return sum(len(d.spreads) * (4 + 0.02 * len(d.spreads)) for d in self._dates)

    def point(self, asset: int, expiry: float) -> int:
        return self._starts[expiry] + self._rank[asset]

    def at_horizon(self, outer: np.ndarray) -> np.ndarray:
        points, _, _, spreads, loadings = self._dates[0]
        own = outer[points] if len(outer) == self.count else outer
        return self.medians[points, None] * np.exp(spreads[:, None] * (loadings @ own))

    def prices(self, outer: np.ndarray) -> np.ndarray:
        return self.medians[:, None] * np.exp(self.logs(outer))

    def logs(self, outer: np.ndarray) -> np.ndarray:
        """log(price/median), of shape (points, samples). Normals that `outer` lacks are zero."""
        horizon, *earlier = self._dates
        logs = np.empty((self.count, outer.shape[1]))
        logs[horizon.points] = horizon.spreads[:, None] * (horizon.loadings @ outer[horizon.points])
        for date in earlier:
            logs[date.points] = date.pull * logs[date.parents]
            if len(own := outer[date.points]):
                logs[date.points] += date.spreads[:, None] * (date.loadings @ own)
        return logs

    def tables(self, stock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and loadings, as `book_kernels` describes them."""
        rows, held = [], np.pad(stock, (0, self.count - len(stock)))
        for date in self._dates:
            ranks = np.arange(len(date.spreads))
            earlier = date.points.start > 0
            offsets = (
                len(stock) ** 2 + ranks * len(self._bridging) if earlier else ranks * len(stock)
            )
            columns = self.medians[date.points], date.spreads, held[date.points], offsets
            columns += date.points.start, date.parents, date.pull  # type: ignore[assignment]
            rows.append(np.column_stack(np.broadcast_arrays(*columns)))
        loadings = np.append(self._dates[0].loadings, self._bridging)
        return np.ascontiguousarray(np.concatenate(rows)), loadings
