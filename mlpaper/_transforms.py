"""`smooth` and `condition`, which hand a problem to the subject that knows its structure."""

import dataclasses

from numpy.typing import ArrayLike

from . import _checks as check
from ._core.problem import Problem, check_problem
from ._core.transform import Transformed, transformed
from ._nested.loss import Loss
from ._nested.problem import NestedProblem
from ._nested.smoothing import smooth_nested
from ._paths.conditioning.base import Conditioned, Unsuitable
from ._paths.conditioning.choice import condition_paths
from ._paths.greeks.sensitivity import Derivatives
from ._paths.problem import Paths
from ._paths.smoothing.smoothed import smooth_paths


def smooth(
    problem: Problem, direction: str | ArrayLike | None = None, *, laguerre: int | None = None
) -> Problem:
    """The same expectation, with the payoff's kink or jump integrated out.

    One normal variable y, a combination of the Brownian motions' end points, is singled out. For
    each sample of the rest, every y at which the payoff has its kink is found, and the payoff is
    integrated over y between them. A density whose paths are too rough for that gets a kernel.

    Parameters
    ----------
    problem : Problem
        Paths with a call, put, digital or density, or with a contract that is one call, put or
        digital on some formula of the path; or a nested loss's `exceeds` or `excess`.
    direction : "equal", "first" or array_like, optional
        The weight in y of each of the scheme's independent Brownian motions, or of each outer
        normal. By default y follows the payoff's average gradient, which also suits spreads.
        For paths, "equal" is Bayer, Ben Hammouda and Tempone's choice: equal weights on the
        motions that drive only the assets. For a portfolio, "first" is Xu and Wang's: the first
        asset, which must be independent of the rest and is priced by Black–Scholes.
    laguerre : int, optional
        Integrate by the paper's two-sided Gauss–Laguerre rule with so many nodes a side, whose
        error is not in the error bar. By default the integrals are in closed form, and add none.

    References
    ----------
    Bayer, Ben Hammouda and Tempone, Numerical smoothing and hierarchical approximations for
    efficient option pricing and density estimation, sections 2.2 and 6.2.
    """
    check_problem(problem)
    if laguerre is not None:
        laguerre = check.integer("laguerre", laguerre, at_least=1, at_most=128)
    return transformed(problem, lambda inner: _smoothed(inner, direction, laguerre))


def _smoothed(problem: Problem, direction: str | ArrayLike | None, laguerre: int | None) -> Problem:
    if isinstance(problem, Derivatives):
        problem = problem.as_differences() or problem
    if isinstance(problem, Transformed) and not problem.facts.has_kink:
        if direction is not None or laguerre:
            raise ValueError(
                f"direction={direction!r} and laguerre={laguerre!r} cannot change a problem that "
                "is smooth already; pass them to the first call of smooth"
            )
        return problem
    if isinstance(problem, NestedProblem):
        return smooth_nested(problem, direction, laguerre)
    if not isinstance(problem, Paths):
        raise ValueError(
            f"problem={problem!r} does not say where its kink is; smooth needs Paths with a payoff "
            "such as Call, Put, Digital or Density, and goes inside control, antithetic and rotate"
        )
    return smooth_paths(problem, direction, laguerre)


def condition(problem: Problem) -> Problem:
    """The same expectation, with the lognormal part of each sample integrated in closed form.

    A call, put, digital or density, or a contract that is one of those, may be written on:

    - an asset that is normal or lognormal given the other states, as under `Heston` or an `SDE`
      whose formulas show that. No normals are drawn for the asset's own noise.
    - a positive sum of such lognormal prices over dates, or over the assets of a `GBM`, such as an
      Asian or a basket. One normal is integrated, along the sum's gradient.

    Other options and contracts on dates, under `GBM` or `Heston`, are integrated along one
    direction that lifts every price, across the kinks and jumps at which prices pass a level.

    A portfolio's `exceeds` or `excess` gets Black–Scholes values in place of inner samples. Paths
    that name no scheme get one that has the structure.

    References
    ----------
    Romano and Touzi (1997), Contingent claims and market completeness in a stochastic volatility
    model. Liu and Owen (2023), Preintegration via active subspace.
    """
    check_problem(problem)
    return transformed(problem, _conditioned)


def can_condition(problem: Problem) -> bool:
    return not isinstance(_conditioned_or_why_not(problem), str)


def _conditioned(problem: Problem) -> Problem:
    if isinstance(found := _conditioned_or_why_not(problem), str):
        raise Unsuitable(
            f"problem={problem!r} cannot be conditioned: {found}; try smooth, or another scheme, "
            "such as Heston's 'qe' or 'nv'"
        )
    return found


def _conditioned_or_why_not(problem: Problem) -> Problem | str:
    if isinstance(problem, NestedProblem) and isinstance(problem.loss, Loss):
        return dataclasses.replace(problem, loss=problem.loss.priced(), inner_samples=1)
    if isinstance(problem, Conditioned):
        return problem
    if not isinstance(problem, Paths):
        return "it needs Paths as they are, or a portfolio's loss"
    try:
        return condition_paths(problem)
    except Unsuitable as reason:
        return str(reason)
