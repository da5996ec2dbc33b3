"""What the Snakefile needs: its settings, running a notebook, and the gallery."""

import runpy
from pathlib import Path
from types import SimpleNamespace

# Importing this module by name would load the whole library, which costs every job two seconds.
_FILES = Path(__file__).parents[1] / "mlpaper" / "compendium" / "files.py"
files = SimpleNamespace(**runpy.run_path(str(_FILES)))
