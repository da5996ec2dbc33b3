"""A paper's claims, and the few rules that judge all of them.

A rule names the values that would bear a claim out. The verdict follows from where our interval
lies, so more noise can only leave a claim undecided.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal

REPRODUCED, DIFFERS, INCONCLUSIVE = "reproduced", "differs", "inconclusive"
DEPENDS, NOT_COMPARABLE = "depends on a choice", "not comparable"
DIRECTION, TOO_SMALL, NOT_JUDGED = "direction only", "too small to judge", "not judged"

ERRORS, _ABOUT, _RATE, _MOST_OF = 2, 0.2, 0.15, 2 / 3
_FINE = 1e-3  # a smaller relative error is not shown, lest it suggest a precision that nothing has

VERDICTS = {
    REPRODUCED: "our whole interval lies among the values that the rule accepts",
    DIFFERS: "it lies wholly outside them",
    DIRECTION: "the paper's method wins, but by much less than the paper says. If it leaves "
    "something open, the method wins for some choice, and no choice gives its factor",
    DEPENDS: "the claim holds for some values of what the paper leaves open, or for some weights "
    "of the counted work, and not for others; we give the range",
    INCONCLUSIVE: "our interval straddles the edge; we say what it would take to settle",
}
RULES = {
    "digits": "the paper's printed digits, rounded or cut off",
    "about": f"within {_ABOUT:.0%} of a value that the paper gives as approximate",
    "rate": f"within {_RATE} of the paper's exponent, and nearer to it than to its natural rival. "
    "A fit's misfit is not noise: it narrows what passes, and excuses nothing",
    "nearest": "for the work of plain multilevel Monte Carlo, whose limiting order a few levels "
    "overshoot: nearer to the paper's order than to that of the smoothed method or of Monte Carlo",
    "bound": "on the paper's side of a bound. An O(·) or a saving is a bound, so there the rules "
    "above accept whatever is better, which ≳ and ≲ mark",
    "ordering": "one method beats another, where the paper gives no factor",
    "speed-up": "at least two thirds of the factor by which the paper says that a method cuts "
    "work, variance or kurtosis. Less than that, but over 1, is the direction only",
}

_WORST_FIRST = (DIFFERS, DIRECTION, INCONCLUSIVE, DEPENDS, REPRODUCED)
_LISTED_AS = {
    REPRODUCED: "Holds",
    DIRECTION: "The direction only",
    DIFFERS: "Fails",
    DEPENDS: "Depends",
    INCONCLUSIVE: "Undecided",
}

Side = Literal["at least", "at most"] | None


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
    source: str = ""
    """Where the paper says it. Without one it is a check of our own, and stays out of the tally."""
    predicted: bool = False
    lowest: float | None = None
    highest: float | None = None
    """The range of `value` over the cases or choices."""
    above: bool = False
    """Whether `value` lies above the accepted values."""
    shortfall: float | None = None
    """How many times the samples would settle an inconclusive claim."""
    may_hold: bool = True
    """Whether some choice, or more samples, could still bear it out."""

    @classmethod
    def digits(cls, statement: str, paper: str, ours: Any, stderr: Any = 0.0) -> "Claim":
        """`paper` is a string, so that its last printed digit is known."""
        unit, value = 10.0 ** int(Decimal(paper).as_tuple().exponent), float(paper)
        low, high = sorted(
            [value - math.copysign(unit / 2, value), value + math.copysign(unit, value)]
        )
        claim = _judge(statement, paper, "the printed digits", low, high, ours, stderr)
        return replace(claim, ours=with_error(ours, stderr) if stderr else f"{float(ours):.7g}")

    @classmethod
    def about(
        cls, statement: str, paper: float, ours: Any, stderr: Any = 0.0, *, side: Side = None
    ) -> "Claim":
        return _near(statement, paper, _ABOUT * abs(paper), side, ours, stderr)

    @classmethod
    def rate(
        cls,
        statement: str,
        paper: float,
        ours: Any,
        stderr: Any = 0.0,
        misfit: float = 0.0,
        *,
        rival: float | None = None,
        side: Side = None,
    ) -> "Claim":
        """`ours`, `stderr` and `misfit` are what `fit_rate` returns."""
        margin = _RATE if rival is None else min(_RATE, abs(rival - paper) / 2)
        claim = _near(statement, paper, margin, side, ours, stderr, misfit)
        if rival is None:
            return claim
        return replace(claim, rule=f"{claim.rule}; the rival rate is {rival:.3g}")

    @classmethod
    def nearest(
        cls, statement: str, paper: float, fit: Sequence[float], rivals: tuple[float, float]
    ) -> "Claim":
        """A limiting exponent that finite runs overshoot, against a rival on each side."""
        low, high = ((paper + rival) / 2 for rival in rivals)
        rule = (
            f"{_rounded(low)} to {_rounded(high)}, which is nearer to {paper:g} than to "
            f"{rivals[0]:.3g} or {rivals[1]:.3g}"
        )
        return _judge(statement, f"{paper:g}", rule, low, high, *fit)

    @classmethod
    def at_least(cls, statement: str, paper: float, ours: Any, stderr: Any = 0.0) -> "Claim":
        return _judge(
            statement, f"≥ {paper:g}", f"at least {paper:g}", paper, math.inf, ours, stderr
        )

    @classmethod
    def at_most(cls, statement: str, paper: float, ours: Any, stderr: Any = 0.0) -> "Claim":
        return _judge(
            statement, f"≤ {paper:g}", f"at most {paper:g}", -math.inf, paper, ours, stderr
        )

    @classmethod
    def ordering(
        cls, statement: str, paper: str, ours: Any, stderr: Any = 0.0, *, by: float = 1
    ) -> "Claim":
        """`ours` is the winner's advantage, as a ratio; it must exceed `by`, so a tie differs."""
        rule = f"more than {by:g}"
        return _judge(statement, paper, rule, math.nextafter(by, math.inf), math.inf, ours, stderr)

    @classmethod
    def speed_up(cls, statement: str, paper: float, ours: float, stderr: float = 0.0) -> "Claim":
        """The factor by which a method cuts work, variance or kurtosis."""
        wins = cls.ordering(statement, _rounded(paper, 4), ours, stderr)
        least = max(_MOST_OF * paper, math.nextafter(1, 2))
        rule = f"at least {_rounded(least)}; from 1, the direction only"
        claim = _judge(statement, wins.paper, rule, least, math.inf, ours, stderr)
        if claim.verdict != DIFFERS:
            return claim
        verdict = DIRECTION if wins.verdict == REPRODUCED else wins.verdict
        return replace(wins, rule=rule, verdict=verdict, may_hold=False)

    @classmethod
    def measured(cls, statement: str, paper: str, ours: float, stderr: float = 0.0) -> "Claim":
        """A ratio or a rate of times. It stands beside the verdicts, and gets none."""
        claim = _judge(statement, paper, "–", -math.inf, math.inf, ours, stderr)
        return claim.by_the_clock()

    @classmethod
    def not_comparable(cls, statement: str, paper: str, why: str) -> "Claim":
        """Something that we do not test. It stays out of the tally."""
        return cls(statement, paper, "–", "–", NOT_COMPARABLE, note=why)

    @classmethod
    def throughout(cls, cases: Mapping[str, "Claim"]) -> "Claim":
        """One claim that the paper makes of all these cases. The worst of them decides."""
        verdicts = {claim.verdict for claim in cases.values()}
        worst = next(verdict for verdict in _WORST_FIRST if verdict in verdicts)
        may_hold = all(claim.may_hold for claim in cases.values())
        return replace(_joined(cases, worst, ""), may_hold=may_hold)

    @classmethod
    def over(cls, choice: str, options: Mapping[str, "Claim"]) -> "Claim":
        """One claim, under each option for something that the paper leaves open.

        It depends on that choice only if one option bears it out and another cannot.
        """
        verdicts = {claim.verdict for claim in options.values()}
        possible = [claim.may_hold for claim in options.values()]
        if DEPENDS in verdicts or (REPRODUCED in verdicts and not all(possible)):
            verdict = DEPENDS
        elif any(possible):
            verdict = REPRODUCED if verdicts == {REPRODUCED} else INCONCLUSIVE
        else:
            verdict = next(v for v in (DIRECTION, INCONCLUSIVE, DIFFERS) if v in verdicts)
        claim = replace(_joined(options, verdict, f"We vary {choice}. "), may_hold=any(possible))
        if len({c.above for c in options.values()}) == 2 and verdict == DIFFERS:
            return claim.noting("No choice holds, though they lie on both sides.")
        if verdict == DIRECTION and claim.lowest is not None and claim.lowest < 1:
            return claim.noting("No choice reaches the paper's value, and some save nothing.")
        return claim

    def citing(self, source: str) -> "Claim":
        """Make it the paper's claim, from that section, equation or caption."""
        return replace(self, source=source)

    def renamed(self, statement: str) -> "Claim":
        return replace(self, statement=statement)

    def noting(self, note: str) -> "Claim":
        return replace(self, note=f"{note} {self.note}".strip())

    def without_note(self) -> "Claim":
        return replace(self, note="")

    def if_it_differs(self, reason: str) -> "Claim":
        return self.noting(reason) if self.verdict == DIFFERS else self

    def settled_by(self, remedy: str) -> "Claim":
        """What an inconclusive claim needs, where that is not just more samples."""
        if self.verdict != INCONCLUSIVE:
            return self
        return replace(self, note=f"{self.note.strip()} To settle: {remedy}.", shortfall=None)

    def by_the_clock(self) -> "Claim":
        """Mark a claim that rests on a timing. It stays out of the tally, and shows no verdict."""
        return replace(self, timed=True)

    def withheld(self, reason: str) -> "Claim":
        """The same numbers, with `reason` in the place of a verdict."""
        if self.verdict == NOT_COMPARABLE and reason == TOO_SMALL:
            return self
        return replace(self, verdict=reason, note="", shortfall=None)

    def by_prediction(self) -> "Claim":
        """Mark a claim that rests on a formula fed with measurements, not on real runs."""
        return replace(self, predicted=True)


