"""Helpers for the compendium's notebooks. The library itself never imports them."""

from .._rates import fit_power
from .claims import Claim, with_error
from .fits import decay, fit_rate, pair, pooled, ratio
from .page import Page
from .style import COLOURS, draw, guide, label_panels, slope
from .table import Table

__all__ = [
    "COLOURS",
    "Claim",
    "Page",
    "Table",
    "decay",
    "draw",
    "fit_power",
    "fit_rate",
    "guide",
    "label_panels",
    "pair",
    "pooled",
    "ratio",
    "slope",
    "with_error",
]
