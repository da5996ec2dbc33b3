"""A seeded generator of ordinary problems, with truths that owe nothing to the library.

`python -m mlpaper.compendium.generated --help` runs them from a shell.
"""

from .families import FAMILIES
from .problems import Generated, indices, problem
from .summary import as_dataset, summarise
from .trials import Trial, attempt, trials

__all__ = [
    "FAMILIES",
    "Generated",
    "Trial",
    "as_dataset",
    "attempt",
    "indices",
    "problem",
    "summarise",
    "trials",
]
