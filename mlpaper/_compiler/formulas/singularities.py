"""Find where a user's formula jumps or kinks without a branch, as x/|x| and √x² do at zero."""

import numpy as np

from .nodes import JUMP, KINK, LANE
from .program import Flat

# For each operation, the operand whose zeros matter, and the smoothness there.
_SINGULAR = {"divide": (1, JUMP), "sqrt": (0, KINK), "log": (0, KINK)}
# If a quantity can reach zero, the least of n samples is within about _NEAR / n times the median.
_NEAR = 20
_CANCELLED = 0.01  # a sum has cancelled if it is below this share of its first term


def singularities(flat: Flat, rows: np.ndarray) -> dict[int, tuple[int, int]]:
    """Map each singular instruction to the operand that may reach zero, and to `JUMP` or `KINK`.

    `rows` holds inputs, over (input, sample). On these the operand must come near zero, by a
    cancellation or a change of sign. A price that is merely small does not count.
    """
    code, suspects = flat.program.instructions, {}
    for place, (op, args, _, _) in enumerate(code):
        if op in _SINGULAR:
            position, smoothness = _SINGULAR[op]
            if code[args[position]].varies & LANE:
                suspects[place] = args[position], smoothness
    if not suspects or rows.shape[1] < 2 * _NEAR:
        return {}
    values = flat.values_of([operand for operand, _ in suspects.values()], rows)
    operands = np.nan_to_num(values, nan=np.inf)
    sizes = np.abs(operands)
    near = sizes.min(axis=1) <= _NEAR / rows.shape[1] * np.median(sizes, axis=1)
    near |= (operands.min(axis=1) < 0) & (operands.max(axis=1) > 0)
    if not near.any():
        return {}
    vanishes = _can_vanish(flat, rows)
    found = zip(suspects.items(), near, strict=True)
    return {place: mark for (place, mark), is_near in found if is_near and vanishes[mark[0]]}


def _can_vanish(flat: Flat, rows: np.ndarray) -> list[bool]:
    """For each instruction, whether it changes sign, cancels, or inherits an operand's zero."""
    code, vanishes = flat.program.instructions, list[bool]()
    values = flat.values_of(range(len(code)), rows)
    with np.errstate(all="ignore"):
        for (op, args, _, varies), value in zip(code, values, strict=True):
            if not varies & LANE or op in ("exp", "product"):
                vanishes.append(not np.any(value))
                continue
            found = (value <= 0).any() and (value >= 0).any()
            if op in ("add", "subtract"):
                found |= (np.abs(value) < _CANCELLED * np.abs(values[args[0]])).any()
                found |= all(vanishes[arg] for arg in args)
            else:
                found |= any(vanishes[arg] for arg in (args[:1] if op == "divide" else args))
            vanishes.append(bool(found))
    return vanishes
