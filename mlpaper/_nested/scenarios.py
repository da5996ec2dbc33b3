"""The prices that a book's loss depends on: at the horizon, and wherever an option ends sooner."""

import bisect
import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._paths.models.assets import cholesky
from .._paths.models.gbm import GBM

Point = tuple[int, float]
"""An asset and a time."""
_MOST_TOGETHER = 1024  # points that are drawn at once; their Cholesky factor takes 8 MB


class _Stage(NamedTuple):
    """Points that are drawn together.

    Their log(price/median) is `pull` times that of their `parents`, plus `spreads` times the
    product of `loadings` with their own normals.
    """

    points: slice
    parents: np.ndarray
    pull: np.ndarray | float
    spreads: np.ndarray
    loadings: np.ndarray


class Scenarios:
    """A point is an asset on a date, and has one outer normal. The points at the horizon are first.

    The prices at earlier expiries follow by a Brownian bridge, all at once or date by date,
    whichever is less work.
    """

    def __init__(self, model: GBM, horizon: float, drift: ArrayLike, ends: Iterable[Point]) -> None:
        count, early = model.assets, sorted(ends, key=lambda point: point[::-1])
        self._model, self._horizon, self._bridging = model, horizon, np.zeros((0, 0))
        spreads = model.each("vol") * math.sqrt(horizon)
        self._stages = [_Stage(slice(0, count), np.zeros(count, int), 0, spreads, model.loadings)]
        points = [(asset, horizon) for asset in range(count)]
        if early:
            firsts = sorted(dict(reversed(early)).values())  # each asset's first expiry
            sizes = {time: bisect.bisect_right(firsts, time) for _, time in early}
            work_by_date = sum(map(_work, sizes.values()))
            together = len(early) <= _MOST_TOGETHER and _work(len(early)) < work_by_date
            points += self._all_at_once(early) if together else self._date_by_date(early, sizes)
        self._places = {point: place for place, point in enumerate(points)}
        assets, times = map(np.array, zip(*points, strict=True))
        growth = np.array(drift) - (model.each("dividend") + model.each("vol") ** 2 / 2)
        self.medians = model.each("spot")[assets] * np.exp(growth[assets] * times)

    def _all_at_once(self, early: list[Point]) -> list[Point]:
        assets, times = map(np.array, zip(*early, strict=True))
        shares, own = times / self._horizon, self._model.loadings[assets]
        bridge = np.minimum.outer(shares, shares) - np.outer(shares, shares)
        self._bridging = _factor(own @ own.T * bridge)
        self._add(assets, shares, self._stages[0].spreads[assets])
        return early

    def _date_by_date(self, early: list[Point], sizes: dict[float, int]) -> list[Point]:
        """Add a stage for each date, the latest first, with the assets that have expired by then.

        If assets are ranked by their first expiry, these are always the leading ones. So one
        Cholesky factor serves all dates.
        """
        ranked = np.array(list(dict.fromkeys(asset for asset, _ in early)))
        own, vols = self._model.loadings[ranked], self._model.each("vol")[ranked]
        self._bridging = _factor(own @ own.T)
        points, parents, later = [], ranked, self._horizon
        for time, size in reversed(sizes.items()):
            start, spread = self.count, math.sqrt(time * (later - time) / later)
            self._add(parents[:size], time / later, spread * vols[:size])
            points += [(asset, time) for asset in ranked[:size].tolist()]
            parents, later = np.arange(start, start + size), time
        return points

    def _add(self, parents: np.ndarray, pull: np.ndarray | float, spreads: np.ndarray) -> None:
        size = len(parents)
        points = slice(self.count, self.count + size)
        self._stages.append(_Stage(points, parents, pull, spreads, self._bridging[:size, :size]))

    @property
    def count(self) -> int:
        return self._stages[-1].points.stop

    @property
    def cost(self) -> float:
        return sum(_work(len(stage.spreads)) for stage in self._stages)

    def point(self, asset: int, expiry: float) -> int:
        return self._places[asset, expiry]

    def at_horizon(self, outer: np.ndarray) -> np.ndarray:
        points, _, _, spreads, loadings = self._stages[0]
        own = outer[points] if len(outer) == self.count else outer
        return self.medians[points, None] * np.exp(spreads[:, None] * (loadings @ own))

    def prices(self, outer: np.ndarray) -> np.ndarray:
        return self.medians[:, None] * np.exp(self.logs(outer))

    def logs(self, outer: np.ndarray) -> np.ndarray:
        """log(price/median), of shape (points, samples). Normals that `outer` lacks are zero."""
        horizon, *earlier = self._stages
        logs = np.empty((self.count, outer.shape[1]))
        logs[horizon.points] = horizon.spreads[:, None] * (horizon.loadings @ outer[horizon.points])
        for stage in earlier:
            logs[stage.points] = np.c_[stage.pull] * logs[stage.parents]
            if len(own := outer[stage.points]):
                logs[stage.points] += stage.spreads[:, None] * (stage.loadings @ own)
        return logs

    def tables(self, stock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table of points and the flat loadings, as `book_kernels` describes them."""
        rows, held = [], np.pad(stock, (0, self.count - len(stock)))
        for stage in self._stages:
            own, ranks = stage.points, np.arange(len(stage.spreads))
            # The horizon's square of loadings comes first, and then the one that the bridge uses.
            start, width = (len(stock) ** 2, len(self._bridging)) if own.start else (0, len(stock))
            prices = self.medians[own], stage.spreads, held[own]
            bridge = start + ranks * width, own.start, stage.parents, stage.pull
            rows.append(np.column_stack(np.broadcast_arrays(*prices, *bridge)))
        loadings = np.append(self._stages[0].loadings, self._bridging)
        return np.ascontiguousarray(np.concatenate(rows)), loadings


def _work(points: int) -> float:
    return points * (4 + 0.02 * points)


def _factor(covariance: np.ndarray) -> np.ndarray:
    """A Cholesky factor. NumPy's is ten times as fast as ours, but refuses a singular matrix."""
    with suppress(np.linalg.LinAlgError):
        if (lower := np.linalg.cholesky(covariance)).diagonal().min() > 1e-4:
            return lower
    return cholesky(covariance)
