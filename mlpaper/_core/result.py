"""What every estimator returns."""

import functools
import html
import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri, stdtrit

from .. import _checks as check
from .saving import storage
from .saving.identity import State
from .tables import SIZE_NAMES, Checks, level_dataset, text_table

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_SHOWN = (
    *("samples", "failed", "seconds", "mean", "variance", "kurtosis"),
    *("correction_samples", "correction_variance", "drift_size", "variance_reduction"),
)


MAY_BIAS = "which may bias the answer"
"""A note that ends in these words is also given as a warning."""


class ConvergenceWarning(UserWarning):
    """An estimator stopped short of its tolerance, or cannot vouch for its error."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `result` holds what was sampled, ready for `resume=`."""

    def __init__(self, result: "Result") -> None:
        super().__init__(
            "the samples so far are in this exception's `result` (sys.last_value.result)"
        )
        self.result = result


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """An estimate and its error.

    Attributes
    ----------
    value, stderr, bias : float, or an array with one entry for each output
        The estimate, its standard error, and the estimated size of its discretisation error.
        The standard error includes what scouts found beyond the samples.
        The bias is NaN where one fixed grid, or a fixed list of fidelities, was asked for.
    converged : bool
        False if the run stopped short of its tolerance or cannot vouch for its error.
    cost : float
        The declared work spent, in steps: one is the drawing of one exact normal. For a
        `Simulator` it is in the unit of its `work`, or in seconds of its calls.
    seconds : float
        Wall time, including any compilation.
    seed : int or None
        Repeats the run; None for a method that is not random.
    method : str
    call, alternatives
        From `estimate`: the explicit call that repeats it, and the predicted costs of others.
    checks
        What `converged` rests on: each check's `name`, whether it `passed`, and a `detail`.
    labels : tuple of str, or None
        The outputs' names, for several sensitivities or the points of a `cdf`.
    """

    value: Any
    stderr: Any
    bias: Any
    converged: bool
    cost: float
    seconds: float
    seed: int | None
    method: str
    call: str | None = None
    alternatives: dict[str, float] = field(default_factory=dict)
    _columns: dict[str, np.ndarray] = field(default_factory=dict)
    _replicates: int = 0
    _state: State | None = None
    checks: Checks = field(default_factory=Checks)
    labels: tuple[str, ...] | None = None
    _unit: str = "steps"
    _notes: tuple[str, ...] = ()
    _bounds: tuple[float, float] = (-math.inf, math.inf)

    @functools.cached_property
    def levels(self) -> "xr.Dataset":
        """Each level's `samples`, `mean`, `variance`, `kurtosis` and `cost` of one sample.

        Levels that were dropped, or that only measured the bias, are left out.
        With approximate normals these describe the cheap term, and the same names prefixed
        `correction_` its correction; but `mean` includes both, so it always sums to the value.
        With Sobol' points `variance` is that of the level's mean, times its number of samples.
        A `Simulator` adds the `seconds` of one sample, and how many `failed` if they are skipped.
        """
        return level_dataset(self._columns)

    def interval(self, confidence: float = 0.95, *, bias: bool = True) -> tuple[Any, Any]:
        """The confidence interval, widened on both sides by the estimated bias unless told not to.

        It is the normal one, or Student's for a simulator and for Sobol' points.
        """
        tail = (1 - check.number("confidence", confidence, above=0, below=1)) / 2
        reach = (
            -(stdtrit(self._replicates - 1, tail) if self._replicates else ndtri(tail))
            * self.stderr
        )
        reach = reach + np.where(np.isnan(self.bias) | (not bias), 0, self.bias)
        low, high = np.clip([self.value - reach, self.value + reach], *self._bounds)
        return (low, high) if np.ndim(self.value) else (float(low), float(high))

    def plot(self) -> "Figure":
        """Draw each level's variance, mean and number of samples."""
        from .plots import plot_levels

        return plot_levels(self.levels, self._summary()[0])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file, whole or not at all, for `load`, `resume=` or xarray."""
        storage.write(vars(self), path)

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return "\n\n".join(["\n".join(self._summary()), *map(text_table, self._tables())])

    def _repr_html_(self) -> str:
        headline, *details = map(html.escape, self._summary())
        parts = [f"<p><strong>{headline}</strong><br>{'<br>'.join(details)}</p>"]
        for header, *rows in self._tables():
            body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
            parts.append(f"<table><tr><th>{'</th><th>'.join(header)}</th></tr>{body}</table>")
        return "".join(parts)

    def _summary(self) -> list[str]:
        status = "converged" if self.converged else "NOT CONVERGED"
        run = f"cost {self.cost:.3g} {self._unit}"
        run += "" if self.seed is None else f", seed {self.seed}"
        run += f"; repeat it with {self.call}" if self.call else ""
        notes = [run, *self._notes]
        if np.ndim(self.value):
            return [f"{self.method}: {np.size(self.value)} values, {status}", *notes]
        value, stderr, bias, interval = self._describe(0)
        return [
            f"{self.method}: {value} ± {stderr}, {status}",
            f"bias {bias}, 95% interval {interval}",
            *notes,
        ]

    def _describe(self, output: int) -> list[str]:
        value, stderr, bias, low, high = (
            float(np.ravel(x)[output])
            for x in (self.value, self.stderr, self.bias, *self.interval())
        )
        error = (high - low) / 4
        value_text, low_text, high_text = (_rounded(x, error) for x in (value, low, high))
        bias_text = "not estimated" if math.isnan(bias) else f"{bias:.2g}"
        return [value_text, f"{stderr:.2g}", bias_text, f"[{low_text}, {high_text}]"]

    def _tables(self) -> list[list[list[str]]]:
        tables = []
        if np.ndim(self.value):
            count, names = np.size(self.value), self.labels or range(np.size(self.value))
            shown = (
                range(count)
                if count <= (50 if self.labels else 12)
                else [*range(5), None, *range(-5, 0)]
            )
            rows = [["…"] * 5 if k is None else [str(names[k]), *self._describe(k)] for k in shown]
            tables.append([["output", "value", "stderr", "bias", "95% interval"], *rows])
        columns = dict(self._columns)
        if self._unit != "seconds":
            columns.pop("seconds", None)  # so that one seed prints one table
        if "drift" in columns:
            columns["drift_size"] = np.linalg.norm(columns["drift"], axis=1)
        if heads := [
            n for n in ("level", *SIZE_NAMES, *_SHOWN) if n in columns and columns[n].ndim == 1
        ]:
            cells = [[_cell(x) for x in columns[name]] for name in heads]
            rows = [list(row) for row in zip(*cells, strict=True)]
            tables.append([[name.replace("_", " ") for name in heads], *rows])
        if self.alternatives:
            rows = [[f"{cost:.1e}", call] for call, cost in self.alternatives.items()]
            tables.append([["predicted cost", "alternative"], *rows])
        return tables


def load(path: str | os.PathLike[str]) -> Result:
    """The result that `Result.save` or `checkpoint=` wrote to `path`."""
    return Result(**storage.read(path))


def _rounded(value: float, error: float) -> str:
    """`value`, to the second digit of its error."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.10g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    whole_digits = len(str(int(abs(value)))) if abs(value) < 1e9 else 1
    return f"{value:#.{min(max(digits, whole_digits), 15)}g}".rstrip(".").replace(".e", "e")


def _cell(x: np.number) -> str:
    return f"{x:,}" if isinstance(x, np.integer) else "–" if np.isnan(x) else f"{x:.3g}"
