"""Checks of a notebook's text against its results. They print, so that nbval sees a failure."""

import contextlib
import io
import json
import re
from collections.abc import Mapping
from typing import SupportsFloat

from .files import project_root

OUT_OF_STEP = "Out of step:"
PROSE_AGREES = "The text agrees with these results."

_NUMERAL = re.compile(r"\d[\d,]*(?:\.(\d+))?(%?)")
_SOLUTION = re.compile(r"```python\n(.*?)```\n\n```text\n(.*?)```", re.DOTALL)


def check_prose(phrases: Mapping[str, SupportsFloat]) -> None:
    """Check phrases of the notebook's text against its results.

    Each phrase maps to a condition that must be true, or to a number that must round to the last
    numeral in the phrase. A whole number that ends in zeros is taken as rounded, by at most 10%.
    """
    wrong = [phrase for phrase, found in phrases.items() if not _bears_out(phrase, found)]
    for phrase in wrong:
        found = phrases[phrase]
        result = "that is not so here" if _is_condition(found) else f"here it is {float(found):.3g}"
        print(OUT_OF_STEP, f"the text says {phrase!r}, but {result}.")
    if not wrong:
        print(PROSE_AGREES)


def _is_condition(found: SupportsFloat) -> bool:
    return isinstance(found, bool) or getattr(found, "dtype", None) == bool  # noqa: E721


def _bears_out(phrase: str, found: SupportsFloat) -> bool:
    if _is_condition(found):
        return bool(found)
    numerals = list(_NUMERAL.finditer(phrase))
    if not numerals:
        raise ValueError(f"phrase={phrase!r} has no numeral; give it a condition, not a number")
    decimals, percent = numerals[-1].groups("")
    digits = numerals[-1][0].rstrip("%").replace(",", "")
    said, slack = float(digits), 10.0 ** -len(decimals) / 2
    if not decimals:
        zeros = len(digits) - len(digits.rstrip("0"))
        slack = max(slack, min(10.0**zeros / 2, said / 10))
    return abs(float(found) * (100 if percent else 1) - said) <= slack


def check_solutions(name: str, names: dict[str, object]) -> None:
    """Run the worked solutions in `notebooks/<name>.ipynb`, and check the output that they show."""
    cells = json.loads((project_root() / f"notebooks/{name}.ipynb").read_text("utf-8"))["cells"]
    text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    for number, (code, said) in enumerate(_SOLUTION.findall(text), 1):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        if printed.getvalue() == said:
            print(f"Worked solution {number} prints what it says.")
        else:
            print(OUT_OF_STEP, f"worked solution {number} prints {printed.getvalue()!r}.")
