"""A family's case, given an estimator and a tolerance: one line of Python and its truth."""

from typing import NamedTuple

import numpy as np

from .draws import Case, Draw, rounded
from .families import FAMILIES
from .truths.laws import ACCURACY, NoTruth
from .units import in_units

_GROUP = 20
_TRANSFORMS = {
    "": "{}",
    "smooth": "ml.smooth({})",
    "importance": "ml.importance({})",
    "both": "ml.importance(ml.smooth({}))",
}


class Generated(NamedTuple):
    number: int
    """Its index among the seed's problems."""
    family: str
    kind: str
    """"plain" leaves the method to the library, at 1%; "explicit" names one, at 1% to 50%."""
    source: str
    """The call that is run, with only `ml`, `np` and `stats` in scope."""
    truth: tuple[float, ...]
    tol: tuple[float, ...]
    accuracy: tuple[float, ...]
    """A bound on the truth's own error. Like `truth` and `tol`, it has an entry an output."""
    finite_variance: bool


def problem(seed: int, index: int, tight: bool = False) -> Generated:
    """A pure function of its arguments. The families take turns, and half are in odd units.

    If `tight`, it is a plain call to 0.1%, within 10⁹ steps.
    """
    turn, place = divmod(index, len(FAMILIES))
    # A family's problems stay the same when more families are added.
    family, draw = (
        list(FAMILIES)[place],
        Draw(seed, _GROUP * turn + place % _GROUP, place // _GROUP),
    )
    draw.plain |= tight
    case = _with_a_truth(family, draw)
    if (units := Draw(seed, turn, place, 1)).chance(0.5):
        case = in_units(case, *(float(f"1e{2 * units.rng.integers(-n, n + 1)}") for n in (9, 4)))
    truth = np.atleast_1d(case.truth)
    share = 0.001 if tight else 0.01 if draw.plain else draw.spanning(0.01, 0.5)
    scale = np.abs(truth) if case.scale is None else np.full(truth.shape, case.scale)
    chance = 0.3 if truth.size == 1 else 0.7
    if case.relative or (draw.plain and case.scale is None and draw.chance(chance)):
        tolerance, tol = f"rtol={share}", share * scale
    else:
        tol = np.full(truth.shape, rounded(share * scale.max()))
        tolerance = f"tol={tol[0]:.3g}"
    most = "1e9" if tight else "5e10" if draw.plain else "3e8"
    limits = f"seed={draw.rng.integers(10**6)}, max_cost={most}, workers=1"
    if case.measure or draw.plain:
        source = f"ml.{case.measure or 'estimate'}({case.problem}, {tolerance}, {limits})"
    else:
        source = _explicit(draw, case, tolerance, limits)
    kind = "plain" if draw.plain else "explicit"
    truths, tols, accuracy = (tuple(x.tolist()) for x in (truth, tol, ACCURACY * scale))
    return Generated(index, family, kind, source, truths, tols, accuracy, case.finite_variance)


def indices(count: int, start: int = 0, family: str | None = None) -> range:
    """So many indices from `start` on, of every family or of one."""
    if family is None:
        return range(start, start + count)
    first = start + (list(FAMILIES).index(family) - start) % len(FAMILIES)
    return range(first, first + count * len(FAMILIES), len(FAMILIES))


def _with_a_truth(family: str, draw: Draw) -> Case:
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
    if case.one_step and draw.chance(0.4):
        smoothed = _TRANSFORMS["smooth" if "smooth" in case.transforms else ""].format(case.problem)
        return f"ml.asgq({smoothed}, {tolerance}, steps=1)"
    # The least transformed comes most often: it is the likeliest to miss a rare event.
    text = _TRANSFORMS[draw.pick([case.transforms[0], *case.transforms])].format(case.problem)
    estimator, options = draw.pick(case.estimators), ""
    if "q" not in estimator and "mc" in case.estimators and draw.chance(0.3):
        options += ", normals='dyadic'"
    if case.richardson and draw.chance(0.2):
        options += ", richardson=1"
    return f"ml.{estimator}({text}, {tolerance}{options}, {limits})"
