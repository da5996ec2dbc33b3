"""One look for every figure: a colour for each method, error bars and reference slopes."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

# Okabe and Ito's colour-blind-safe palette.
_BLACK, _ORANGE, _SKY, _GREEN = "#000000", "#E69F00", "#56B4E9", "#009E73"
_BLUE, _VERMILION, _PURPLE = "#0072B2", "#D55E00", "#CC79A7"

_LOOKS = {
    "exact": (_BLACK, "o"),
    "quantised": (_ORANGE, "s"),
    "dyadic": (_BLUE, "^"),
    "polynomial": (_PURPLE, "D"),
    "MC": (_ORANGE, "s"),
    "MC + Richardson": (_BLACK, "D"),
    "ASGQ": (_SKY, "v"),
    "ASGQ + Richardson": (_BLUE, "^"),
    "ASGQ, not smoothed": (_PURPLE, "o"),
    "MC+IS": (_BLUE, "D"),
    "ML": (_BLACK, "o"),
    "ML+IS": (_PURPLE, "^"),
    "ML+IS, our pilot": (_GREEN, "v"),
    "MLQMC": (_SKY, "v"),
    "AMLMC": (_SKY, "P"),
    "smoothed AMLMC": (_ORANGE, "D"),
    "smoothed MLQMC": (_BLUE, "^"),
    "smoothed AMLQMC": (_PURPLE, "v"),
    "main direction": (_BLUE, "P"),
    "estimate": (_VERMILION, "*"),
    "MLMC": (_BLACK, "o"),
    "smoothed MLMC": (_GREEN, "s"),
    "smoothed MLMC, OU": (_BLUE, "^"),
}
_SPARE_COLOURS = _VERMILION, _BLUE, _GREEN, _PURPLE, _ORANGE, _SKY
_SPARE_MARKERS = "X<>hp"


class _Colours(dict[str, str]):
    """The colour of each method. An unknown method gets the next spare colour, and keeps it."""

    def __missing__(self, method: str) -> str:
        self[method] = _SPARE_COLOURS[(len(self) - len(_LOOKS)) % len(_SPARE_COLOURS)]
        return self[method]


COLOURS = _Colours({method: colour for method, (colour, _) in _LOOKS.items()})


def use_style() -> None:
    matplotlib.style.use(Path(__file__).with_name("figures.mplstyle"))


def draw(
    axis: Axes,
    method: str,
    x: ArrayLike,
    y: ArrayLike,
    stderr: ArrayLike | None = None,
    **options: Any,
) -> None:
    """Draw a method's curve in its own colour, with bars of two standard errors.

    The `options` go to Matplotlib's `errorbar`.
    """
    colour, place = COLOURS[method], list(COLOURS).index(method)
    marker = _LOOKS[method][1] if method in _LOOKS else _SPARE_MARKERS[place % len(_SPARE_MARKERS)]
    bars = None if stderr is None else 2 * np.asarray(stderr)
    options = {"color": colour, "marker": marker, "label": method} | options
    axis.errorbar(np.asarray(x), np.asarray(y), bars, **options)


def slope(axis: Axes, x: ArrayLike, y: ArrayLike, label: str, linestyle: str = "--") -> None:
    """Draw a grey reference line through the points, labelled in the legend."""
    axis.plot(x, y, color="0.55", linewidth=1, linestyle=linestyle, label=label, zorder=1)


def guide(
    axis: Axes,
    x: ArrayLike,
    y: ArrayLike,
    power: float,
    label: str,
    shift: float,
    at: ArrayLike | None = None,
) -> None:
    """Draw a labelled line ∝ x^power, which clears the points (x, |y|) by the factor `shift`.

    The line passes above all the points if `shift` is over 1, and below them otherwise. If the
    horizontal axis shows something other than x, `at` gives the points' positions on it.
    """
    x, y = np.asarray(x, float), np.abs(np.asarray(y, float))
    heights = y / x**power
    heights = shift * (np.nanmax(heights) if shift > 1 else np.nanmin(heights)) * x**power
    where = x if at is None else np.asarray(at, float)
    axis.plot(where, heights, color="0.5", linewidth=1, linestyle="--", zorder=1)
    # The label goes at the line's middle, on the side that faces away from the points.
    rising, up = (heights[-1] > heights[0]) == (where[-1] > where[0]), shift > 1
    left = rising == up
    # Two points can be equally near it, and every machine must choose the same one.
    middle = np.abs(np.log(x / np.sqrt(x[0] * x[-1]))).round(6).argmin()
    axis.annotate(
        label,
        (where[middle], heights[middle]),
        (-2 if left else 2, 2 if up else -2),
        textcoords="offset points",
        ha="right" if left else "left",
        va="bottom" if up else "top",
        color="0.35",
        fontsize=9,
    )


def label_panels(axes: Iterable[Axes]) -> None:
    """Put (a), (b), … before the panels' titles."""
    for letter, axis in zip("abcdefghijkl", axes, strict=False):
        title = axis.get_title()
        axis.set_title("")
        axis.set_title(f"({letter}) {title}", loc="left")
