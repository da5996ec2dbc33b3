"""The methods that a problem's structure suggests: a first guess, and what to try from there."""

from collections.abc import Iterator
from typing import Any

from .._core.problem import Problem
from .._core.sampling.job import Job
from .._core.transform import Transformed, originals
from .._levels import LevelFunction, Levels
from .._methods.importance import Importance
from .._methods.rotation import Rotated
from .._nested.problem import Nested, NestedProblem
from .._nested.smoothing import smoothing_pays
from .._paths.controls import control_helps
from .._paths.models.cir import CIR
from .._paths.models.sde import SDE
from .._paths.payoffs.kinks import Profile
from .._paths.payoffs.statistics import Max, Min
from .._paths.problem import Paths
from .._transforms import can_condition
from .method import FEW_SCRAMBLES, Method

_FIRST_STEPS = 4  # Sobol' points gain nothing from coarser grids
_MOST_FIRST_STEPS = 1 << 17
# A pilot run is shorter than the run that has begun, so it sees less of the bias and its forecast
# is too low. It is lower still for a scheme that is second in line, whose bias is larger.
_MARGIN, _SECOND_SCHEME_MARGIN = 2, 8


class Candidates:
    """Unless it `may_fit` them, the first guess has no control or rotation, which take work."""

    def __init__(self, problem: Problem, seed: int, may_fit: bool) -> None:
        self._problem, self._fitting = problem, may_fit and not isinstance(problem, Importance)
        self._seed, self._jobs = seed, dict[Method, Job]()
        cores: list[Any] = originals(problem)
        self._core = core = cores[0]
        self._payoff: Any = getattr(core, "payoff", None)
        self._is_bare = isinstance(problem, Paths | NestedProblem)
        self._of_paths = all(isinstance(c, Paths) for c in cores)
        free = self._of_paths and all(c.scheme is None and c.model == core.model for c in cores)
        promising = core.promising_schemes if free else ()
        if promising and self._is_bare and core.model.dates_scheme and core.is_on_dates:
            promising = (core.model.dates_scheme,)
        self.schemes: list[Any] = [s for s in promising if _takes(problem, s)] or [None]

    def first(self) -> Method:
        if isinstance(self._core, LevelFunction):
            return Method()
        # A scheme that is otherwise second in line may be the one that can be conditioned.
        gaussian = (s for s in self.schemes if s and self._core.under(s).conditionally_gaussian)
        scheme = next(gaussian, self.schemes[0])
        suits = scheme == self.schemes[0] or self._conditions(scheme)
        return self._guess(scheme if suits else self.schemes[0])

    def job(self, method: Method) -> Job:
        if method not in self._jobs:
            self._jobs[method] = method.job(self._problem, self._seed)
        return self._jobs[method]

    def margin(self, method: Method) -> float:
        likeliest = method.conditioned or method.scheme == self.schemes[0]
        return _MARGIN if likeliest else _SECOND_SCHEME_MARGIN

    def neighbours(self, method: Method, rare: bool) -> Iterator[Method]:
        """The likeliest to help come first, and plain sampling last."""
        if isinstance(self._core, LevelFunction):
            return
        profile, biased = self._profile, not self._paths(method.scheme).facts.unbiased
        unfitted = {"controlled": False, "rotated": False}
        drift: dict[str, Any] = {"drifted": not method.drifted, **unfitted}
        changed: list[dict[str, Any]] = []
        if profile and not profile.spike and not (method.conditioned and self._of_paths):
            changed.append({"smoothed": not method.smoothed, "controlled": False})
            if rare and self._payoff.on in (Max(), Min()):
                # Smoothing along one direction blurs the several routes to such an event.
                changed.insert(0, {**drift, "drifted": True, "smoothed": False})
        if biased and self._can_extrapolate(method.scheme):
            changed.append({"richardson": 1 - method.richardson})
        if biased and self._of_paths and method.normals == "exact":
            changed.append({"antithetic": not method.antithetic})
        if not isinstance(self._problem, Importance):
            changed.insert(len(changed) * (not rare), drift)
        if method.controlled or (method.scrambles and not (self._of_paths or method.drifted)):
            changed.append({"controlled": False} if method.controlled else {"rotated": True})
        if profile and method.conditioned and self._of_paths:
            changed.append({"conditioned": False, "smoothed": True, "controlled": False})
        pseudo = {"scrambles": 0, "rotated": False}
        cheap = {**pseudo, "normals": "dyadic", "antithetic": False}
        changed.append(
            cheap if method.scrambles else {"scrambles": FEW_SCRAMBLES, "normals": "exact"}
        )
        yield from (method.but(**change) for change in changed)
        for scheme in self.schemes:
            if scheme != method.scheme and not method.conditioned:
                guess = self._guess(scheme)
                yield guess.but(**drift | {"drifted": True}) if method.drifted else guess
        yield method.but(**pseudo, normals="exact")

    def _guess(self, scheme: str | None) -> Method:
        conditioned = self._conditions(scheme)
        steps = self._steps(scheme, conditioned)
        method = Method(scheme, steps, conditioned=conditioned, scrambles=FEW_SCRAMBLES)
        loss = self._core.loss if self._is_bare and not self._of_paths else None
        method = method.but(sobol=isinstance(loss, Nested) and loss.may_take_sobol)
        method = method.but(smoothed=self._should_smooth(method))
        if not self._of_paths:
            return method.but(rotated=self._fitting and method.conditioned)
        paths, problem = self._paths(scheme), method.applied(self._problem)
        has_noise = problem.facts.is_random
        if self._fitting and has_noise:
            one_normal = problem.facts.unbiased and problem.dimension(0) == 1
            rotated = not (one_normal or isinstance(self._problem, Rotated))
            method = method.but(
                controlled=self._is_bare and control_helps(problem), rotated=rotated
            )
        if paths.facts.unbiased:
            return method
        twins = scheme is not None and paths.discretised.antithetic
        return method.but(
            richardson=int(not paths.discretised.implicit and self._can_extrapolate(scheme)),
            antithetic=twins and has_noise and not method.smoothed,
        )

    def _conditions(self, scheme: str | None) -> bool:
        return self._is_bare and can_condition(Method(scheme).applied(self._problem))

    def _paths(self, scheme: str | None) -> Any:
        return self._core.replace(scheme=scheme) if scheme else self._core

    def _steps(self, scheme: str | None, conditioned: bool) -> int | None:
        if not isinstance(self._problem, Paths):
            return None
        paths = self._paths(scheme)
        if not paths.has_default_steps or paths.discretised.exact:
            return None
        steps = paths.model.first_steps(paths.scheme_name, paths.maturity)
        # Levels that couple well leave most of the work to level 0, which should then be coarse.
        coupled = paths.discretised.weak_order > 1 and not conditioned
        steps = max(_FIRST_STEPS // (1 + coupled), steps, paths.facts.stable_size)
        return steps if paths.size(0) < steps <= _MOST_FIRST_STEPS else None

    def _should_smooth(self, method: Method) -> bool:
        if not (profile := self._profile):
            return False
        if isinstance(self._problem, NestedProblem):
            nested: Any = method.applied(self._problem)
            return (method.conditioned or not profile.slope) and smoothing_pays(nested.loss)
        paths = self._paths(method.scheme)
        # The end point, along which smoothing integrates, says little of a model that forgets.
        forgets = isinstance(paths.model, CIR | SDE) and paths.facts.stable_size > _FIRST_STEPS
        forgets = forgets or not paths.discretised.brownian
        return not method.conditioned and bool(profile.spike or not (profile.slope or forgets))

    @property
    def _profile(self) -> Profile | None:
        """Of the payoff, if it is still to be smoothed and can be."""
        if not isinstance(problem := self._problem, Paths):
            return self._payoff.profile if self._is_bare else None
        return None if isinstance(problem.kinks, str) else problem.kinks[0].profile

    def _can_extrapolate(self, scheme: str | None) -> bool:
        """A bias slower than the scheme's order survives extrapolation, whose noise hides it."""
        if not isinstance(self._core, Paths):
            return isinstance(self._core, Levels)
        paths = self._paths(scheme)
        # First-order schemes in logarithms often beat that order, and extrapolating then harms.
        irregular = paths.facts.weak_order == 1 and paths.discretised.logarithmic
        return paths.facts.least_order >= paths.facts.weak_order and not (
            irregular or paths.has_bridges
        )


def _takes(problem: Any, scheme: str) -> bool:
    """Under some schemes, the parts of a stack need different numbers of normals."""
    try:
        return not isinstance(problem, Transformed) or bool(problem.replace(scheme=scheme))
    except ValueError:
        return False
