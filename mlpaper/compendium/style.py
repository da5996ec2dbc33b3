"""One look for every figure: a colour for each method, error bars and reference slopes."""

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
    "MC + Richardson": (_VERMILION, "D"),
    "ASGQ": (_SKY, "v"),
    "ASGQ + Richardson": (_BLUE, "^"),
    "MC+IS": (_VERMILION, "D"),
    "ML": (_BLACK, "o"),
    "ML+IS": (_PURPLE, "^"),
    "MLQMC": (_SKY, "v"),
    "smoothed AMLMC": (_ORANGE, "D"),
    "smoothed MLQMC": (_BLUE, "^"),
    "smoothed AMLQMC": (_PURPLE, "v"),
    "main direction": (_VERMILION, "P"),
    "estimate": (_VERMILION, "*"),
    "MLMC": (_BLACK, "o"),
    "smoothed MLMC": (_GREEN, "s"),
    "smoothed MLMC, OU": (_BLUE, "^"),
}
COLOURS = {method: colour for method, (colour, _) in _LOOKS.items()}


def use_style() -> None:
    matplotlib.style.use(Path(__file__).with_name("figures.mplstyle"))


def draw(
    axis: Axes, method: str, x: ArrayLike, y: ArrayLike, stderr: Any = None, **options: Any
) -> None:
    """A method's curve in its own colour, with bars of two standard errors."""
    colour, marker = _LOOKS[method]
    bars = None if stderr is None else 2 * np.asarray(stderr)
    options = {"color": colour, "marker": marker, "label": method} | options
    axis.errorbar(np.asarray(x), np.asarray(y), bars, **options)


def slope(axis: Axes, x: ArrayLike, y: ArrayLike, label: str, linestyle: str = "--") -> None:
    axis.plot(x, y, color="0.55", linewidth=1, linestyle=linestyle, label=label, zorder=1)
