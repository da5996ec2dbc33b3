"""Columns of numbers as text, or as a dataset over levels."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

SIZE_NAMES = ("steps", "inner_samples", "size")


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


class Checks(tuple[Check, ...]):
    """What a result's convergence rests on. It prints as a table."""

    def __repr__(self) -> str:
        rows = [[name, "yes" if passed else "NO", detail] for name, passed, detail in self]
        return text_table([["check", "passed", "detail"], *rows])


def text_table(rows: list[list[str]]) -> str:
    """Numbers to the right, and a last column of long text to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[-1] *= widths[-1] < 30
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def level_dataset(columns: dict[str, np.ndarray]) -> "xr.Dataset":
    """A dataset from arrays over level, or over level and output."""
    import xarray as xr

    second = dict.fromkeys(columns, "output") | {"drift": "factor"}
    dataset = xr.Dataset({n: (("level", second[n])[: c.ndim], c) for n, c in columns.items()})
    return dataset.set_coords([name for name in SIZE_NAMES if name in columns])
