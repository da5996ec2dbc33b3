"""What it takes to test the library alone, without the notebooks and the workflow.

python -m tools.requirements floors          its dependencies at their oldest, and test tools
python -m tools.requirements tools           only those tools
python -m tools.requirements library-tests   the test files
"""

import sys
import tomllib
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_LINTERS = "mypy", "ruff", "types-tqdm"
_OF_THE_COMPENDIUM = "book", "calibration", "claims", "results", "workflow"


def main(what: str) -> list[str]:
    project = tomllib.loads((_ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    tools = [name for name in extras["test"] + extras["dask"] if name not in _LINTERS]
    tests = (path.stem.removeprefix("test_") for path in sorted(_ROOT.glob("tests/test_*.py")))
    return {
        "floors": [bound.replace(">=", "==") for bound in project["dependencies"]] + tools,
        "tools": tools,
        "library-tests": [f"tests/test_{t}.py" for t in tests if t not in _OF_THE_COMPENDIUM],
    }[what]


if __name__ == "__main__":
    print("\n".join(main(sys.argv[1])))
