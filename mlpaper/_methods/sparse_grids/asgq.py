"""Dimension-adaptive sparse-grid quadrature.

The integral is the sum of the mixed differences ΔQ of Gauss–Hermite rules over a set of
multi-indices. The set grows where a difference is largest for its work, and the differences at its
edge estimate the error. See Gerstner and Griebel (2003), Dimension-adaptive tensor-product
quadrature.
"""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Sequence

import numpy as np

from ... import _checks as check
from ..._compiler.memory import Scratch
from ..._compiler.simd import WIDTH
from ..._core.messages import unstable
from ..._core.problem import Problem, require_normals, shaped
from ..._core.result import Result
from ..._core.richardson import extrapolated
from ..._core.run import warned
from ..._core.sampling.scouts import Scouts
from ..._core.sampling.workers import with_scratch
from ..._core.tables import Check, Checks
from ..._core.transform import Transformed
from ..._random.stream import round_up
from .frontier import Frontier
from .grid import HIGHEST_RULE, SparseGrid

_MOST_NORMALS = 1 << 14
_POINTS_AT_ONCE, _NUMBERS_AT_ONCE = 2048, 1 << 21
# A rule is exact for polynomials, so scouts only count values beyond so many times the range at the
# nodes: before the tails have been swept, and after.
_GROWTH = 2, 1000
# On a rough integrand low rules can agree by chance. In few dimensions, points are cheap enough for
# the first of them to aim at a far smaller error.
_FEW, _CHEAP_POINTS, _SHARPER = 6, 4096, 100
_TAIL_RULE, _MOST_SWEPT = 4, 16  # that rule has nodes out to 6.9


def asgq(
    problem: Problem,
    tol: float | None = None,
    *,
    steps: int,
    richardson: int = 0,
    rtol: float | None = None,
    max_points: int = 200_000,
    scout: bool = True,
) -> Result:
    """Integrate a smooth problem on one time grid by adaptive sparse Gauss–Hermite quadrature.

    The normals are those of a Brownian bridge, so that few of them matter much.

    Parameters
    ----------
    problem : Problem
        Such as `smooth(Paths(...))`. The scheme should be smooth too: for Heston, "ou" or "abr".
        A function of your own must be smooth: with a kink the error estimate is unreliable.
    tol, rtol : float
        The quadrature error wanted is max(tol, rtol·|value|). The time grid's bias is not in it.
    steps : int
        The number of time steps; with `richardson`, those of the coarsest grid.
    richardson : 0, 1 or 2
        How many finer grids to extrapolate with.
    max_points : int
        The limit on evaluations. Reaching it warns and gives `converged=False`.
    scout : bool
        Whether to look, by a few thousand random points, for large values that no node came near.

    Returns
    -------
    Result
        Its `stderr` is the estimated quadrature error, and its `bias` NaN.
    """
    started, is_untransformed = time.perf_counter(), not isinstance(problem, Transformed)
    problem = _on_grid(problem, steps, richardson)
    leading = set(range(min(problem.directions(0).factors, _MOST_SWEPT)))
    if tol is None and rtol is None:
        raise ValueError("tol=None and rtol=None do not say when to stop; pass such as tol=1e-4")
    tol = 0.0 if tol is None else check.number("tol", tol, above=0)
    rtol = 0.0 if rtol is None else check.number("rtol", rtol, above=0)
    max_points = check.integer("max_points", max_points, at_least=2)
    scouts = _scouts(problem) if check.flag("scout", scout) and problem.facts.is_random else None
    points, unseen, far = 0, np.zeros(1), False
    # Smoothing leaves its own normal to the last coordinate, where any roughness is.
    last = {problem.dimension(0) - 1}
    for swept in leading if is_untransformed else last if scouts else set(), leading | last:
        extremes = np.c_[[np.inf, -np.inf]].repeat(math.prod(problem.shape), axis=1)
        value, error, used, failure = _adapt(
            problem, tol, rtol, max_points - points, swept, extremes, bool(scouts)
        )
        points, allowed = points + used, np.maximum(tol, rtol * np.abs(value))
        if scouts:
            unseen = scouts.unseen(extremes + _GROWTH[far] * (extremes - extremes[::-1])).mean
        if (unseen <= allowed).all() or (failure and value.any()):
            break
        far = True
    else:
        failure = failure or "scouts found it beyond the nodes"
    if not failure and (problem.facts.floor > allowed).any():
        failure = "the problem's own arithmetic is too coarse; loosen the tolerance"
    error = np.maximum(error, unseen) + problem.facts.accuracy * np.abs(value) + problem.facts.floor
    failure = failure and f"the error may still be {error.max():.2g}; {failure}"
    checks = _checks(problem, failure, unseen if scouts else None, far)
    failure = next((detail for _, passed, detail in checks if not passed), None)
    columns = {
        "level": np.array([0]),
        problem.facts.size_name: np.array([problem.size(0)]),
        "samples": np.array([points]),
        "mean": value.reshape(1, *problem.shape),
        "cost": np.array([problem.cost(0, 1)]),
    }
    value, error, bias = (shaped(problem, x) for x in (value, error, np.nan * value))
    seconds = time.perf_counter() - started
    cost = points * problem.cost(0, 1) + (scouts.cost if scouts else 0)
    result = Result(value, error, bias, not failure, cost, seconds, None, "asgq")
    return warned(
        dataclasses.replace(result, _columns=columns, checks=checks, labels=problem.facts.labels),
        failure,
    )


