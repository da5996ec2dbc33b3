"""What is needed only to go on from the runs that releases 78388f7 and 6083150 saved.

Their files, of format versions 1 and 2, have a description in text where later ones have a recipe.
They also sampled a few problems in another form than a new run does.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ._core.problem import Problem, stabilised
from ._core.sampling.job import Job
from ._core.saving.recipe import Recipe, parts
from ._core.transform import Transformed, originals
from ._methods.stack import Stacked
from ._paths.greeks import parameters
from ._paths.greeks.differences import Sensitivity
from ._paths.greeks.sensitivity import Derivatives, exact_derivatives
from ._paths.models.sde import SDE
from ._paths.payoffs.statistics import Average
from ._paths.problem import Paths

_FUNCTION = re.compile(r"function\[(.*?)\]")
_SCRAMBLES = 32  # a description mentions any other number


def description(recipe: Recipe) -> str:
    """The text that those releases wrote for a recipe."""
    match recipe:
        case {
            "tag": "Run",
            "problem": problem,
            "normals": normals,
            "scrambles": scrambles,
            "multilevel": multi,
        }:
            points = description(normals) if normals else "exact normals"
            if scrambles:
                points = "Sobol' points" + f" in {scrambles} scrambles" * (scrambles != _SCRAMBLES)
            levels = "multilevel" if multi else "single-level"
            return f"{description(problem)} on {points}, {levels}"
        case {"tag": "function", "numbers": numbers}:
            return f"function{description(numbers)}"
        case {"tag": "object", "text": text} | {"tag": "Simulator" as text}:
            return str(text)
        case dict():
            fields = (f"{k.strip()}={description(v)}" for k, v in recipe.items() if k != "tag")
            return f"{recipe['tag']}({', '.join(fields)})"
        case list():
            return f"[{', '.join(map(description, recipe))}]"
        case float():
            return f"{round(recipe, 12):.10g}"
    return repr(recipe)


def describes(saved: Recipe, recipe: Recipe) -> bool:
    """True if `saved` is an old description of this recipe.

    It lists only some of a function's numbers, and which ones depended on the version of Python.
    It also counts a constant True as the number 1.
    """
    if not isinstance(saved, str):
        return False
    ours = description(recipe)
    numbers = zip(_FUNCTION.findall(saved), _FUNCTION.findall(ours), strict=False)
    return _FUNCTION.sub("", saved) == _FUNCTION.sub("", ours) and all(
        {*then.split(", ")} <= {*now.split(", "), "", "1"} for then, now in numbers
    )


def saved_parts(saved: Recipe) -> list[dict[str, Recipe]]:
    """The `parts` of a recipe. Of a description, their tags and the fields that `estimate` sets."""
    if not isinstance(saved, str):
        return [*parts(saved)]
    found: list[dict[str, Recipe]] = [{"tag": tag} for tag in re.findall(r"(\w+)\(", saved)]
    found += [{"scheme": name} for name in re.findall(r"scheme='(\w+)'", saved)]
    found += [{"steps": int(n)} for n in re.findall(r"refinement=\d+, steps=(\d+)", saved)]
    found += [{"sobol": True} for _ in re.findall("sobol=True", saved)]
    scrambles = re.findall(r"Sobol' points(?: in (\d+) scrambles)?", saved)
    return found + [{"scrambles": int(count or _SCRAMBLES)} for count in scrambles]


def earlier_forms(job: Job, saved: Recipe) -> Iterator[Problem]:
    """The other forms in which an earlier release may have sampled the job's problem."""
    scheme = next((part["scheme"] for part in saved_parts(saved) if part.get("scheme")), None)
    forms = [job.problem]
    with suppress(ValueError):
        yield (released := _as_released(job.problem))
        yield stabilised(released)
        forms.append(released)
    # Where the user named no scheme, that release may have chosen another.
    if scheme and all(isinstance(p, Paths) and not p.scheme for p in originals(job.problem)):
        for form in forms:
            assert isinstance(form, Paths | Transformed)
            with suppress(ValueError):
                yield form.replace(scheme=scheme)
    if scheme == "implicit":
        for form in forms:
            yield _without_least_pivot(form)


def _without_least_pivot(problem: Problem) -> Problem:
    """Release 6083150 solved a large dense system as it stood, however small its pivots."""
    match problem:
        case Paths(model=SDE() as model):
            return problem.replace(model=replace(model, _least_pivot=-1e30), scheme="implicit")
        case Transformed():
            return problem.with_inner(_without_least_pivot)
    return problem


def _as_released(problem: Problem) -> Problem:
    match problem:
        case Paths():
            return _on_even_grids(problem)
        case Derivatives(single=single):
            # Release 78388f7 took differences of the smoothed payoff.
            return (problem.as_differences() if single else None) or problem
        case Stacked(parts=(Sensitivity() as part,), names=tuple()):
            # Release 6083150 took exact derivatives for a list of one name.
            paths = part.inner.inner
            labels, _ = parameters.chosen(paths.model, (), [part.parameter], part.asset)
            return exact_derivatives(paths, tuple(labels), part.order, False)
        case Transformed():
            return problem.with_inner(_as_released)
    return problem


def _on_even_grids(paths: Paths) -> Paths:
    """The grids of release 78388f7 were even, and did not hold the times of events."""
    times, on = getattr(paths.payoff, "event_times", ()), getattr(paths.payoff, "on", None)
    is_newer = getattr(paths.model, "curves", ()) or (times and not isinstance(on, Average))
    is_same = len(paths.timeline) == 1 and not paths.discretised.machine.watch
    if is_newer or getattr(on, "past", ()) or is_same:
        return paths
    steps = paths.steps
    if steps == paths._default_steps:
        steps = _even_steps(times, paths.maturity) if times else 1
    return paths.replace(steps=steps, _released=True)


def _even_steps(fixings: Sequence[float], maturity: float) -> int:
    """The steps of an even grid that holds every fixing, if there is a small one."""
    shares = np.array(fixings) / maturity
    steps = math.lcm(*(Fraction(share).limit_denominator(2000).denominator for share in shares))
    holds = steps <= 2000 and (np.abs(shares * steps - (shares * steps).round()) < 1e-9).all()
    return steps if holds else 2 * len(shares)
