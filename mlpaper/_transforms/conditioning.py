"""Conditional Monte Carlo: whatever is normal or lognormal given the rest is integrated exactly."""

import dataclasses

from .. import _checks as check
from .._problems.base import Problem
from .._problems.loss import Loss
from .._problems.nested import NestedProblem
from .._problems.paths import Paths
from .conditioned_asset import ConditionedAsset
from .conditioned_sum import ConditionedSum
from .importance import inside_drift
from .rewritten import Conditioned, Unsuitable


def condition(problem: Problem) -> Problem:
    """The same expectation, with the lognormal part of each sample integrated in closed form.

    It applies to a call, put, digital or density, or a contract that is one of those, written on:

    - an asset that is normal or lognormal given the other states, as under `Heston` or an `SDE`
      whose formulas show that. No normals are drawn for the asset's own noise.
    - a positive sum of such lognormal prices over dates, or over the assets of a `GBM`, such as an
      Asian or a basket. One normal is integrated, along the sum's gradient.

    A portfolio's `exceeds` or `excess` gets Black–Scholes values in place of inner samples. Paths
    that name no scheme get one that has the structure.

    References
    ----------
    Romano and Touzi (1997), Contingent claims and market completeness in a stochastic volatility
    model. Liu and Owen (2023), Preintegration via active subspace.
    """
    check.instance("problem", problem, Problem, "a problem, such as Paths(model, payoff)")
    return inside_drift(problem, _conditioned)


def _conditioned(problem: Problem) -> Problem:
    if isinstance(problem, NestedProblem) and isinstance(problem.loss, Loss):
        return dataclasses.replace(problem, loss=problem.loss.priced(), inner_samples=1)
    if isinstance(problem, Conditioned):
        return problem
    try:
        if not isinstance(problem, Paths):
            raise Unsuitable("it needs Paths as they are, or a portfolio's loss")
        schemes = (problem.scheme,) if problem.scheme else problem.promising_schemes
        return _of_paths(problem.replace(scheme="platen" if "platen" in schemes else schemes[0]))
    except Unsuitable as reason:
        raise Unsuitable(
            f"problem={problem!r} cannot be conditioned: {reason}; try smooth, or another scheme"
        ) from None


def _of_paths(paths: Paths) -> Conditioned:
    if isinstance(reason := paths.kinks, str):
        raise Unsuitable(f"its payoff needs just one kink or jump, and {reason}")
    if paths.is_joint_density:
        raise Unsuitable("it is a joint density")
    if paths.model.assets == 1 and not paths.discretised.recorded:
        return ConditionedAsset(paths)
    try:
        return ConditionedAsset(paths)
    except Unsuitable:
        return ConditionedSum(paths)
