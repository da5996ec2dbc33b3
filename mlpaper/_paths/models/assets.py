"""What models of several correlated assets share: one value an asset, and a correlation matrix."""

import functools
from collections.abc import Callable, Collection, Hashable, Sized
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from ... import _checks as check
from ... import _labels as labels
from ..._compiler.formulas.machine import Formulas
from ..._compiler.formulas.nodes import Node, given, state
from ..._limits import MOST_ASSETS
from .base import Process
from .curves import Curve, number_or_curve, values_at
from .jumps import SIZE, Jumps
from .timeline import Label, Timeline

PerAsset = float | Curve | Collection[object]
"""One value for all assets, or a sequence, dict or Series with one each, stored as a tuple."""
Correlation = float | Collection[object] | None
"""One number for all pairs, or a matrix or table. It is stored as a tuple of rows."""

_ROUNDING = 1e-8  # an error in a correlation matrix that needs no repair
_SINGLE_ROUNDING = 1e-6  # one that is repaired: eight units in the last place of a float32


@dataclass(frozen=True)
class Named(Process):
    """A model whose assets are named by the labels of its parameters."""

    # A field, so that `dataclasses.replace` keeps it; hidden, so that saved runs do not see it.
    _names: labels.Names | None = field(default=None, repr=False, compare=False, kw_only=True)

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        return self._names

    def by_label(self, values: dict[str, Any], **also: Sized) -> dict[str, Any]:
        """Name the assets from the arguments' labels, and put `values` in the assets' order.

        The labels of `also` count too, but its values are not returned.
        """
        several = {name: v for name, v in values.items() if isinstance(v, tuple)}
        names = labels.shared(several | also, self._names)
        several = {name: labels.aligned(name, v, names) for name, v in several.items()}
        if len(set(map(len, several.values()))) > 1:
            found = ", ".join(f"{name} has {len(v)}" for name, v in several.items())
            raise ValueError(
                f"the numbers of assets differ: {found}; pass one number, or one an asset"
            )
        check.assign(self, _names=names)
        return values | {k: v if labels.of(v) == names else tuple(v) for k, v in several.items()}


class Assets(Named):
    """A model whose fields are each a number or a curve, or a tuple with one for each asset."""

    spot: PerAsset
    dividend: PerAsset
    correlation: Correlation

    @property
    def assets(self) -> int:
        return len(self.loadings)

    @functools.cached_property
    def loadings(self) -> np.ndarray:
        """Lower triangular L, with L·Lᵀ the correlation matrix."""
        count = len(self.spot) if isinstance(self.spot, tuple) else 1
        return cholesky(np.array(self.correlation)) if self.correlation else np.eye(count)

    def each(self, name: str) -> np.ndarray:
        """A parameter's value for each asset. The parameter must hold no `Curve`."""
        return np.full(self.assets, getattr(self, name), float)

    @functools.cached_property
    def mixing(self) -> np.ndarray | None:
        """`loadings`, unless the assets are independent."""
        return self.loadings if np.tril(self.loadings, -1).any() else None

    @functools.cached_property
    def curves(self) -> list[Curve]:
        values = (getattr(self, f.name) for f in fields(self) if f.repr and f.name != "correlation")
        entries = (x for value in values for x in (value if isinstance(value, tuple) else [value]))
        return [entry for entry in entries if isinstance(entry, Curve)]

    def change_times(self, maturity: float) -> np.ndarray:
        times = np.unique([time for curve in self.curves for time in curve.times[:-1]])
        return times[times < maturity]

    def moved(self, label: Label, step: float) -> Self:
        if label.name != "correlation":
            return super().moved(label, step)
        matrix, pair = (
            np.array(self.correlation or np.eye(self.assets)),
            [label.asset or 0, label.point or 0],
        )
        matrix[pair, pair[::-1]] += step
        return replace(self, correlation=matrix)  # type: ignore[call-arg]

    def value_of(self, name: str, asset: int) -> float | Curve:
        value = getattr(self, name)
        return value[asset] if isinstance(value, tuple) else value

    def piece_ends(self, maturity: float) -> np.ndarray:
        """The ends of the pieces: the intervals within which every curve is flat."""
        return np.append(Assets.change_times(self, maturity), maturity)

    def piecewise(self, name: str, maturity: float) -> np.ndarray:
        """A parameter's values over (piece, asset)."""
        if not self.curves:
            return self.each(name)[None]
        ends = self.piece_ends(maturity)
        return np.transpose([values_at(self.value_of(name, j), ends) for j in range(self.assets)])

    def growth(self, maturity: float) -> np.ndarray:
        """The rate less the dividend yield, over (piece, asset)."""
        return self.piecewise("rate", maturity) - self.piecewise("dividend", maturity)

    def means(self, times: np.ndarray) -> np.ndarray | None:
        ends = np.append(0, self.piece_ends(times[-1]))
        logs = (np.diff(ends)[:, None] * self.growth(times[-1])).cumsum(axis=0)
        logs = np.transpose([np.interp(times, ends, np.append(0, own)) for own in logs.T])
        return self.each("spot") * np.exp(logs)

    def symbols(self, timeline: Timeline, asset: int, *names: str) -> dict[str, Node]:
        """One asset's "drift", and then the named parameters in their order, as symbols."""
        found = {
            n: timeline.parameter(self.value_of(n, asset), n, asset) for n in ("dividend", *names)
        }
        drift = timeline.parameter(self.rate, "rate") - found.pop("dividend")
        return {"drift": drift - given(self.jumps.compensator) if self.jumps else drift, **found}

    def jump(self, timeline: Timeline) -> Formulas:
        return {0: state(0) * np.exp(SIZE)} if self.jumps else {}

    def infinite_variance(self, maturity: float) -> str | None:
        if self.jumps and self.jumps.lacks_moment(lambda size: np.exp(2 * size)):
            return "the jumps have so heavy an upper tail that the price has no second moment"
        return None

    def _check_jumps(self, assets: int) -> None:
        jumps = check.instance("jumps", self.jumps, Jumps, "such as Jumps(intensity, size)")
        assert jumps
        if assets > 1 or jumps.effect:
            raise ValueError(
                f"jumps={jumps!r} can only move the log price of a single asset by its size; for "
                "several assets or another effect, write the model as an SDE"
            )
        _ = jumps.compensator  # raises if there is none

    def check_assets(self, **bounds: dict[str, float]) -> None:
        """Check and store the common fields and those in `bounds`, which must agree in length."""
        bounds = {"spot": {"above": 0}, **bounds, "dividend": {}}
        values: dict[str, Any] = {}
        for name, limits in bounds.items():
            one: Callable[..., Any] = check.number if name in ("spot", "v0") else number_or_curve
            values[name] = check.labelled(name, getattr(self, name), MOST_ASSETS, one, **limits)
        correlation, also = self.correlation, {}
        if check.is_collection(correlation):
            values["correlation"], columns = _square(correlation)
            if columns and labels.order(columns, labels.of(values["correlation"])):
                # Only the labels count: a row's numbers do not show whether the order matters.
                also["a row of correlation"] = labels.attach([0] * len(columns), columns)
        before, values = values, self.by_label(values, **also)
        count = max((len(v) for v in values.values() if isinstance(v, tuple)), default=1)
        if count > 1 and not isinstance(values["spot"], tuple):
            values["spot"] = (values["spot"],) * count
        if "correlation" in values:
            # The rows have moved, and the columns follow.
            places = labels.order(labels.of(before["correlation"]), self.names) or slice(None)
            matrix = _correlation(np.array(values["correlation"])[:, places], self.names)
            values["correlation"] = labels.attach(matrix, labels.of(values["correlation"]))
        elif correlation is not None:
            values["correlation"] = _correlation(_all_pairs(correlation, count), self.names)
        check.assign(self, **values, rate=number_or_curve("rate", self.rate))
        if self.jumps is not None:
            self._check_jumps(count)


