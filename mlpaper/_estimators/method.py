"""One way to run a problem: a scheme, transforms and an estimator."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

from .._engine.identity import describe
from .._engine.sampler import make_job
from .._engine.tasks import Job
from .._problems.base import Problem
from .._random.sobol import SCRAMBLES
from .._transforms.conditioning import condition
from .._transforms.controls import control
from .._transforms.importance import importance
from .._transforms.reversal import antithetic
from .._transforms.richardson import extrapolated
from .._transforms.rotation import rotate
from .._transforms.smoothing import smooth

FEW_SCRAMBLES = 16
# Innermost first, each with what it adds to the description of a saved run.
_TRANSFORMS: dict[str, tuple[Any, str]] = {
    "conditioned": (condition, r"Conditioned\w+\(|AllOptionsPriced\("),
    "smoothed": (smooth, r"Smoothed\w+\(|(Rough|Joint)Density\("),
    "controlled": (control, r"Controlled\("),
    "antithetic": (antithetic, r"Antithetic\("),
    "rotated": (rotate, r"Rotated\("),
    "drifted": (importance, r"Importance\("),
}


@dataclass(frozen=True)
class Method:
    """`scrambles` is 0 for pseudo-random normals."""

    scheme: str | None = None
    steps: int | None = None
    sobol: bool = False
    conditioned: bool = False
    smoothed: bool = False
    controlled: bool = False
    antithetic: bool = False
    rotated: bool = False
    drifted: bool = False
    scrambles: int = 0
    normals: str = "exact"
    richardson: int = 0

    @classmethod
    def of_saved(cls, saved: str, problem: Problem) -> "Method":
        """That which turns `problem` into the run so described, if any does."""
        own = describe(make_job(problem, 0), 1)

        def added(pattern: str) -> bool:
            return len(re.findall(pattern, saved)) > len(re.findall(pattern, own))

        def changed(pattern: str) -> Any:
            found, before = (re.findall(pattern, text)[:1] for text in (saved, own))
            return found[0] if found and found != before else None

        scrambles = changed(r"in (\d+) scrambles") or SCRAMBLES * added("Sobol'")
        steps = changed(r"refinement=\d+, steps=(\d+)")
        return cls(
            changed(r"scheme='(\w+)'"),
            steps and int(steps),
            added(r"antithetic=\w+, sobol=True\)"),
            **{name: added(pattern) for name, (_, pattern) in _TRANSFORMS.items()},
            scrambles=int(scrambles),
            normals="dyadic" if added("Dyadic") else "exact",
            richardson=int(added(r"Extrapolated\(")),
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
        return make_job(problem, seed, self.normals, quasi, self.scrambles or SCRAMBLES)

    def call(self, **options: Any) -> str:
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
    def _changes(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("scheme", "steps", "sobol")
            if getattr(self, name)
        }

    @property
    def _transforms(self) -> list[Any]:
        return [transform for name, (transform, _) in _TRANSFORMS.items() if getattr(self, name)]


def _keywords(options: dict[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items()]