def _near(statement: str, paper: float, margin: float, side: Side, *measured: Any) -> Claim:
    low = -math.inf if side == "at most" else paper - margin
    high = math.inf if side == "at least" else paper + margin
    sign, accepted = {
        None: ("", f"{_rounded(low)} to {_rounded(high)}"),
        "at least": ("≳ ", f"at least {_rounded(low)}"),
        "at most": ("≲ ", f"at most {_rounded(high)}"),
    }[side]
    printed = sign + _rounded(paper, 4)
    return _judge(statement, printed, accepted, low, high, *measured)


def _judge(
    statement: str,
    paper: str,
    rule: str,
    low: float,
    high: float,
    ours: Any,
    stderr: Any,
    misfit: float = 0.0,
) -> Claim:
    value, error = float(ours), float(stderr)
    if not math.isfinite(value + error):
        lost = "It is lost in our noise, and would take many times the samples."
        return Claim(statement, paper, "–", rule, INCONCLUSIVE, note=lost)
    inside, reach = low <= value <= high, ERRORS * error
    distance = min(abs(value - low), abs(value - high))
    verdict, shortfall, note = REPRODUCED if inside else DIFFERS, None, ""
    if reach > distance:
        verdict, shortfall = INCONCLUSIVE, (reach / max(distance, reach / 100)) ** 2
    elif inside and reach + misfit > distance:
        verdict, note = INCONCLUSIVE, "To settle: a longer range, since the points are off a line."
    return Claim(
        statement,
        paper,
        with_error(value, error) if error > _FINE * abs(value) else _rounded(value),
        rule,
        verdict,
        value,
        error,
        note,
        lowest=value,
        highest=value,
        above=value > high,
        shortfall=shortfall,
        may_hold=verdict != DIFFERS,
    )


