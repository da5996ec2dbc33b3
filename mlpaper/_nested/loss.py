"""A portfolio's loss at a horizon, with its options valued by inner simulation."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._compiler.memory import Scratch
from .._compiler.simd import WIDTH
from .._random.given import GivenStream
from .._random.sobol import direction_numbers
from .._random.stream import PLACE_WORDS, Stream
from .book_kernels import BOOK, VALUE_HALVES
from .books.position import Position
from .option_table import OptionTable
from .portfolio import Portfolio
from .problem import ConditionalLoss
from .scenarios import Scenarios
from .series import Series, fitted

_FAR = 3.0  # an option is far if it pays only beyond so many standard deviations
_ROWS_AT_ONCE = 128  # vectors of inner normals that are drawn together
_MOST_ROWS_KEPT = 1 << 16  # vectors of growth factors, 8 MB; more are drawn again when needed


class _Tables(NamedTuple):
    """The tables whose columns `book_kernels` lists."""

    points: np.ndarray
    loadings: np.ndarray
    growths: np.ndarray
    options: np.ndarray


@dataclass(frozen=True)
class Loss(ConditionalLoss):
    """Today's value of a book, less its value at the horizon.

    Parameters
    ----------
    book : Portfolio
    horizon : float
        In years. An option that expires sooner pays on its own date, and the cash is kept.
    drift : float, or one for each asset, optional
        The real-world expected return up to the horizon; by default the model's rate. Prices grow
        at this less the dividend, and neither dividends nor interest are counted in the loss.
    inner_samples : int
        The number of inner samples on level 0.
    antithetic : bool
        Whether a level's coarse output averages both halves of its inner samples.
    sobol : bool
        Whether inner samples are Sobol' points, digitally shifted afresh for each scenario.
    correlated : bool
        Whether the assets stay correlated after the horizon. Each option is on one asset, so the
        loss is the same either way; but correlation adds inner noise, and work of order assets².

    Scenarios move with the model's volatility. A position's own volatility only values it.

    Xu and Wang's standard method has `antithetic=False, sobol=False, correlated=True`.
    """

    book: Portfolio
    horizon: float
    drift: Any = None  # a number, or any collection with or without labels
    _: KW_ONLY
    inner_samples: int = 32
    antithetic: bool = True
    sobol: bool = True
    correlated: bool = False

    _today = math.nan

    def __post_init__(self) -> None:
        check.instance("book", self.book, Portfolio, "a Portfolio")
        model = self.book.model
        drift = model.rate if self.drift is None else check.labelled("drift", self.drift)
        check.assign(
            self,
            horizon=check.number("horizon", self.horizon, above=0),
            drift=self.book.aligned("drift", drift),
            sobol=check.flag("sobol", self.sobol),
            correlated=check.flag("correlated", self.correlated),
        )
        if np.shape(self.drift) not in ((), (model.assets,)):
            raise ValueError(f"drift={self.drift} does not fit; pass one number, or {model.assets}")
        self.check_sampling()
        check.assign(self, outer_normals=self._scenarios.count, _today=self.book.value())
        vols = model.each("vol")[[p.asset for p in self.book.positions]]
        check.assign(self, is_random=bool(vols.any()))

    @property
    def expiring(self) -> list[Position]:
        return [p for p in self.book.positions if p.side and p.maturity < self.horizon]

    @property
    def factors(self) -> int:
        return self.book.model.assets

    @property
    def has_inner_noise(self) -> bool:
        return bool(self._tables.growths[:, 2].any())

    def stabilised(self) -> "Loss":
        if isinstance(self, FarOptionsPriced) or not self._is_far.any():
            return self
        return FarOptionsPriced(**self._arguments())

    def priced(self) -> "AllOptionsPriced":
        """The same loss, with Black–Scholes in place of all inner samples."""
        return AllOptionsPriced(**self._arguments(inner_samples=1, sobol=False, correlated=False))

    def _arguments(self, **changes: object) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)} | changes

    def dimension(self, inner_samples: int) -> int:
        return self.outer_normals + self.factors * (1 if self.sobol else inner_samples)

    def cost(self, inner_samples: int) -> float:
        assets, table = self.factors, self._options
        growing = table.growths * (0.45 + 0.02 * assets * self.correlated)
        return inner_samples * (assets + growing + 0.05 * table.options) + self._scenarios.cost

    def revaluation_cost(self, inner_samples: int) -> float:
        """The declared work of valuing the same inner samples at other spots."""
        if not self._keeps(inner_samples):
            return self.cost(inner_samples)
        return 0.05 * inner_samples * self._options.options + self.outer_normals

    def spots(self, outer: np.ndarray) -> np.ndarray:
        """The assets at the horizon, shape (assets, samples), for outer normals of that shape."""
        return self._scenarios.at_horizon(outer)

    def roughly(self, outer: np.ndarray) -> np.ndarray:
        prices, book = self._scenarios.prices(outer), self.book
        alive = (p for p in book.positions if not p.side or p.maturity >= self.horizon)
        loss = self._today - book.value_of(alive, prices, self.horizon)
        for p in self.expiring:
            price = prices[self._scenarios.point(p.asset, p.maturity)]
            loss = loss - p.units * np.maximum(p.side * (price - p.strike), 0)
        return loss

    def half_means(
        self, inner_samples: int, stream: Stream, scratch: Scratch
    ) -> Callable[[int], np.ndarray]:
        parts = self.half_values(inner_samples, stream, scratch)
        return lambda samples: parts(samples)[:2] - parts(samples)[2:4]

    def half_values(
        self, inner_samples: int, stream: Stream, scratch: Scratch
    ) -> Callable[[int], np.ndarray]:
        """A function that evaluates a block of samples, and returns the rows of `VALUE_HALVES`."""
        record = self.record(inner_samples, stream, scratch)
        out = scratch.take((5, stream.capacity))

        def values(samples: int) -> np.ndarray:
            VALUE_HALVES.run(record, out)
            return out[:, :samples]

        # Stacked problems on losses that agree in all this share one evaluation of each block.
        key = type(self), id(self.book), self.horizon, self.drift, self.sobol, self.correlated
        return functools.partial(stream.once, (*key, inner_samples), values)

    def record(
        self, inner_samples: int, stream: Stream, scratch: Scratch, along: Sequence[float] = ()
    ) -> np.ndarray:
        """The `BOOK` that the kernels work on. They can revalue it `along` a direction."""
        (points, loadings, *_), assets = self._tables, self.factors
        chunk, columns = max(1, _ROWS_AT_ONCE // assets), max(1, (inner_samples - 1).bit_length())
        keeps = bool(along) and self._keeps(inner_samples)
        room = max(inner_samples, chunk + 1) if keeps else chunk
        direction = np.array(along) if along else np.zeros(assets)
        growing = self._options.sampled_growths
        rows = dict.fromkeys(("outer", "logs", "spots"), len(points))
        rows |= {"shifts": assets, "normals": chunk * assets, "factors": growing * room + 1}
        return scratch.record(
            BOOK,
            today=self._today,
            stream=stream.record.ctypes.data,
            assets=assets,
            points=len(points),
            point_table=points.ctypes.data,
            loadings=loadings.ctypes.data,
            **self._options.fields,
            inner_samples=inner_samples,
            chunk=chunk,
            room=room,
            correlated=self.correlated,
            sobol=direction_numbers(assets, columns) if self.sobol else 0,
            sobol_columns=columns,
            places=np.empty((3, PLACE_WORDS), np.uint64),
            direction=direction,
            rates=self._scenarios.logs(direction[:, None])[:, 0],
            **{name: scratch.take((count, WIDTH)).ctypes.data for name, count in rows.items()},
        )

    @functools.cached_property
    def _options(self) -> OptionTable:
        return OptionTable(*self._tables[2:])

    @functools.cached_property
    def _is_far(self) -> np.ndarray:
        """True for each option whose value lies in inner samples too rare for any level to see."""
        points, _, growths, options = self._tables
        point, growth, side, strike, _ = options.T
        _, mean, spread = growths[growth.astype(int)].T
        gap = side * (np.log(strike / points[point.astype(int), 0]) - mean)
        return (spread > 0) & ((gap > _FAR * spread) | ((side > 0) & (spread > _FAR)))

    def _keeps(self, inner_samples: int) -> bool:
        """True if the growth factors of so many inner samples are few enough to be kept."""
        return inner_samples * self._options.growths <= _MOST_ROWS_KEPT

    @functools.cached_property
    def _scenarios(self) -> Scenarios:
        ends = {(position.asset, position.maturity) for position in self.expiring}
        return Scenarios(self.book.model, self.horizon, self.drift, ends)

    @functools.cached_property
    def _tables(self) -> _Tables:
        model, stock = self.book.model, np.zeros(self.factors)
        growths: dict[tuple[int, float, float], int] = {}
        options = []
        for p, vol in self.book.with_vols(self.book.positions):
            if not p.side:
                stock[p.asset] += p.units
                continue
            point, left = p.asset, p.maturity - self.horizon
            if left < 0:
                point, left = self._scenarios.point(p.asset, p.maturity), 0.0
            growth = growths.setdefault((p.asset, left, vol if left else 0.0), len(growths))
            discounted = p.units * math.exp(-model.rate * left)
            options.append((point, growth, p.side, p.strike, discounted))
        dividends = model.each("dividend").tolist()
        rows = [
            (j, (model.rate - (dividends[j] + vol**2 / 2)) * left, vol * math.sqrt(left))
            for j, left, vol in growths
        ]
        tables = np.array(rows, float).reshape(-1, 3), np.array(options, float).reshape(-1, 5)
        return _Tables(*self._scenarios.tables(stock), *tables)


class FarOptionsPriced(Loss):
    """The same loss, with Black–Scholes in place of inner samples that would hardly ever pay."""

    tag = "FarOptionsPriced"

    @functools.cached_property
    def _options(self) -> OptionTable:
        return OptionTable(*self._tables[2:], self._is_far)


class AllOptionsPriced(FarOptionsPriced):
    """The same loss with no inner noise. Only options with no time value are left to "sample"."""

    tag = "AllOptionsPriced"
    _series: list[Series]

    def __post_init__(self) -> None:
        super().__post_init__()
        points, _, growths, options = self._tables
        # Not a cached property, so that it travels to other processes and is not fitted again.
        check.assign(self, _series=fitted(points[: self.factors], growths, options))

    @property
    def has_inner_noise(self) -> bool:
        return False

    def roughly(self, outer: np.ndarray) -> np.ndarray:
        if not self._series:
            return super().roughly(outer)
        scratch, normals = Scratch(), np.zeros((self.dimension(1), outer.shape[1]))
        normals[: len(outer)] = outer
        stream = GivenStream(len(normals), outer.shape[1], WIDTH, scratch)
        return self.half_means(1, stream, scratch)(stream.give(normals))[1]

    def cost(self, inner_samples: int) -> float:
        return super().cost(inner_samples) + self._options.work

    def revaluation_cost(self, inner_samples: int) -> float:
        return super().revaluation_cost(inner_samples) + self._options.work

    @functools.cached_property
    def _options(self) -> OptionTable:
        return OptionTable(*self._tables[2:], self._is_far, self._series)

    @functools.cached_property
    def _is_far(self) -> np.ndarray:
        *_, growths, options = self._tables
        return growths[options[:, 1].astype(int), 2] > 0
