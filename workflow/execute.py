"""Run one notebook with papermill.

    python -m workflow.execute SOURCE TARGET [PARAMETERS_AS_JSON]

With the same file as source and target, this refreshes the outputs that nbval checks.
"""

import json
import re
import sys
from pathlib import Path
from typing import Any

import nbformat
import papermill
from traitlets.config import Config

from . import files
from .sockets import socket_folder

_FOLDED = {"hide-cell", "hide-input"}  # the book folds these, and so shall Jupyter
_PAGE = re.compile(r"""\bPage(?:\.of)?\(\s*(?:name=)?["']([^"']+)""")


def execute(source: Path, target: Path, parameters: dict[str, Any]) -> None:
    if unknown := set(parameters) - set(files.parameter_defaults(source)):
        raise SystemExit(f"{source} has no parameter {sorted(unknown)}; check its parameters cell")
    name = f"{source.resolve().parent.name}/{source.stem}"
    for claimed in _PAGE.findall("\n".join(files.code_cells(source))):
        if claimed != name:
            raise SystemExit(
                f"{source} makes its page under the name {claimed!r}, and would overwrite that "
                f"notebook's results; write {name!r} there"
            )
    with socket_folder() as sockets:
        # Kernels that start together can race for ports, but not for socket files.
        transport = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{sockets}/k"}
        notebook = papermill.execute_notebook(
            source,
            None,
            parameters,
            cwd=source.parent,
            kernel_name="python3",
            progress_bar=False,
            coalesce_streams=True,
            shutdown_kernel="immediate",
            config=Config({"KernelManager": transport}),
        )
    notebook.metadata = {key: notebook.metadata[key] for key in ["kernelspec"]}
    for cell in notebook.cells:
        tags = cell.metadata.get("tags", [])
        cell.metadata = {"tags": tags} if tags else {}
        if _FOLDED.intersection(tags):
            cell.metadata["jupyter"] = {"source_hidden": True}
    with files.atomically(target) as path:
        nbformat.write(nbformat.from_dict(notebook), path)


if __name__ == "__main__":
    execute(Path(sys.argv[1]), Path(sys.argv[2]), json.loads("".join(sys.argv[3:]) or "{}"))