def _to_rounding(claim: Claim) -> list[object]:
    """Its fields, without the last bits, which vary with the processor."""
    return [f"{x:.8g}" if isinstance(x, float) else x for x in vars(claim).values()]


def _joined(claims: Mapping[str, Claim], verdict: str, preface: str) -> Claim:
    parts = list(claims.values())
    deciding = next((claim for claim in parts if claim.verdict == verdict), parts[0])
    ends = [end for claim in parts for end in (claim.lowest, claim.highest) if end is not None]
    lowest, highest = min(ends, default=None), max(ends, default=None)
    shortfalls = [claim.shortfall for claim in parts if claim.shortfall]
    note = preface
    for outcome, word in _LISTED_AS.items():
        if listed := [f"{k} ({c.ours})" for k, c in claims.items() if c.verdict == outcome]:
            note += f"{word}: {'; '.join(listed)}. "
    if len(parts) > 1 and all(_to_rounding(claim) == _to_rounding(deciding) for claim in parts):
        return replace(deciding, note=f"{preface}All give the same. {deciding.note}")
    return replace(
        deciding,
        ours=" to ".join(dict.fromkeys(_rounded(e) for e in (lowest, highest) if e is not None))
        or "–",
        verdict=verdict,
        note=note + " ".join(dict.fromkeys(claim.note for claim in parts if claim.note)),
        timed=any(claim.timed for claim in parts),
        predicted=any(claim.predicted for claim in parts),
        lowest=lowest,
        highest=highest,
        shortfall=max(shortfalls, default=None) if verdict == INCONCLUSIVE else None,
    )


def _rounded(value: float, digits: int = 3) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def with_error(value: Any, error: Any) -> str:
    value, error = float(value), float(error)
    if not math.isfinite(value + error):
        return "–"
    if error <= 1e-7 * abs(value):
        return f"{value:.6g}"
    place = 1 - math.floor(math.log10(error))
    return " ± ".join(f"{round(x, place):,.{max(place, 0)}f}" for x in (value, error))