def _scouts(problem: Problem) -> Scouts:
    scouts = Scouts(problem, 0, 1, np.zeros(2, np.uint64))
    for _ in range(1 + (scouts.size > 2)):
        with_scratch(scouts.look)
    return scouts


def _checks(problem: Problem, failure: str | None, unseen: np.ndarray | None, far: bool) -> Checks:
    """`far` says whether the scouts have at some time found more than the tolerance."""
    stable = 2 * problem.size(0) >= problem.facts.stable_size
    grid = "the grid was given" if stable else unstable(problem, 0)
    tails = "not scouted" if unseen is None else f"scouts found {unseen.max():.2g} beyond the nodes"
    if heavy := bool(far and failure):
        tails = (
            "the integrand has a tail too rare or heavy for a sparse grid, as when its variance is "
            "enormous; use estimate"
        )
    error = failure or "the differences left out are within the tolerance"
    rows = (
        ("stable grids", stable, grid),
        ("tails", not heavy, tails),
        ("error", not failure, error),
    )
    return Checks(Check(*row) for row in rows)


def mixed_differences(
    problem: Problem, indices: Sequence[Sequence[int]], *, steps: int, richardson: int = 0
) -> np.ndarray:
    """What each multi-index adds to a sparse grid: ΔQ of (3.1) in Bayer, Ben Hammouda and Tempone.

    An index lists a rule for each normal, in the order of the bridge: 0 for the origin alone, k for
    2ᵏ + 1 points. Missing ones are 0. The other parameters are those of `asgq`.
    """
    problem = _on_grid(problem, steps, richardson)
    grid, wanted = SparseGrid(_Integrand(problem), problem.dimension(0)), []
    for given in indices:
        rules = [check.integer("indices", r, at_least=0, at_most=HIGHEST_RULE) for r in given]
        if len(rules) > problem.dimension(0):
            raise ValueError(f"index {given} is too long; pass up to {problem.dimension(0)} rules")
        raises = [coordinate for coordinate, rule in enumerate(rules) for _ in range(rule)]
        wanted.append(functools.reduce(grid.raised, raises, grid.origin))
    needed = {row for index in wanted for row in index.lower} - {grid.origin.row}
    grid.evaluate(grid.indices[row] for row in sorted(needed))
    return grid.differences(wanted).reshape(-1, *problem.shape)


def _on_grid(problem: Problem, steps: int, richardson: int) -> Problem:
    require_normals(problem, "a sparse grid")
    problem = problem.for_quadrature()
    if problem.facts.has_kink:
        raise ValueError(
            f"problem={problem!r} has a kink or jump, on which sparse grids converge slowly and "
            "misjudge their error; pass smooth(problem)"
        )
    if problem.facts.caveat:
        warnings.warn(f"{problem.facts.caveat}.", stacklevel=3)
    steps = check.integer("steps", steps, at_least=1)
    problem = extrapolated(problem.starting_at(steps), richardson)
    if problem.dimension(0) > _MOST_NORMALS:
        raise ValueError(
            f"steps={steps} makes {problem.dimension(0):,} normals, above the limit of "
            f"{_MOST_NORMALS:,} for a sparse grid; pass fewer, or use mlqmc"
        )
    return problem


