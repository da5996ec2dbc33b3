"""Where a user's formula jumps or kinks without a branch, as x/|x| and √x² do at zero."""

import numpy as np

from .nodes import JUMP, KINK, LANE
from .program import Flat

# For each operation, the operand whose zeros matter, and what happens there.
_SINGULAR = {"divide": (1, JUMP), "sqrt": (0, KINK), "log": (0, KINK)}
_NEAR = 20  # a quantity that crosses zero comes within 20/n of its median in n samples
_CANCELLED = 0.01


def singularities(flat: Flat, rows: np.ndarray) -> dict[int, tuple[int, int]]:
    """For each instruction whose operand may reach zero: the operand, and `JUMP` or `KINK`.

    It must come near zero on these inputs, and by a cancellation or a change of sign: a price that
    is merely small does not count.
    """
    code = flat.program.instructions
    suspects = {
        place: (args[_SINGULAR[op][0]], _SINGULAR[op][1])
        for place, (op, args, _, _) in enumerate(code)
        if op in _SINGULAR and code[args[_SINGULAR[op][0]]].varies & LANE
    }
    if not suspects or rows.shape[1] < 2 * _NEAR:
        return {}
    operands = np.array(flat.values_of([operand for operand, _ in suspects.values()], rows))
    sizes = np.abs(operands := np.nan_to_num(operands, nan=np.inf))
    near = sizes.min(axis=1) <= _NEAR / rows.shape[1] * np.median(sizes, axis=1)
    near |= (operands.min(axis=1) < 0) & (operands.max(axis=1) > 0)
    if not near.any():
        return {}
    vanishes = _vanishing(flat, rows)
    found = zip(suspects.items(), near, strict=True)
    return {place: kind for (place, kind), is_near in found if is_near and vanishes[kind[0]]}


def _vanishing(flat: Flat, rows: np.ndarray) -> list[bool]:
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
