"""Helpers for the compendium's notebooks. The library itself never imports them."""

from .._rates import fit_power
from .claims import Claim
from .page import Page
from .style import COLOURS, draw, slope

__all__ = ["COLOURS", "Claim", "Page", "draw", "fit_power", "slope"]
