"""A paper's quantitative claims, and the few rules that judge all of them."""

import math
from dataclasses import asdict, dataclass, replace
from decimal import Decimal
from typing import Any, SupportsFloat

from .table import Table

REPRODUCED, DIFFERS, NOT_COMPARABLE = "reproduced", "differs", "not comparable"

_ERRORS, _ABOUT, _RATE = 3, 0.2, 0.15

RULES = {
    "digits": "ours rounds to the paper's printed digits",
    "about": f"ours is within {_ABOUT:.0%} of a value that the paper gives as approximate",
    "rate": f"our fitted exponent is within {_RATE} of the paper's",
    "at least": "ours is not below the bound",
    "at most": "ours is not above the bound",
}
ALLOWANCE = (
    f"Every rule allows a further {_ERRORS} standard errors. A claim that passes only because that "
    "allowance is over half of the paper's value is *not comparable*."
)


@dataclass(frozen=True)
class Claim:
    """What a paper says beside what we measure. The class methods apply the rules."""

    statement: str
    paper: str
    ours: str
    rule: str
    verdict: str
    value: float | None = None
    stderr: float | None = None
    note: str = ""
    timed: bool = False

    @classmethod
    def digits(cls, statement: str, paper: str, ours: Any, stderr: Any = 0.0) -> "Claim":
        """`paper` is a string, so that its last printed digit is known."""
        half_unit = 0.5 * 10.0 ** int(Decimal(paper).as_tuple().exponent)
        return _judge(statement, "digits", paper, float(paper), half_unit, ours, stderr)

    @classmethod
    def about(cls, statement: str, paper: float, ours: Any, stderr: Any = 0.0) -> "Claim":
        return _judge(statement, "about", f"{paper:g}", paper, _ABOUT * abs(paper), ours, stderr)

    @classmethod
    def rate(cls, statement: str, paper: float, ours: Any, stderr: Any = 0.0) -> "Claim":
        return _judge(statement, "rate", f"{paper:g}", paper, _RATE, ours, stderr)

    @classmethod
    def at_least(cls, statement: str, paper: float, ours: Any, stderr: Any = 0.0) -> "Claim":
        return _judge(statement, "at least", f"≥ {paper:g}", paper, 0.0, ours, stderr)

    @classmethod
    def at_most(cls, statement: str, paper: float, ours: Any, stderr: Any = 0.0) -> "Claim":
        return _judge(statement, "at most", f"≤ {paper:g}", paper, 0.0, ours, stderr)

    @classmethod
    def not_comparable(cls, statement: str, paper: str, why: str) -> "Claim":
        return cls(statement, paper, "–", "–", NOT_COMPARABLE, note=why)

    def noting(self, note: str) -> "Claim":
        return replace(self, note=f"{note} {self.note}".strip())

    def if_it_differs(self, reason: str) -> "Claim":
        return self.noting(reason) if self.verdict == DIFFERS else self

    def by_the_clock(self) -> "Claim":
        """Mark a claim that rests on a timing, and so changes from run to run."""
        return replace(self, timed=True)


def _judge(
    statement: str,
    rule: str,
    printed: str,
    paper: float,
    margin: float,
    ours: SupportsFloat,
    stderr: SupportsFloat,
) -> Claim:
    value, error = float(ours), float(stderr)
    if not (math.isfinite(value) and math.isfinite(error)):
        return Claim.not_comparable(statement, printed, "Our samples do not determine it.")
    gap = {"at least": paper - value, "at most": value - paper}.get(rule, abs(value - paper))
    allowance, note = _ERRORS * error, ""
    verdict = REPRODUCED if gap <= margin + allowance else DIFFERS
    sharp = allowance <= abs(paper) / 2 or gap + allowance <= margin
    if verdict == REPRODUCED and not sharp:
        verdict, note = NOT_COMPARABLE, "Our error is too large to tell."
    shown = (
        with_error(value, error)
        if error
        else f"{value:.8g}"
        if rule == "digits"
        else f"{value:.3g}"
    )
    return Claim(statement, printed, shown, rule, verdict, value, error, note)


def with_error(value: Any, error: Any) -> str:
    value, error = float(value), float(error)
    if not math.isfinite(value + error):
        return "–"
    if error <= 1e-7 * abs(value):
        return f"{value:.6g}"
    place = 1 - math.floor(math.log10(error))
    return f"{round(value, place):.8g} ± {round(error, place):.2g}"


def claims_table(claims: list[dict[str, Any]]) -> str:
    columns = ("statement", "paper", "ours", "rule", "verdict", "note")
    return repr(Table([{column: claim[column] for column in columns} for claim in claims]))


class ClaimsDisplay:
    """Claims as a notebook shows them. Timings are left out, so that the output can be checked."""

    def __init__(self, claims: list[Claim]) -> None:
        hidden = {"ours": "timed", "verdict": "see the gallery", "note": ""}
        self._rows = [asdict(claim) | (hidden if claim.timed else {}) for claim in claims]

    def __repr__(self) -> str:
        line = "{statement}: paper {paper}, ours {ours}: {verdict}"
        return "\n".join(line.format(**row) for row in self._rows)

    def _repr_markdown_(self) -> str:
        return claims_table(self._rows) if self._rows else ""
