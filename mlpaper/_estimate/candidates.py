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
from .._paths.conditioning.lifted import ConditionedPieces
from .._paths.controls import control_helps
from .._paths.models.assets import Assets
from .._paths.payoffs.kinks import Profile
from .._paths.payoffs.statistics import Max, Min
from .._paths.problem import Paths
from .._paths.skeleton.problem import has_skeleton
from .._transforms import can_condition, smooth
from .method import FEW_SCRAMBLES, Method

_FIRST_STEPS = 4  # Sobol' points gain nothing from coarser grids
_MOST_FIRST_STEPS = 1 << 17
_MOST_SMOOTHING = 30  # times the cost of a plain sample; the usual ratio is from 3 to 10
_QUICK = 3000  # instructions, which compile in about a quarter of a second
# A pilot run is shorter than the run that has begun, so it sees less of the bias and its forecast
# is too low. It is lower still for a scheme that is second in line, whose bias is larger.
_MARGIN, _SECOND_SCHEME_MARGIN = 2, 8


class Candidates:
    """Unless it `may_fit` them, the first guess has no control or rotation, which take work."""

    failures = FloatingPointError, ValueError

    def __init__(self, problem: Problem, seed: int, may_fit: bool) -> None:
        self._problem, self._may_fit = problem, may_fit and not isinstance(problem, Importance)
        self._seed, self._jobs = seed, dict[Method, Job]()
        problems: list[Any] = originals(problem)
        # Jumps take no twins. Their number is a step function, which a rotation would blur.
        self._has_jumps = any(isinstance(each, Paths) and each.model.jumps for each in problems)
        self._original = original = problems[0]
        self._payoff: Any = getattr(original, "payoff", None)
        # The problem is bare if the user has applied no transform.
        self._is_bare = isinstance(problem, Paths | NestedProblem)
        self._of_paths = all(isinstance(c, Paths) for c in problems)
        free = self._of_paths and all(
            c.scheme is None and c.model == original.model for c in problems
        )
        fine = free and has_skeleton(problem) and original.model.fine_scheme(original.maturity)
        promising = (fine,) if fine else original.promising_schemes if free else ()
        if promising and self._is_bare and original.model.dates_scheme and original.is_on_dates:
            promising = (original.model.dates_scheme,)
        self.schemes: list[str | None] = [s for s in promising if _takes(problem, s)] or [None]

    def first(self) -> Method:
        if isinstance(self._original, LevelFunction):
            return Method()
        # A scheme that is otherwise second in line may be the one that can be conditioned.
        gaussian = (s for s in self.schemes if s and self._original.under(s).conditionally_gaussian)
        scheme = next(gaussian, self.schemes[0])
        suits = scheme == self.schemes[0] or self._conditions(scheme)
        return self._guess(scheme if suits else self.schemes[0], quick_to_compile=True)

    def job(self, method: Method) -> Job:
        if method not in self._jobs:
            self._jobs[method] = method.job(self._problem, self._seed)
        return self._jobs[method]

    def margin(self, method: Method) -> float:
        likeliest = method.conditioned or method.scheme == self.schemes[0]
        return _MARGIN if likeliest else _SECOND_SCHEME_MARGIN

    def neighbours(self, method: Method, rare: bool) -> Iterator[Method]:
        if isinstance(self._original, LevelFunction):
            return
        profile, is_biased = self._profile, not self._paths(method.scheme).facts.unbiased
        may_smooth = profile and not profile.spike and not (method.conditioned and self._of_paths)
        may_drift = not isinstance(self._problem, Importance)
        # A control and a rotation are fitted to samples without a drift.
        other_drift = method.but(drifted=not method.drifted, controlled=False, rotated=False)
        if rare and may_drift and self._is_bare and self._has_several_routes:
            # Integrating along one direction blurs the several routes to such an event.
            yield other_drift.but(drifted=True, smoothed=False, conditioned=False)
        if rare and may_drift:
            yield other_drift
        if self._of_paths and not method.conditioned and self._conditions(method.scheme):
            yield self._guess(method.scheme)
        if may_smooth:
            yield method.but(smoothed=not method.smoothed, skeletal=False, controlled=False)
        if is_biased and self._can_extrapolate(method.scheme):
            yield method.but(richardson=1 - method.richardson)
        takes_twins = self._of_paths and not (self._has_jumps or method.skeletal)
        if is_biased and takes_twins and method.normals == "exact":
            yield method.but(antithetic=not method.antithetic)
        if may_drift:
            yield other_drift
        if method.controlled:
            yield method.but(controlled=False)
        elif method.scrambles and not (self._of_paths or method.drifted):
            yield method.but(rotated=True)
        if method.conditioned and self._of_paths:
            yield method.but(conditioned=False, smoothed=bool(profile), controlled=False)
        if not method.scrambles:
            yield method.but(scrambles=FEW_SCRAMBLES, normals="exact")
        elif not method.skeletal:
            yield method.but(scrambles=0, rotated=False, normals="dyadic", antithetic=False)
        for scheme in self.schemes:
            if scheme != method.scheme and not method.conditioned:
                guess = self._guess(scheme)
                drifted = guess.but(drifted=True, controlled=False, rotated=False)
                yield drifted if method.drifted else guess
        yield method.but(scrambles=0, rotated=False, normals="exact")

    def _guess(self, scheme: str | None, quick_to_compile: bool = False) -> Method:
        """The method that is likeliest to be cheapest with this scheme."""
        conditioned = self._conditions(scheme)
        if conditioned and quick_to_compile:
            found = Method(scheme, conditioned=True).applied(self._problem)
            is_large = isinstance(found, ConditionedPieces) and found.kernels.instructions > _QUICK
            conditioned = not is_large
        steps = self._steps(scheme, conditioned)
        method = Method(scheme, steps, conditioned=conditioned, scrambles=FEW_SCRAMBLES)
        loss = self._original.loss if self._is_bare and not self._of_paths else None
        method = method.but(sobol=isinstance(loss, Nested) and loss.may_take_sobol)
        method = method.but(smoothed=self._should_smooth(method))
        if not self._of_paths:
            return method.but(rotated=self._may_fit and method.conditioned)
        is_plain = self._is_bare and not (method.conditioned or method.smoothed)
        method = method.but(skeletal=is_plain and has_skeleton(self._paths(scheme)))
        paths, problem = self._paths(scheme), method.applied(self._problem)
        has_noise = problem.facts.is_random
        if self._may_fit and has_noise:
            one_normal = problem.facts.unbiased and problem.dimension(0) == 1
            rotated = not (one_normal or self._has_jumps or isinstance(self._problem, Rotated))
            method = method.but(
                controlled=self._is_bare and control_helps(problem), rotated=rotated
            )
        if paths.facts.unbiased or method.skeletal:  # so many dates leave little bias
            return method
        twins = scheme is not None and paths.discretised.antithetic
        return method.but(
            richardson=int(not paths.discretised.implicit and self._can_extrapolate(scheme)),
            antithetic=twins and has_noise and not method.smoothed,
        )

    def _conditions(self, scheme: str | None) -> bool:
        return self._is_bare and can_condition(Method(scheme).applied(self._problem))

    def _paths(self, scheme: str | None) -> Paths:
        """The problem under all the transforms, with this scheme."""
        return self._original.replace(scheme=scheme) if scheme else self._original

    def _steps(self, scheme: str | None, conditioned: bool) -> int | None:
        """The steps of level 0, if we may choose them and would not keep the default."""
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
        forgets = not isinstance(paths.model, Assets) and paths.facts.stable_size > _FIRST_STEPS
        forgets = forgets or not paths.discretised.brownian
        if method.conditioned or profile.spike or profile.slope or forgets:
            return not method.conditioned and bool(profile.spike)
        # Where paths stop or turn, the search for roots costs more than smoothing saves.
        plain = method.applied(self._problem)
        return not plain.facts.functions or smooth(plain).cost(2, 1) < _MOST_SMOOTHING * plain.cost(
            2, 1
        )

    @property
    def _has_several_routes(self) -> bool:
        """True if a move of any one of several assets may bring about a rare event."""
        return self._of_paths and getattr(self._payoff, "on", None) in (Max(), Min())

    @property
    def _profile(self) -> Profile | None:
        """The payoff's kink or jump, if it can be smoothed and has not been."""
        if not isinstance(problem := self._problem, Paths):
            return self._payoff.profile if self._is_bare else None
        return None if problem.why_not_smooth else problem.kink().profile

    def _can_extrapolate(self, scheme: str | None) -> bool:
        """A bias slower than the scheme's order survives extrapolation, whose noise hides it."""
        if not isinstance(self._original, Paths):
            return isinstance(self._original, Levels)
        paths = self._paths(scheme)
        # First-order schemes in logarithms often beat that order, and extrapolating then harms.
        irregular = paths.facts.weak_order == 1 and paths.discretised.logarithmic
        return paths.facts.least_order >= paths.facts.weak_order and not (
            irregular or paths.has_bridges
        )


def _takes(problem: Problem, scheme: str) -> bool:
    """Under some schemes, the parts of a stack need different numbers of normals."""
    try:
        return not isinstance(problem, Transformed) or bool(problem.replace(scheme=scheme))
    except ValueError:
        return False
