"""Lists of rows, short enough to read."""

import itertools
from typing import Any

_MOST_CAUSES = 100


def spans(unit: str, labels: list[Any]) -> str:
    """As in "lines 2, 5-9"."""
    parts = []
    steps = itertools.groupby(enumerate(labels), lambda x: x[1] - x[0] if type(x[1]) is int else x)
    for _, group in steps:
        run = [str(label) for _, label in group]
        parts += [f"{run[0]}-{run[-1]}"] if len(run) > 3 else run
    return f"{unit}{'s' * (len(labels) > 1)} {', '.join(parts)}"


def refusal(name: str, unit: str, faults: list[tuple[Any, str]]) -> str:
    """A line for each cause, with all the rows that have it."""
    causes: dict[str, list[Any]] = {}
    for label, cause in faults:
        causes.setdefault(cause, []).append(label)
    lines = [f"{spans(unit, causes[c])}: {c}" for c in itertools.islice(causes, _MOST_CAUSES)]
    if others := set(itertools.islice(causes, _MOST_CAUSES, None)):
        rest = list(dict.fromkeys(label for label, cause in faults if cause in others))
        lines.append(f"and other faults in {spans(unit, rest)}")
    count = len({label for label, _ in faults})
    return "\n  ".join([f"{name} has {count:,} bad row{'s' * (count > 1)}:", *lines])
