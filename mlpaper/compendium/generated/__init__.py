"""A seeded generator of ordinary problems, whose true values are computed without the library.

Each problem is one line of Python. A function in `families` draws its model and payoff, and takes
the true value from `truths`. Then `units` may rescale it, and `problems` adds an estimator and a
tolerance. `trials` runs the line, and `summary` reports how often the error bars held.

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
