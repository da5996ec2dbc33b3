"""The notebooks and their parameters, checked against the configuration."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import files

_KEYS = ("scale", "seed", "variant", "alone", "first", "full", "quick")


@dataclass(frozen=True)
class Notebook:
    """`defaults` are the quick scale: the literals in the cell tagged `parameters`."""

    name: str
    title: str
    defaults: dict[str, Any]
    plain_numpy: tuple[str, str] = "", ""
    """The code and stored output of its cell tagged `plain-numpy`, which checks the library."""

    @classmethod
    def read(cls, path: Path) -> "Notebook":
        cells = json.loads(path.read_bytes())["cells"]
        if not cells:
            raise ValueError(f"{path} has no cells; delete it, or move it out of notebooks/")
        title = "".join(cells[0]["source"]).partition("\n")[0].lstrip("# ")
        checks = [
            (
                "".join(c["source"]),
                "".join("".join(o.get("text", "")) for o in c["outputs"]).strip(),
            )
            for c in cells
            if "plain-numpy" in c["metadata"].get("tags", ())
        ]
        defaults = files.parameter_defaults(path)
        return cls(f"{path.parent.name}/{path.stem}", title, defaults, *checks[:1])

    @property
    def upstream(self) -> list[str]:
        return self.defaults.get("upstream", [])

    @property
    def settable(self) -> list[str]:
        return [key for key in self.defaults if key not in files.CONTROLS]


def find_notebooks(root: Path) -> dict[str, Notebook]:
    paths = sorted(root.glob("notebooks/[!.]*/[!.]*.ipynb"))
    return {notebook.name: notebook for notebook in map(Notebook.read, paths)}


@dataclass(frozen=True)
class Settings:
    notebooks: dict[str, Notebook]
    scale: str
    parameters: dict[str, dict[str, Any]]
    """For each notebook, the parameters that differ from its defaults at this scale."""
    alone: list[str]
    first: list[str]
    variant: str | None
    changes: dict[str, object]
    """What the variant changes, in each notebook that has a parameter of that name."""

    @classmethod
    def checked(cls, config: Mapping[Any, Any], notebooks: dict[str, Notebook]) -> "Settings":
        settable = sorted({key for n in notebooks.values() for key in n.settable} - {"seed"})
        for key in config:
            files.known("config key or parameter", key, [*_KEYS, *settable])
        changes = {key: value for key, value in config.items() if key not in _KEYS}
        variant = None if config.get("variant") is None else str(config["variant"])
        if changes and variant is None:
            raise ValueError(
                f"{_listed(changes)} is not the paper's experiment, so the run needs a name; add "
                "variant=my_name to --config"
            )
        scale = files.known("scale", config.get("scale", "full"), ("full", "quick"))
        alone, first = (_like(key, config.get(key) or [], [""]) for key in ("alone", "first"))
        for name in alone + first + [name for n in notebooks.values() for name in n.upstream]:
            files.known("notebook", name, notebooks)
        chosen = {s: _overrides(s, config.get(s), notebooks) for s in ("full", "quick")}[scale]
        if "seed" in config:
            for name in (name for name, n in notebooks.items() if "seed" in n.defaults):
                chosen[name]["seed"] = _like("seed", config["seed"], 0)
        return cls(notebooks, scale, chosen, alone, first, variant, changes)

    @property
    def build(self) -> str:
        return f"build/{self.scale if self.variant is None else files.variant_folder(self.variant)}"

    def is_affected(self, name: str) -> bool:
        """Whether a variant changes the notebook, or one whose data it reads."""
        notebook = self.notebooks[name]
        if self.variant is None:
            return True
        changed = not self.changes or self.changes.keys() & notebook.settable
        return "variant" in notebook.defaults and (
            bool(changed) or any(map(self.is_affected, notebook.upstream))
        )

    def chosen(self, target: str, names: Iterable[str]) -> list[str]:
        """Those of a target's notebooks that run. Each change must reach one of them."""
        names = list(names)
        if self.variant is not None:
            settable = {key for name in names for key in self._reaching(name)}
            for key in self.changes:
                files.known(f"parameter of {target}", key, sorted(settable))
            if not any(map(self.is_affected, names)):
                raise ValueError(f"{target} has no notebook with the parameter `variant`")
        return list(filter(self.is_affected, names))

    def given(self, name: str) -> dict[str, object]:
        """All that the workflow passes to a notebook."""
        notebook = self.notebooks[name]
        changes = {
            key: _like(f"{name}: {key}", value, notebook.defaults[key])
            for key, value in self.changes.items()
            if key in notebook.settable
        }
        controls = {"output": self.build, "workers": 1, "variant": self.variant}
        controls = {key: value for key, value in controls.items() if key in notebook.defaults}
        return self.parameters[name] | changes | controls

    def _reaching(self, name: str) -> set[str]:
        notebook = self.notebooks[name]
        return set(notebook.settable).union(*map(self._reaching, notebook.upstream))


def _listed(values: Mapping[str, object]) -> str:
    return ", ".join(f"{key}={value!r}" for key, value in values.items())


def _overrides(scale: str, section: Any, notebooks: dict[str, Notebook]) -> dict[str, Any]:
    overrides: dict[str, dict[str, Any]] = {name: {} for name in notebooks}
    own = {name: n.defaults.get("full_scale") for name, n in notebooks.items() if scale == "full"}
    for name, values in [*own.items(), *_mapping(scale, section).items()]:
        notebook = notebooks[files.known("notebook", name, notebooks)]
        for key, value in _mapping(name, values).items():
            files.known(f"parameter of {name}", key, notebook.settable)
            overrides[name][key] = _like(f"{name}: {key}", value, notebook.defaults[key])
    return overrides


def _mapping(name: str, value: Any) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError(f"{name}={value!r} is not a mapping; write lines of `name: value`")
    return value or {}


def _like(name: str, value: Any, default: Any) -> Any:
    """`value` in the type of `default`. YAML reads 1e-3 as text, so text may be a number."""
    if isinstance(default, list) and isinstance(value, list):
        return [_like(name, item, default[0]) if default else item for item in value]
    if type(default) in (int, float) and type(value) in (int, float, str):
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if math.isfinite(number) and (isinstance(default, float) or number.is_integer()):
            return type(default)(number if isinstance(value, str) else value)
    elif type(value) is type(default):
        return value
    raise ValueError(f"{name}={value!r} has the wrong form; write a value like {default!r}")
