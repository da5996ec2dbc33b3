"""A few paths of a model, to see where it goes."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._formulas.machine import Machine
from .._formulas.stage import Stage
from .._jit.callback import raise_callback_error
from .._jit.simd import WIDTH

VISITS = 8
"""Times at which the paths' states are taken."""


def walk(
    machine: Machine, keys: Sequence[int], maturity: float, steps: int, push: float = 0.0
) -> np.ndarray:
    """States of shape (visits + 1, keys, paths). `push` is a drift, in deviations of the end."""
    machine = machine.pruned(keys)
    rows: dict = {key: row for row, key in enumerate(dict.fromkeys([*keys, *machine.start]))}
    stage, h, each = Stage(machine.step, (), rows), maturity / steps, steps // VISITS
    x = np.repeat([[float(machine.start[key].value)] for key in rows], WIDTH, 1)
    states = np.full((VISITS + 1, len(keys), WIDTH), np.nan)
    states[0], chunk, generator = x[: len(keys)], min(each, 1024), np.random.default_rng(0)
    ways = np.random.default_rng(1).normal(size=(machine.factors, 8))
    # An escape from a well is brief, so some paths get all their push early on.
    lengths = np.tile(steps / 4.0 ** (np.arange(8) // 2), 2)
    pushes = np.hstack([ways, -ways] / np.linalg.norm(ways, axis=0)) * push / np.sqrt(lengths)
    with suppress(Exception):  # the run itself reports what the functions raise
        for done in range(0, steps, chunk):
            z = generator.standard_normal((chunk, machine.factors, WIDTH))
            if push:
                z += pushes * (done + np.arange(chunk)[:, None, None] < lengths)
            stage.step(done * h, h, x, z)
            raise_callback_error()
            states[done // each + 1] = x[: len(keys)]
    return states


def visited(machine: Machine, keys: Sequence[int], maturity: float, steps: int) -> np.ndarray:
    """The states of ordinary paths, and of paths as far out as a long run goes."""
    return np.concatenate([walk(machine, keys, maturity, steps, push) for push in (0, 4)], axis=2)
