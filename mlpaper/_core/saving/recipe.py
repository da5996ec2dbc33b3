"""A recipe says what a run sampled, in JSON's types.

A problem, a model or a payoff is a dict of its dataclass fields, with a fixed "tag" for its kind.
The tag of a public class is its name. A private class declares a `tag`, so it can be renamed. Tags
and field names are part of the file format. A field with `repr=False` is left out, and a class that
should not be described by its fields has a method `recipe`.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import TypeAlias

from ..._checks import ADDED
from ..sampling.job import Job
from .constants import constants

Recipe: TypeAlias = "dict[str, Recipe] | list[Recipe] | str | float | None"

_ROUNDING = 1e-9  # another processor may compute a number differently


def job_recipe(job: Job, is_multilevel: bool) -> dict[str, Recipe]:
    return {
        "tag": "Run",
        "problem": recipe_of(job.problem),
        "normals": recipe_of(job.normals),
        "scrambles": job.scrambles,
        "multilevel": is_multilevel,
    }


def recipe_of(thing: object) -> Recipe:
    if thing is None or isinstance(thing, str | int | float):
        return thing
    if isinstance(thing, tuple | list):
        return [recipe_of(entry) for entry in thing]
    is_ours = type(thing).__module__.startswith("mlpaper.")
    if is_ours and hasattr(thing, "recipe"):
        return thing.recipe()
    if dataclasses.is_dataclass(thing):
        tag = vars(type(thing)).get("tag") if is_ours else None
        recipe: dict[str, Recipe] = {"tag": tag or type(thing).__name__}
        for field in dataclasses.fields(thing):
            value = getattr(thing, field.name)
            if field.repr and not (field.metadata == ADDED and value == field.default):
                recipe[field.name if field.name != "tag" else "tag "] = recipe_of(value)
        return recipe
    if callable(thing):
        return {"tag": "function", "numbers": [*constants(thing)]}
    return {"tag": "object", "text": repr(thing)}


def same_recipe(one: Recipe, other: Recipe, noise: float = 0.0) -> bool:
    """True if they agree up to rounding. Numbers may also differ by `noise`."""
    if one == other:
        return True
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(same_recipe(one[k], other[k]) for k in one)
    if isinstance(one, list) and isinstance(other, list):
        # A unit vector was computed, so its smallest entries are noise.
        is_unit = math.isclose(math.hypot(*(x for x in one if isinstance(x, float))), 1)
        pairs, noise = zip(one, other, strict=False), _ROUNDING if is_unit else 0.0
        return len(one) == len(other) and all(same_recipe(a, b, noise) for a, b in pairs)
    if isinstance(one, int | float) and isinstance(other, int | float):
        both_nan = math.isnan(one) and math.isnan(other)
        return both_nan or math.isclose(one, other, rel_tol=_ROUNDING, abs_tol=noise)
    return False


def parts(recipe: Recipe) -> Iterator[dict[str, Recipe]]:
    """Every tagged part of a recipe, the outermost first."""
    if isinstance(recipe, dict):
        yield recipe
        recipe = list(recipe.values())
    if isinstance(recipe, list):
        for entry in recipe:
            yield from parts(entry)


def as_text(recipe: Recipe) -> str:
    """A recipe as a user can read it, in the form of the calls that would make it."""
    if isinstance(recipe, dict):
        fields = (f"{name}={as_text(value)}" for name, value in recipe.items() if name != "tag")
        return f"{recipe['tag']}({', '.join(fields)})"
    if isinstance(recipe, list):
        return f"[{', '.join(map(as_text, recipe))}]"
    return f"{recipe:.10g}" if isinstance(recipe, float) else repr(recipe)
