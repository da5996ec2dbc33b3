"""Prints a book's positions as a table of text."""

from collections.abc import Sequence

import numpy as np

from ..._core.tables import text_table
from ..._labels import Names
from .position import SIDES, Position

_MOST_SHOWN, _AT_EACH_END = 60, 10  # of a longer book, only the first and last rows are shown
_KINDS = {side: kind for kind, side in SIDES.items()}


def listing(positions: Sequence[Position], names: Names | None, unit: str, vols: np.ndarray) -> str:
    """A volatility in brackets is the model's. Columns that no position has are left out."""

    def cells(p: Position) -> dict[str, str]:
        vol = f"{p.vol:.4g}" if p.vol else f"({vols[p.asset]:.4g})"
        return {
            unit: str(p.row),
            "asset": str(names[p.asset] if names else p.asset),
            "kind": _KINDS[p.side],
            "strike": f"{p.strike:.10g}" if p.side else "",
            "expiry": str(p.expiry or ""),
            "years": f"{p.maturity:.4g}" if p.side else "",
            "quantity": f"{p.quantity:.10g}",
            "multiplier": f"{p.multiplier:.10g}" if has_multipliers else "",
            "vol": vol if has_vols and p.side else "",
        }

    has_multipliers = any(p.multiplier != 1 for p in positions)
    has_vols, is_long = any(p.vol for p in positions), len(positions) > _MOST_SHOWN
    ends = [*positions[:_AT_EACH_END], *positions[-_AT_EACH_END:]] if is_long else positions
    rows = [cells(position) for position in ends]
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    lines = text_table([header, *([row[name] for name in header] for row in rows)]).splitlines()
    if is_long:
        lines.insert(1 + _AT_EACH_END, f"... and {len(positions) - len(ends):,} more in .positions")
    return "\n".join(line.rstrip() for line in lines)
