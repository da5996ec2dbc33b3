"""The parameters of a running notebook, and whether that run is the paper's experiment."""

import ast
import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import cast

import numpy as np
import xarray as xr

from .files import (
    CONTROLS,
    ENGINE,
    code_cells,
    dataset_path,
    known,
    literals,
    parameter_defaults,
    project_root,
)

_INJECTED = "# Parameters\n"  # how papermill's cell starts


class Parameters:
    """The parameters of `notebooks/<name>.ipynb`, with their current values in the globals `names`.

    The keys of the parameter `full_scale`, and `seed`, set the size of a run. The `CONTROLS` say
    how it is run. All other parameters make up its model.
    """

    def __init__(self, name: str, names: Mapping[str, object]) -> None:
        root, self._names = project_root(), names
        self._path = root / f"notebooks/{name}.ipynb"
        if not self._path.exists():
            raise ValueError(f"name={name!r} is no notebook; give its path under notebooks/")
        self._defaults = parameter_defaults(self._path)
        self._saved_code = {
            ast.dump(s) for cell in code_cells(self._path) for s in _statements(cell)
        }
        self._full_scale = cast(dict[str, object], self._defaults.get("full_scale", {}))
        # The committed record outranks the cell, whose values a reader may have edited and saved.
        self._paper_values = dict(self._defaults)
        if (path := root / dataset_path(name)).exists():
            with xr.open_dataset(path, engine=ENGINE) as data:
                self._paper_values |= json.loads(data.attrs.get("model", "{}"))
        self._refuse_unknown()

    @property
    def values(self) -> dict[str, object]:
        kept = (key for key in self._defaults if key not in CONTROLS and key in self._names)
        return {key: self._names[key] for key in kept}

    @property
    def model(self) -> dict[str, object]:
        return {k: v for k, v in self.values.items() if k not in (*self._full_scale, "seed")}

    @property
    def changes(self) -> list[str]:
        """A phrase for each parameter of the model that differs from the paper's."""
        return [
            f"{key} = {value}, not {self._paper_values[key]}"
            for key, value in self.model.items()
            if _differ(value, self._paper_values[key])
        ]

    @property
    def variant(self) -> str | None:
        name = self._names.get("variant")
        return None if name is None else str(name)

    @property
    def are_the_defaults(self) -> bool:
        return not any(_differ(v, self._defaults[k]) for k, v in self.values.items())

    @property
    def too_small(self) -> bool:
        """Whether any size falls short of the full scale."""
        return any(_falls_short(self._names[k], v) for k, v in self._full_scale.items())

    @property
    def other_code_ran(self) -> bool:
        """True if a statement has run that is not in the notebook's file, as in a copy.

        Bare expressions, which only display a value, and new values of parameters do not count.
        """
        for line in (line for cell in self._history for line in _statements(cell)):
            if not isinstance(line, ast.Expr) and ast.dump(line) not in self._saved_code:
                assigned = literals(line)
                if not assigned or assigned.keys() - self._defaults.keys():
                    return True
        return False

    @property
    def _history(self) -> list[str]:
        """The source of each cell that IPython has run."""
        return cast(list[str], self._names.get("In", []))

    def _refuse_unknown(self) -> None:
        """Refuse an injected parameter that the notebook lacks. Papermill itself only warns."""
        declared = list(self._defaults)
        for cell in self._history:
            for key in (key for line in _statements(cell) for key in literals(line)):
                if cell.startswith(_INJECTED):
                    known(f"parameter of {self._path.name}", key, declared)
                elif key not in declared:
                    declared.append(key)


def _statements(cell: str) -> Iterator[ast.stmt]:
    with contextlib.suppress(SyntaxError):  # a mistyped cell ran nothing
        yield from ast.parse(cell).body


def _differ(one: object, other: object) -> bool:
    return not np.array_equal(np.array(one, object), np.array(other, object))


def _falls_short(size: object, full: object) -> bool:
    """True unless each entry of `full` can be paired with an entry of `size` that is as demanding.

    More samples, more levels and tighter tolerances all lie further from 1, so the measure is
    |log|.
    """
    own, needed = (
        np.sort(np.abs(np.log(np.array(each, float, ndmin=1).clip(1e-300))))
        for each in (size, full)
    )
    return len(own) < len(needed) or bool((own[-len(needed) :] < needed).any())
