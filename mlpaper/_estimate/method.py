"""One way to run a problem: a scheme, transforms and an estimator."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._core.options import make_job
from .._core.problem import Problem
from .._core.richardson import extrapolated
from .._core.sampling.job import Job
from .._core.saving.recipe import Recipe, recipe_of
from .._legacy import saved_parts
from .._methods.importance import importance
from .._methods.rotation import rotate
from .._paths.antithetic import antithetic
from .._paths.controls import control
from .._paths.skeleton.problem import skeleton
from .._random.sobol import SCRAMBLES
from .._transforms import condition, smooth

FEW_SCRAMBLES = 16
# Innermost first, each with the tags that it may add to a recipe.
_TRANSFORMS: dict[str, tuple[Callable[[Problem], Problem], str]] = {
    "conditioned": (
        condition,
        "ConditionedAsset ConditionedSum ConditionedPieces AllOptionsPriced",
    ),
    "smoothed": (smooth, "SmoothedPaths SmoothedBook SmoothedSamplers RoughDensity JointDensity"),
    "skeletal": (skeleton, "Skeleton"),
    "controlled": (control, "Controlled"),
    "antithetic": (antithetic, "Antithetic"),
    "rotated": (rotate, "Rotated"),
    "drifted": (importance, "Importance"),
}


@dataclass(frozen=True)
class Method:
    """`sobol` is for the inner samples of a nested loss. `scrambles` is 0 without Sobol' points."""

    scheme: str | None = None
    steps: int | None = None
    sobol: bool = False
    conditioned: bool = False
    smoothed: bool = False
    skeletal: bool = False
    controlled: bool = False
    antithetic: bool = False
    rotated: bool = False
    drifted: bool = False
    scrambles: int = 0
    normals: str = "exact"
    richardson: int = 0

    @classmethod
    def of_saved(cls, recipe: Recipe, problem: Problem) -> "Method":
        """The method that turns `problem` into what a saved run sampled, if any does."""
        saved, own = saved_parts(recipe), saved_parts(recipe_of(problem))

        def added(tags: str) -> bool:
            then, now = ([p for p in some if p.get("tag") in tags.split()] for some in (saved, own))
            return len(then) > len(now)

        def changed(name: str) -> Any:
            then, now = ([p[name] for p in some if p.get(name)][:1] for some in (saved, own))
            return then[0] if then and then != now else None

        return cls(
            changed("scheme"),
            changed("steps"),
            bool(changed("sobol")),
            **{name: added(tags) for name, (_, tags) in _TRANSFORMS.items()},
            scrambles=changed("scrambles") or 0,
            normals="dyadic" if added("DyadicNormals") else "exact",
            richardson=int(added("Extrapolated")),
        )

    @property
    def estimator(self) -> str:
        return "mlqmc" if self.scrambles else "mlmc"

    def but(self, **changes: Any) -> "Method":
        return dataclasses.replace(self, **changes)

    def applied(self, problem: Any) -> Problem:
        problem = problem.replace(**self._changes) if self._changes else problem
        for transform in self._transforms:
            problem = transform(problem)
        return problem

    def job(self, problem: Problem, seed: int) -> Job:
        problem, quasi = extrapolated(self.applied(problem), self.richardson), bool(self.scrambles)
        return make_job(problem, seed, self.normals, quasi, self.scrambles)

    def call(self, **options: object) -> str:
        text = "problem"
        if self._changes:
            text = f"problem.replace({', '.join(_keywords(self._changes))})"
        for transform in self._transforms:
            text = f"ml.{transform.__name__}({text})"
        own = {
            "normals": self.normals != "exact" and self.normals,
            "richardson": self.richardson,
            "scrambles": self.scrambles != SCRAMBLES and self.scrambles,
        }
        given = {name: value for name, value in own.items() if value} | options
        return f"ml.{self.estimator}({', '.join([text, *_keywords(given)])})"

    @property
    def _changes(self) -> dict[str, object]:
        return {
            name: getattr(self, name)
            for name in ("scheme", "steps", "sobol")
            if getattr(self, name)
        }

    @property
    def _transforms(self) -> list[Callable[[Problem], Problem]]:
        return [transform for name, (transform, _) in _TRANSFORMS.items() if getattr(self, name)]


def _keywords(options: dict[str, object]) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items()]
