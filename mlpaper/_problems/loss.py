"""A portfolio's loss at a horizon, with its options valued by inner simulation."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._jit.memory import Scratch
from .._jit.simd import WIDTH
from .._random.sobol import direction_numbers
from .._random.stream import PLACE_WORDS, Stream
from .book_kernels import BOOK, VALUE_HALVES
from .nested import ConditionalLoss
from .portfolio import Portfolio

_FAR = 3.0  # standard deviations
_PRICING = 3.0  # the declared work of one Black–Scholes value
_ROWS_AT_ONCE = 128
_MOST_ROWS_KEPT = 1 << 16  # 8 MB


@dataclass(frozen=True)
class Loss(ConditionalLoss):
    """Today's value of a book, less its value at the horizon.

    Parameters
    ----------
    book : Portfolio
    horizon : float
        In years; no later than any option's maturity.
    drift : float, or one for each asset, optional
        The real-world expected return up to the horizon; by default the model's rate. Prices grow
        at this less the dividend, and neither dividends nor interest are counted in the loss.
    inner_samples : int
        Their number on level 0.
    antithetic : bool
        Whether a level's coarse output averages both halves of its inner samples.
    sobol : bool
        Whether inner samples are Sobol' points, digitally shifted afresh for each scenario.
    correlated : bool
        Whether the assets stay correlated after the horizon. Each option is on one asset, so the
        loss is the same either way; but correlation adds inner noise, and work of order assets².

    Xu and Wang's standard method has `antithetic=False, sobol=False, correlated=True`.
    """

    book: Portfolio
    horizon: float
    drift: Any = None
    _: KW_ONLY
    inner_samples: int = 32
    antithetic: bool = True
    sobol: bool = True
    correlated: bool = False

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
            outer_normals=model.assets,
        )
        if np.shape(self.drift) not in ((), (model.assets,)):
            raise ValueError(f"drift={self.drift} does not fit; pass one number, or {model.assets}")
        self.check_sampling()
        self.book.check_alive("horizon", self.horizon)

    @property
    def is_random(self) -> bool:
        return bool(self.book.model.each("vol")[[p.asset for p in self.book.positions]].any())

    @property
    def has_inner_noise(self) -> bool:
        return any(spread for _, _, spread in self._tables[1])

    def stabilised(self) -> "Loss":
        if isinstance(self, FarOptionsPriced) or not self._is_far.any():
            return self
        return FarOptionsPriced(**{f.name: getattr(self, f.name) for f in dataclasses.fields(self)})

    def priced(self) -> "AllOptionsPriced":
        fields: Any = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        return AllOptionsPriced(
            **fields | {"inner_samples": 1, "sobol": False, "correlated": False}
        )

    def dimension(self, inner_samples: int) -> int:
        return self.outer_normals * (1 + (1 if self.sobol else inner_samples))

    def cost(self, inner_samples: int) -> float:
        assets, (_, growths, options) = self.outer_normals, self._tables
        growing = len(growths) * (0.45 + 0.02 * assets * self.correlated)
        return inner_samples * (assets + growing + 0.05 * len(options)) + assets * (
            4 + 0.02 * assets
        )

    def revaluation_cost(self, inner_samples: int) -> float:
        """The declared work of valuing the same inner samples at other spots."""
        if not self._keeps(inner_samples):
            return self.cost(inner_samples)
        return 0.05 * inner_samples * len(self._tables[2]) + self.outer_normals

    def spots(self, outer: np.ndarray) -> np.ndarray:
        """The assets at the horizon, shape (assets, samples), for outer normals of that shape."""
        medians, spreads = self._tables[0][:, :2].T[:, :, None]
        return medians * np.exp(spreads * (self.book.model.loadings @ outer))

    def roughly(self, outer: np.ndarray) -> np.ndarray:
        return self.book.value() - self.book.value(self.spots(outer), self.horizon)

    def half_means(
        self, inner_samples: int, stream: Stream, scratch: Scratch
    ) -> Callable[[int], np.ndarray]:
        parts = self.half_values(inner_samples, stream, scratch)
        return lambda samples: parts(samples)[:2] - parts(samples)[2:4]

    def half_values(
        self, inner_samples: int, stream: Stream, scratch: Scratch
    ) -> Callable[[int], np.ndarray]:
        """A function of a block, with the rows of `VALUE_HALVES`."""
        record, out = (
            self.record(inner_samples, stream, scratch),
            scratch.take((5, stream.capacity)),
        )

        def values(samples: int) -> np.ndarray:
            VALUE_HALVES.run(record, out)
            return out[:, :samples]

        key = (
            type(self),
            id(self.book),
            self.horizon,
            self.drift,
            self.sobol,
            self.correlated,
            inner_samples,
        )
        return functools.partial(stream.once, key, values)

    def record(
        self, inner_samples: int, stream: Stream, scratch: Scratch, direction: Any = None
    ) -> np.ndarray:
        """What the kernels work on. With a `direction`, they will revalue along it."""
        (asset_table, growths, options), assets = self._tables, self.outer_normals
        chunk, columns = max(1, _ROWS_AT_ONCE // assets), max(1, (inner_samples - 1).bit_length())
        keeps = direction is not None and self._keeps(inner_samples)
        room = max(inner_samples, chunk + 1) if keeps else chunk
        direction = np.zeros(assets) if direction is None else np.array(direction)
        rows = dict.fromkeys(("outer", "logs", "spots", "shifts"), assets)
        rows |= {"normals": chunk * assets, "factors": len(growths) * room + 1}
        return scratch.record(
            BOOK,
            today=self._today,
            stream=stream.record.ctypes.data,
            assets=assets,
            asset_table=asset_table.ctypes.data,
            growths=len(growths) * (len(options) > self._far_options),
            growth_table=growths.ctypes.data,
            options=len(options) - self._far_options,
            far_options=self._far_options,
            option_table=options.ctypes.data,
            inner_samples=inner_samples,
            chunk=chunk,
            room=room,
            correlated=self.correlated,
            sobol=direction_numbers(assets, columns) if self.sobol else 0,
            sobol_columns=columns,
            places=np.empty((3, PLACE_WORDS), np.uint64),
            direction=direction,
            rates=asset_table[:, 1] * (self.book.model.loadings * direction).sum(axis=1),
            **{name: scratch.take((count, WIDTH)).ctypes.data for name, count in rows.items()},
        )

    @property
    def _far_options(self) -> int:
        return 0

    @functools.cached_property
    def _is_far(self) -> np.ndarray:
        """Which options have their value in inner samples too rare for any level to see."""
        assets, growths, options = self._tables_by_row()
        if not len(options):
            return np.zeros(0, bool)
        asset, growth, side, strike, _ = options.T
        _, mean, spread = growths[growth.astype(int)].T
        gap = side * (np.log(strike / assets[asset.astype(int), 0]) - mean)
        return (spread > 0) & ((gap > _FAR * spread) | ((side > 0) & (spread > _FAR)))

    def _keeps(self, inner_samples: int) -> bool:
        return inner_samples * len(self._tables[1]) <= _MOST_ROWS_KEPT

    @functools.cached_property
    def _today(self) -> float:
        return float(self.book.value())

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Assets, growths and options, as `book_kernels` describes them."""
        return self._tables_by_row()

    def _tables_by_row(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        model, horizon = self.book.model, self.horizon
        vol, stock = model.each("vol"), np.zeros(model.assets)
        lag = model.each("dividend") + vol**2 / 2
        growths: dict[tuple[int, float], int] = {}
        options = []
        for _, asset, side, strike, maturity, quantity in self.book.positions:
            if side:
                growth = growths.setdefault((asset, maturity - horizon), len(growths))
                discounted = quantity * math.exp(-model.rate * (maturity - horizon))
                options.append((asset, growth, side, strike, discounted))
            else:
                stock[asset] += quantity
        medians = model.each("spot") * np.exp((np.array(self.drift) - lag) * horizon)
        rows = [(j, (model.rate - lag[j]) * left, vol[j] * math.sqrt(left)) for j, left in growths]
        assets = np.column_stack([medians, vol * math.sqrt(horizon), stock, model.loadings])
        return np.ascontiguousarray(assets), np.array(rows, float), np.array(options, float)


class FarOptionsPriced(Loss):
    """The same loss, with Black–Scholes in place of inner samples that would hardly ever pay."""

    @property
    def _far_options(self) -> int:
        return int(self._is_far.sum())

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assets, growths, options = self._tables_by_row()
        return assets, growths, options[np.argsort(self._is_far, kind="stable")]


class AllOptionsPriced(FarOptionsPriced):
    """The same loss with no inner noise. Only options with no time value are left to "sample"."""

    @property
    def has_inner_noise(self) -> bool:
        return False

    def cost(self, inner_samples: int) -> float:
        return super().cost(inner_samples) + _PRICING * self._far_options

    def revaluation_cost(self, inner_samples: int) -> float:
        return super().revaluation_cost(inner_samples) + _PRICING * self._far_options

    @functools.cached_property
    def _is_far(self) -> np.ndarray:
        _, growths, options = self._tables_by_row()
        return growths[options[:, 1].astype(int), 2] > 0 if len(options) else np.zeros(0, bool)