class _Integrand:
    """From (dimension, points), the most important normals first, to (outputs, points)."""

    def __init__(self, problem: Problem) -> None:
        fitting = _NUMBERS_AT_ONCE // max(problem.dimension(0), math.prod(problem.shape)) or 1
        self._problem, self._block = problem, round_up(min(fitting, _POINTS_AT_ONCE), WIDTH)
        self._tile = min(problem.layout(0).lanes, self._block)
        self._evaluate = problem.evaluator(0, self._block, Scratch(), 1)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        problem = self._problem
        values = np.empty((math.prod(problem.shape), points.shape[1]))
        for start in range(0, points.shape[1], self._block):
            block = np.s_[:, start : start + self._block]
            normals = problem.by_importance(0, points[block])
            # The evaluator pads to whole tiles, which is slow for functions left in Python.
            few = normals.shape[1] < self._tile
            values[block] = (problem.evaluate(0, normals) if few else self._evaluate(normals))[0]
        if not np.isfinite(values).all():
            raise FloatingPointError(
                f"the integrand is NaN or infinite at a node (steps={problem.size(0)}). Make the "
                "payoff finite wherever a discrete path can end, or raise steps"
            )
        return values


def _adapt(
    problem: Problem,
    tol: float,
    rtol: float,
    max_points: int,
    swept: set[int],
    extremes: np.ndarray,
    cautious: bool,
) -> tuple[np.ndarray, np.ndarray, int, str | None]:
    """The value, its error estimate, the number of evaluations, and why it stopped short.

    The `swept` coordinates are refined into the tails, where the integrand may bend. `extremes`
    receives its lowest and highest values. If `cautious`, the first points in few dimensions aim at
    a far smaller error, since on a rough integrand low rules can agree by chance.
    """
    dimension = problem.dimension(0)
    spare = _CHEAP_POINTS if cautious and dimension <= _FEW else 0
    # A difference can vanish by symmetry about the origin, and hide larger ones behind it. So each
    # is also taken about a typical point, and the larger of the two guides the refinement.
    generator, shape = np.random.default_rng(0), (dimension, 1)
    offset = generator.choice([-1, 1], shape) * generator.uniform(0.7, 1.1, shape)
    integrand = _Integrand(problem)

    def both(points: np.ndarray) -> np.ndarray:
        count = points.shape[1]
        twice = np.empty((dimension, 2 * count))
        twice[:, :count] = points
        np.add(points, offset, out=twice[:, count:])
        values = integrand(twice)
        nodes = values[:, :count]
        np.minimum(extremes[0], nodes.min(axis=1), out=extremes[0])
        np.maximum(extremes[1], nodes.max(axis=1), out=extremes[1])
        return np.concatenate([nodes, values[:, count:]])

    grid, outputs = SparseGrid(both, dimension), extremes.shape[1]
    value = grid.differences([grid.origin])[0, :outputs]
    frontier, chosen = Frontier(grid, value), [grid.origin]
    error, beyond_rules = frontier.error, np.zeros(outputs)
    while True:
        fresh = frontier.refine(chosen, max_points // 2 - grid.points)
        if fresh is None:
            if (error <= np.maximum(tol, rtol * np.abs(value))).all() and value.any():
                return value, error, 2 * grid.points, None
            remedy = f"raise max_points={max_points}, loosen the tolerance or take fewer steps"
            return value, error, 2 * grid.points, remedy
        grid.evaluate(fresh)
        differences = grid.differences(fresh).reshape(len(fresh), 2, outputs)
        value += differences[:, 0].sum(axis=0)
        exhausted = [index.row for index in chosen if HIGHEST_RULE in index.rules]
        beyond_rules = sum(frontier.errors[exhausted], beyond_rules)
        frontier.add(fresh, differences[:, 0], np.abs(differences).max(axis=1))
        error = beyond_rules + frontier.error
        allowed = np.maximum(np.maximum(tol, rtol * np.abs(value)), 1e-150)
        if 2 * grid.points < spare and (error <= allowed).all() and frontier:
            allowed = np.minimum(allowed / _SHARPER + 2 * beyond_rules, allowed)
        if (error <= allowed).all():
            if chosen := frontier.on_axes(swept, _TAIL_RULE):
                continue
            if not (value.any() or error.any()) and problem.facts.is_random:
                zero = "every node gave zero; check the strike"
                return value, error + np.inf, 2 * grid.points, zero
            return value, error, 2 * grid.points, None
        if (beyond_rules >= allowed).any():
            rough = "the integrand is too rough, or its variance is enormous; use estimate"
            return value, error, 2 * grid.points, rough
        chosen = frontier.most_profitable(allowed - beyond_rules)
