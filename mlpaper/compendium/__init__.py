"""Helpers for the compendium's notebooks. The library itself never imports them."""

from .._rates import fit_power
from .claims import Claim, with_error
from .page import Page
from .style import COLOURS, draw, slope
from .table import Table

__all__ = ["COLOURS", "Claim", "Page", "Table", "draw", "fit_power", "slope", "with_error"]
