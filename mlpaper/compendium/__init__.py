"""Helpers for the compendium's notebooks. The library itself never imports them."""

from .._methods.rates import fit_power
from .claims import Claim, with_error
from .display import findings, show
from .fits import decay, fit_rate, pair, pooled, ratio
from .page import Page
from .prose import check_prose, check_solutions
from .stopwatch import timed
from .style import COLOURS, draw, guide, label_panels, slope, use_style
from .table import Table

__all__ = [
    "COLOURS",
    "Claim",
    "Page",
    "Table",
    "check_prose",
    "check_solutions",
    "decay",
    "draw",
    "findings",
    "fit_power",
    "fit_rate",
    "guide",
    "label_panels",
    "pair",
    "pooled",
    "ratio",
    "show",
    "slope",
    "timed",
    "use_style",
    "with_error",
]
