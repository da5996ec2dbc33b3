"""A generated problem: a family's case with an estimator and a tolerance, as one line of Python."""

from typing import NamedTuple

import numpy as np

from .draws import Case, Draw, rounded
from .families import FAMILIES
from .truths.laws import ACCURACY, NoTruth
from .units import in_units

_GROUP = 20  # families are seeded in groups of this size, so a new one changes no earlier problem
_TRANSFORMS = {
    "": "{}",
    "smooth": "ml.smooth({})",
    "importance": "ml.importance({})",
    "both": "ml.importance(ml.smooth({}))",
}


class Generated(NamedTuple):
    number: int
    """The problem's index among those of its seed."""
    family: str
    kind: str
    """Either "plain" (`estimate`, to 1%) or "explicit" (a named method, to 1%–50%)."""
    source: str
    """The call that is run, with only `ml`, `np` and `stats` in scope."""
    truth: tuple[float, ...]
    tol: tuple[float, ...]
    accuracy: tuple[float, ...]
    """A bound on the truth's own error. Like `truth` and `tol`, it has one entry per output."""
    finite_variance: bool


def problem(seed: int, index: int, tight: bool = False) -> Generated:
    """The problem with this seed and index. The families take turns, and half are in odd units.

    If `tight`, the problem is plain, with a tolerance of 0.1% and a cost of at most 10⁹.
    """
    turn, place = divmod(index, len(FAMILIES))
    family = list(FAMILIES)[place]
    draw = Draw(seed, _GROUP * turn + place % _GROUP, place // _GROUP)
    draw.plain |= tight
    case = _with_a_truth(family, draw)
    units = Draw(seed, turn, place, 1)
    if units.chance(0.5) and not case.has_own_units:
        state, time = (float(f"1e{2 * units.rng.integers(-n, n + 1)}") for n in (9, 4))
        case = in_units(case, state, time)
    if draw.plain:
        share, max_cost = (0.001, "1e9") if tight else (0.01, "5e10")
    else:
        share, max_cost = draw.log_uniform(0.01, 0.5), "3e8"
    truth = np.atleast_1d(case.truth)
    scale = np.abs(truth) if case.scale is None else np.full(truth.shape, case.scale)
    chance = 0.3 if truth.size == 1 else 0.7
    if case.relative or (draw.plain and case.scale is None and draw.chance(chance)):
        tolerance, tol = f"rtol={share}", share * scale
    else:
        tol = np.full(truth.shape, rounded(share * scale.max()))
        tolerance = f"tol={tol[0]:.3g}"
    limits = f"seed={draw.rng.integers(10**6)}, max_cost={max_cost}, workers=1"
    if case.measure or draw.plain:
        source = f"ml.{case.measure or 'estimate'}({case.problem}, {tolerance}, {limits})"
    else:
        source = _explicit(draw, case, tolerance, limits)
    kind = "plain" if draw.plain else "explicit"
    truths, tols, accuracy = (tuple(x.tolist()) for x in (truth, tol, ACCURACY * scale))
    return Generated(index, family, kind, source, truths, tols, accuracy, case.finite_variance)


def indices(count: int, start: int = 0, family: str | None = None) -> range:
    """`count` indices from `start` on, of all the families or of only one."""
    if family is None:
        return range(start, start + count)
    first = start + (list(FAMILIES).index(family) - start) % len(FAMILIES)
    return range(first, first + count * len(FAMILIES), len(FAMILIES))


def _with_a_truth(family: str, draw: Draw) -> Case:
    """Draw cases of a family until one has a true value that is known, finite and not zero."""
    for _ in range(100):
        try:
            with np.errstate(all="ignore"):
                case = FAMILIES[family](draw)
        except NoTruth:
            continue
        if np.all(np.isfinite(case.truth)) and np.all(np.abs(case.truth) > 1e-200):
            return case
    raise RuntimeError(f"the family {family} draws no problem whose truth it can compute")


def _explicit(draw: Draw, case: Case, tolerance: str, limits: str) -> str:
    """The source of a call that names its estimator, with random transforms and options."""
    if case.one_step and draw.chance(0.4):
        smoothed = _TRANSFORMS["smooth" if "smooth" in case.transforms else ""].format(case.problem)
        return f"ml.asgq({smoothed}, {tolerance}, steps=1)"
    # The first transform is the least, and so the likeliest to miss a rare event: it counts twice.
    text = _TRANSFORMS[draw.pick([case.transforms[0], *case.transforms])].format(case.problem)
    estimator, options = draw.pick(case.estimators), ""
    if "q" not in estimator and "mc" in case.estimators and draw.chance(0.3):
        options += ", normals='dyadic'"
    if case.richardson and draw.chance(0.2):
        options += ", richardson=1"
    return f"ml.{estimator}({text}, {tolerance}{options}, {limits})"
