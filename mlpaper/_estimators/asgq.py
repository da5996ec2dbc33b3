"""Dimension-adaptive sparse-grid quadrature (Gerstner and Griebel, 2003)."""

import itertools
import time
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from .. import _checks as check
from .._problems.base import Problem
from .._result import Result
from .._transforms.base import Transformed
from .._transforms.richardson import extrapolated
from .run import warned
from .sparse_grid import HIGHEST_RULE, Index, SparseGrid, own_points, parents, raised

_SHARE_REFINED = 0.7  # of the error estimate, in each round
_TAIL_RULE, _MOST_SWEPT = 4, 16  # that rule has nodes out to 6.9


def asgq(
    problem: Problem,
    tol: float | None = None,
    *,
    steps: int,
    richardson: int = 0,
    rtol: float | None = None,
    max_points: int = 200_000,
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

    Returns
    -------
    Result
        Its `stderr` is the estimated quadrature error, and its `bias` NaN.
    """
    started, users_own = time.perf_counter(), not isinstance(problem, Transformed)
    problem = _on_grid(problem, steps, richardson)
    swept = min(problem.directions(0).factors, _MOST_SWEPT) if users_own else 0
    if tol is None and rtol is None:
        raise ValueError("tol=None and rtol=None do not say when to stop; pass such as tol=1e-4")
    tol = 0.0 if tol is None else check.number("tol", tol, above=0)
    rtol = 0.0 if rtol is None else check.number("rtol", rtol, above=0)
    max_points = check.integer("max_points", max_points, at_least=2)
    value, error, points, failure = _adapt(problem, tol, rtol, max_points, swept)
    error = error + problem.accuracy * np.abs(value)
    failure = failure and f"the error may still be {error.max():.2g}; {failure}"
    columns = {
        "level": np.array([0]),
        problem.size_name: np.array([problem.size(0)]),
        "samples": np.array([points]),
        "mean": value.reshape(1, *problem.shape),
        "cost": np.array([problem.cost(0, 1)]),
    }
    value, error, bias = (problem.shaped(x) for x in (value, error, np.nan * value))
    seconds = time.perf_counter() - started
    cost = points * problem.cost(0, 1)
    return warned(
        Result(value, error, bias, not failure, cost, seconds, None, "asgq", _columns=columns),
        failure,
    )


def mixed_differences(
    problem: Problem, indices: Sequence[Sequence[int]], *, steps: int, richardson: int = 0
) -> np.ndarray:
    """What each multi-index adds to a sparse grid: ΔQ of (3.1) in Bayer, Ben Hammouda and Tempone.

    An index lists a rule for each normal, in the order of the bridge: 0 for the origin alone, k for
    2ᵏ + 1 points. Missing ones are 0. The other parameters are those of `asgq`.
    """
    problem = _on_grid(problem, steps, richardson)
    grid, differences = SparseGrid(lambda u: _integrand(problem, u), problem.dimension(0)), []
    for given in indices:
        rules = [check.integer("indices", r, at_least=0, at_most=HIGHEST_RULE) for r in given]
        if len(rules) > problem.dimension(0):
            raise ValueError(f"index {given} is too long; pass up to {problem.dimension(0)} rules")
        lower = itertools.product(*({r, max(r - 1, 0), 0} for r in rules))
        grid.add(map(_sparse, lower))
        differences.append(grid.difference(_sparse(rules)))
    return np.reshape(differences, (-1, *problem.shape))


def _sparse(rules: Sequence[int]) -> Index:
    return tuple((coordinate, rule) for coordinate, rule in enumerate(rules) if rule)


def _on_grid(problem: Problem, steps: int, richardson: int) -> Problem:
    check.instance("problem", problem, Problem, "a problem, such as smooth(Paths(model, payoff))")
    problem = problem.for_quadrature()
    if problem.has_kink:
        raise ValueError(
            f"problem={problem!r} has a kink or jump, on which sparse grids converge slowly and "
            "misjudge their error; pass smooth(problem)"
        )
    if problem.caveat:
        warnings.warn(f"{problem.caveat}.", stacklevel=3)
    steps = check.integer("steps", steps, at_least=1)
    return extrapolated(problem.starting_at(steps), richardson)


def _integrand(problem: Problem, points: np.ndarray) -> np.ndarray:
    values = problem.evaluate(0, problem.by_importance(0, points))[0]
    if not np.isfinite(values).all():
        raise FloatingPointError(
            f"the integrand is NaN or infinite at a node (steps={problem.size(0)}). Make the "
            "payoff finite wherever a discrete path can end, or raise steps"
        )
    return values


def _adapt(
    problem: Problem, tol: float, rtol: float, max_points: int, swept: int
) -> tuple[np.ndarray, np.ndarray, int, str | None]:
    """The value, its error estimate, the number of evaluations, and why it stopped short.

    The first `swept` coordinates are refined into the tails, where a user's function may bend.
    """
    dimension = problem.dimension(0)
    # A difference can vanish by symmetry about the origin, and hide larger ones behind it. So each
    # is also taken about a typical point, and the larger of the two guides the refinement.
    generator, shape = np.random.default_rng(0), (dimension, 1)
    offset = generator.choice([-1, 1], shape) * generator.uniform(0.7, 1.1, shape)

    def both(points: np.ndarray) -> np.ndarray:
        values = _integrand(problem, np.hstack([points, points + offset]))
        return np.vstack(np.hsplit(values, 2))

    grid = SparseGrid(both, dimension)
    grid.add([()])
    value = np.split(grid.difference(()), 2)[0].copy()
    error, beyond_rules = np.full_like(value, np.inf), np.zeros_like(value)
    refined: dict[Index, list[int]] = {}
    frontier: dict[Index, np.ndarray] = {(): error}
    chosen, sizes = list(frontier), dict.fromkeys(frontier, np.inf)
    while True:
        fresh = list(dict.fromkeys(n for old in chosen for n in _opened(old, refined, dimension)))
        if 2 * (grid.points + sum(map(own_points, fresh))) > max_points:
            remedy = f"raise max_points={max_points}, loosen the tolerance or take fewer steps"
            return value, error, 2 * grid.points, remedy
        grid.add(fresh)
        for index in chosen:
            size = frontier.pop(index)
            beyond_rules += size if any(rule == HIGHEST_RULE for _, rule in index) else 0
        differences = np.reshape([*map(grid.difference, fresh)], (len(fresh), 2, len(value)))
        value += differences[:, 0].sum(axis=0)
        sizes.update(zip(fresh, np.abs(differences[:, 0]).max(axis=1).tolist(), strict=True))
        for index, size in zip(fresh, np.abs(differences).max(axis=1), strict=True):
            frontier[index] = size
            _promote_blockers(index, sizes, frontier)
        error = beyond_rules + np.sum([*frontier.values()], axis=0)
        allowed = np.maximum(np.maximum(tol, rtol * np.abs(value)), 1e-150)
        if not (value.any() or error.any()) and problem.is_random(0):
            return value, error + np.inf, 2 * grid.points, "every node gave zero; check the strike"
        if (error <= allowed).all():
            chosen = [
                i for i in frontier if len(i) == 1 and i[0][0] < swept and i[0][1] < _TAIL_RULE
            ]
            if chosen:
                continue
            return value, error, 2 * grid.points, None
        if (beyond_rules >= allowed).any():
            return value, error, 2 * grid.points, "the integrand is too rough; use mc or mlmc"
        chosen = _most_profitable(frontier, allowed - beyond_rules)


def _opened(index: Index, refined: dict[Index, list[int]], dimension: int) -> Iterator[Index]:
    """Mark `index` as refined, and give the neighbours whose predecessors now all are.

    `refined` lists, for each refined index, the coordinates in which the next index is refined too.
    """
    refined[index] = []
    lower = parents(index)
    for below, (coordinate, _) in zip(lower, index, strict=True):
        refined[below].append(coordinate)
    free = (
        set.intersection(*(set(refined[below]) for below in lower)) if lower else range(dimension)
    )
    rules = dict(index)
    return iter([raised(index, c) for c in sorted(free) if rules.get(c, 0) < HIGHEST_RULE])


def _promote_blockers(
    index: Index, sizes: dict[Index, float], frontier: dict[Index, np.ndarray]
) -> None:
    """A mixed difference larger than its parent belies the small indices that bar its way."""
    for parent in parents(index) if len(index) > 1 else ():
        for other, _ in parent if sizes[index] > sizes[parent] else ():
            if (blocker := raised(parent, other)) in frontier:
                frontier[blocker] = np.maximum(frontier[blocker], frontier[index] / 10)


def _most_profitable(frontier: dict[Index, np.ndarray], allowed: np.ndarray) -> list[Index]:
    indices = list(frontier)
    errors = (np.array(list(frontier.values())) / allowed).max(axis=1)
    order = np.argsort(-errors / [own_points(index) for index in indices], kind="stable")
    wanted = min(_SHARE_REFINED * errors.sum(), errors.sum() - 0.5)
    return [indices[i] for i in order[: np.searchsorted(errors[order].cumsum(), wanted) + 1]]
