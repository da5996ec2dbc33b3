"""The notebooks and their parameters, checked against the configuration."""

import ast
import difflib
import json
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SET_BY_THE_WORKFLOW = ("output", "upstream", "workers")


class SettingsError(Exception):
    pass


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
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        tagged = [c for c in cells if "parameters" in c["metadata"].get("tags", ())]
        defaults = {}
        for line in ast.parse("\n".join("".join(c["source"]) for c in tagged)).body:
            try:
                assert isinstance(line, ast.Assign) and isinstance(line.targets[0], ast.Name)
                defaults[line.targets[0].id] = ast.literal_eval(line.value)
            except (AssertionError, ValueError):
                raise SettingsError(
                    f"{path}: `{ast.unparse(line)}` is in the parameters cell; keep that cell to "
                    "lines of the form `name = literal`"
                ) from None
        title = "".join(cells[0]["source"]).partition("\n")[0].lstrip("# ")
        checks = [
            (
                "".join(c["source"]),
                "".join("".join(o.get("text", "")) for o in c["outputs"]).strip(),
            )
            for c in cells
            if "plain-numpy" in c["metadata"].get("tags", ())
        ]
        return cls(f"{path.parent.name}/{path.stem}", title, defaults, *checks[:1])

    @property
    def upstream(self) -> list[str]:
        return self.defaults.get("upstream", [])


def find_notebooks(root: Path) -> dict[str, Notebook]:
    paths = sorted(root.glob("notebooks/[!.]*/[!.]*.ipynb"))
    return {notebook.name: notebook for notebook in map(Notebook.read, paths)}


@dataclass(frozen=True)
class Settings:
    scale: str
    parameters: dict[str, dict[str, Any]]
    """For each notebook, the parameters that differ from its defaults."""
    alone: list[str]
    first: list[str]

    @classmethod
    def checked(cls, config: Mapping[Any, Any], notebooks: dict[str, Notebook]) -> "Settings":
        for key in config:
            _known("config key", key, ("scale", "seed", "alone", "first", "full", "quick"))
        scale = _known("scale", config.get("scale", "full"), ("full", "quick"))
        alone, first = (_like(key, config.get(key) or [], [""]) for key in ("alone", "first"))
        for name in alone + first + [name for n in notebooks.values() for name in n.upstream]:
            _known("notebook", name, notebooks)
        chosen = {s: _overrides(s, config.get(s), notebooks) for s in ("full", "quick")}[scale]
        if "seed" in config:
            for name in (name for name, n in notebooks.items() if "seed" in n.defaults):
                chosen[name]["seed"] = _like("seed", config["seed"], 0)
        return cls(scale, chosen, alone, first)


def _overrides(scale: str, section: Any, notebooks: dict[str, Notebook]) -> dict[str, Any]:
    overrides: dict[str, dict[str, Any]] = {name: {} for name in notebooks}
    for name, values in _mapping(scale, section).items():
        defaults = notebooks[_known("notebook", name, notebooks)].defaults
        allowed = [key for key in defaults if key not in SET_BY_THE_WORKFLOW]
        for key, value in _mapping(name, values).items():
            _known(f"parameter of {name}", key, allowed)
            overrides[name][key] = _like(f"{name}: {key}", value, defaults[key])
    return overrides


def _mapping(name: str, value: Any) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise SettingsError(f"{name}={value!r} is not a mapping; write lines of `name: value`")
    return value or {}


def _known(what: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), choices, n=1)
    remedy = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"
    raise SettingsError(f"{value!r} is not a known {what}; {remedy}")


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
    raise SettingsError(f"{name}={value!r} has the wrong form; write a value like {default!r}")