def _square(given: Correlation) -> tuple[tuple[object, ...], labels.Names | None]:
    """The matrix with its columns in the order of its rows, and the columns' labels as given."""
    rows = check.rows("correlation", given, MOST_ASSETS)
    names = labels.naming(labels.of(rows), *map(labels.of, rows[:1]))
    square = [labels.aligned("a row of correlation", row, names) for row in rows]
    if not rows or np.shape(square[0]) != (len(rows),):
        raise ValueError(
            f"correlation of shape {np.shape(square)} is not square; pass a row and a column for "
            "each asset"
        )
    return labels.attach(square, names), labels.of(rows[0])


def _all_pairs(given: Correlation, count: int) -> np.ndarray:
    if count == 1:
        raise ValueError(f"correlation={given!r} needs several assets; pass a spot for each")
    common = check.number("correlation", given, at_least=-1 / (count - 1), at_most=1)
    return np.where(np.eye(count), 1, common)


def _correlation(matrix: np.ndarray, names: labels.Names | None) -> tuple[tuple[float, ...], ...]:
    """Check a correlation matrix, and repair errors as small as those of single precision."""

    def entry(i: int, j: int) -> str:
        place = labels.shown([names[i], names[j]]) if names else [int(i), int(j)]
        return f"correlation{place}={matrix[i, j]:.9g}"

    skew, off = np.abs(matrix - matrix.T), np.abs(matrix.diagonal() - 1)
    if off.max() > _SINGLE_ROUNDING:
        raise ValueError(
            f"{entry(off.argmax(), off.argmax())}, so this is no correlation matrix; put ones on "
            "the diagonal, or divide a covariance by np.outer(vols, vols)"
        )
    if skew.max() > _SINGLE_ROUNDING:
        i, j = divmod(int(skew.argmax()), len(matrix))
        raise ValueError(
            f"{entry(i, j)} but {entry(j, i)}, so this is no correlation matrix; make it symmetric"
        )
    if max(skew.max(), off.max()) > _ROUNDING:
        matrix = np.where(np.eye(len(matrix)), 1, (matrix + matrix.T) / 2)
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        # Independent errors of size e move an eigenvalue by up to about 2e√n.
        if lowest < -_SINGLE_ROUNDING * np.sqrt(len(matrix)):
            shrink = np.ceil(1e6 * lowest / (lowest - 1)) / 1e6
            raise ValueError(
                f"correlation, {len(matrix)} by {len(matrix)}, is not positive semi-definite: its "
                f"least eigenvalue is {lowest:.3g}.\nPass the nearest matrix that is, or shrink "
                f"it: (1 - w) * correlation + w * np.eye({len(matrix)}) with w = {shrink:.6f}."
            )
        matrix = np.where(np.eye(len(matrix)), 1, matrix / (1 - lowest))
    return tuple(map(tuple, matrix.tolist()))


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor. Unlike NumPy's and SciPy's, this accepts a singular matrix."""
    values, vectors = np.linalg.eigh(matrix)
    lower = np.linalg.qr((vectors * np.sqrt(values * (values > 1e-13))).T)[1].T
    return lower * np.where(lower.diagonal() < 0, -1, 1)
