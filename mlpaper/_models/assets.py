"""What models of several correlated assets share: one value an asset, and a correlation matrix."""

import functools
from typing import Any

import numpy as np

from .. import _checks as check
from .base import Model

_ROUNDING = 1e-8


class Assets(Model):
    """A model whose fields are each one number, or a tuple with one for each asset."""

    spot: Any
    dividend: Any
    correlation: Any

    @property
    def assets(self) -> int:
        return len(self.loadings)

    @functools.cached_property
    def loadings(self) -> np.ndarray:
        """Lower triangular L, with L·Lᵀ the correlation matrix."""
        return _cholesky(np.array(self.correlation or np.eye(np.size(self.spot))))

    def each(self, name: str) -> np.ndarray:
        return np.broadcast_to(np.asarray(getattr(self, name), float), self.assets)

    def table(self, *columns: Any) -> np.ndarray:
        """The number of assets; then, asset by asset, these values and its row of `loadings`."""
        rows = np.column_stack(
            [*np.broadcast_arrays(self.each("spot"), *columns)[1:], self.loadings]
        )
        return np.append(self.assets, rows)

    def check_assets(self, **bounds: dict[str, float]) -> None:
        """Check and store the common fields and those in `bounds`, which must agree in length."""
        bounds = {"spot": {"above": 0}, **bounds, "dividend": {}}
        values = {name: check.numbers(name, getattr(self, name), **b) for name, b in bounds.items()}
        lengths = {name: len(v) for name, v in values.items() if isinstance(v, tuple)}
        if np.iterable(self.correlation) and not isinstance(self.correlation, str):
            lengths["correlation"] = len(list(self.correlation))
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise ValueError(
                f"the numbers of assets differ: {found}; pass one number, or one an asset"
            )
        count = max(lengths.values(), default=1)
        if count > 1:
            values["spot"] = tuple(np.broadcast_to(values["spot"], count).tolist())
        correlation = None if self.correlation is None else _correlation(self.correlation, count)
        check.assign(self, **values, rate=check.number("rate", self.rate), correlation=correlation)


def _correlation(given: Any, count: int) -> tuple[tuple[float, ...], ...]:
    if isinstance(given, str) or not np.iterable(given):
        if count == 1:
            raise ValueError(f"correlation={given!r} needs several assets; pass a spot for each")
        common = check.number("correlation", given, at_least=-1 / (count - 1), at_most=1)
        matrix = np.where(np.eye(count), 1, common)
    else:
        given = given.to_numpy() if hasattr(given, "to_numpy") else given
        rows = [check.numbers(f"correlation[{i}]", row) for i, row in enumerate(given)]
        if any(np.shape(row) != (count,) for row in rows):
            raise ValueError(f"correlation={given!r} is not square; pass {count} rows of {count}")
        matrix = np.array(rows)
    if max(np.abs(matrix - matrix.T).max(), np.abs(matrix.diagonal() - 1).max()) > _ROUNDING:
        raise ValueError(
            f"correlation={given!r} is no correlation matrix; make it symmetric, with ones on the "
            "diagonal"
        )
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise ValueError(
            f"correlation={given!r} is not positive semi-definite (it has the eigenvalue "
            f"{lowest:.3g}); pass the nearest matrix that is"
        )
    return tuple(map(tuple, matrix.tolist()))


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """Also for a singular matrix, which the libraries' Cholesky factorisations refuse."""
    values, vectors = np.linalg.eigh(matrix)
    lower = np.linalg.qr((vectors * np.sqrt(values * (values > 1e-13))).T)[1].T
    return lower * np.where(lower.diagonal() < 0, -1, 1)
