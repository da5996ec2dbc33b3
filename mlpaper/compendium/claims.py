"""A paper's claims, and the few rules that judge all of them.

A rule turns the paper's value into a range of accepted values. We measure an interval, of `ERRORS`
standard errors each way. The claim is reproduced if that interval lies inside the range, differs if
it lies outside, and is otherwise inconclusive. So more noise can never decide a claim.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Literal, SupportsFloat

REPRODUCED, DIFFERS, INCONCLUSIVE = "reproduced", "differs", "inconclusive"
DEPENDS, NOT_COMPARABLE = "depends on a choice", "not comparable"
DIRECTION, TOO_SMALL, NOT_JUDGED = "direction only", "too small to judge", "not judged"

ERRORS = 2
"""The half-width of our intervals, in standard errors."""
# The margins of the rules "about", "rate" and "speed-up", which `RULES` describes.
_ABOUT, _RATE, _SPEED_UP_SHARE = 0.2, 0.15, 2 / 3
_LEAST_SHOWN_ERROR = 1e-3  # a smaller relative error would suggest a false precision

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
Real = SupportsFloat
"""A number, or an array or `DataArray` that holds just one."""


@dataclass(frozen=True)
class Claim:
    """What a paper says, beside what we measure. The class methods apply the rules.

    Each rule takes a `statement` in words, the `paper`'s value, and `ours` with its `stderr`. The
    fields `paper`, `ours` and `rule` hold the text that is shown.
    """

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
    """Where the paper makes the claim. A claim without a source is our own, and is not tallied."""
    predicted: bool = False
    lowest: float | None = None
    highest: float | None = None
    """The range of `value` over the cases or choices."""
    above: bool = False
    """Whether `value` lies above the accepted values."""
    shortfall: float | None = None
    """The factor by which the samples must grow to settle an inconclusive claim."""
    may_hold: bool = True
    """True if some choice, or more samples, could still confirm the claim."""

    @classmethod
    def digits(cls, statement: str, paper: str, ours: Real, stderr: Real = 0.0) -> "Claim":
        """Accept what rounds or truncates to `paper`, a string so that its last digit is known."""
        unit, value = 10.0 ** int(Decimal(paper).as_tuple().exponent), float(paper)
        outward = math.copysign(unit, value)
        low, high = sorted([value - outward / 2, value + outward])
        claim = _judge(statement, paper, "the printed digits", low, high, ours, stderr)
        return replace(claim, ours=with_error(ours, stderr) if stderr else f"{float(ours):.7g}")

    @classmethod
    def about(
        cls, statement: str, paper: float, ours: Real, stderr: Real = 0.0, *, side: Side = None
    ) -> "Claim":
        """Accept values within 20% of the paper's. With a `side`, that value is only a bound."""
        return _judge(statement, *_near(paper, _ABOUT * abs(paper), side), ours, stderr)

    @classmethod
    def rate(
        cls,
        statement: str,
        paper: float,
        ours: Real,
        stderr: Real = 0.0,
        misfit: float = 0.0,
        *,
        rival: float | None = None,
        side: Side = None,
    ) -> "Claim":
        """Accept exponents within 0.15 of the paper's, and nearer to it than to a `rival` one.

        `ours`, `stderr` and `misfit` are what `fit_rate` returns.
        """
        margin = _RATE if rival is None else min(_RATE, abs(rival - paper) / 2)
        printed, rule, low, high = _near(paper, margin, side)
        if rival is not None:
            rule += f"; the rival rate is {rival:.3g}"
        return _judge(statement, printed, rule, low, high, ours, stderr, misfit)

    @classmethod
    def nearest(
        cls, statement: str, paper: float, fit: Sequence[float], rivals: tuple[float, float]
    ) -> "Claim":
        """Accept exponents nearer to the paper's than to the lower and the upper of two `rivals`.

        This suits a limiting exponent, which finite runs overshoot.
        """
        low, high = ((paper + rival) / 2 for rival in rivals)
        rule = (
            f"{_rounded(low)} to {_rounded(high)}, which is nearer to {paper:g} than to "
            f"{rivals[0]:.3g} or {rivals[1]:.3g}"
        )
        return _judge(statement, f"{paper:g}", rule, low, high, *fit)

    @classmethod
    def at_least(cls, statement: str, paper: float, ours: Real, stderr: Real = 0.0) -> "Claim":
        rule = f"at least {paper:g}"
        return _judge(statement, f"≥ {paper:g}", rule, paper, math.inf, ours, stderr)

    @classmethod
    def at_most(cls, statement: str, paper: float, ours: Real, stderr: Real = 0.0) -> "Claim":
        rule = f"at most {paper:g}"
        return _judge(statement, f"≤ {paper:g}", rule, -math.inf, paper, ours, stderr)

    @classmethod
    def ordering(
        cls, statement: str, paper: str, ours: Real, stderr: Real = 0.0, *, by: float = 1
    ) -> "Claim":
        """One method beats another. `ours` is its advantage as a ratio, which must exceed `by`."""
        rule = f"more than {by:g}"
        return _judge(statement, paper, rule, math.nextafter(by, math.inf), math.inf, ours, stderr)

    @classmethod
    def speed_up(cls, statement: str, paper: float, ours: float, stderr: float = 0.0) -> "Claim":
        """A method cuts work, variance or kurtosis by a factor. Accept two thirds of the paper's.

        A smaller factor that is still over 1 confirms only the direction.
        """
        wins = cls.ordering(statement, _rounded(paper, 4), ours, stderr)
        least = max(_SPEED_UP_SHARE * paper, math.nextafter(1, 2))
        rule = f"at least {_rounded(least)}; from 1, the direction only"
        claim = _judge(statement, wins.paper, rule, least, math.inf, ours, stderr)
        if claim.verdict != DIFFERS:
            return claim
        verdict = DIRECTION if wins.verdict == REPRODUCED else wins.verdict
        return replace(wins, rule=rule, verdict=verdict, may_hold=False)

    @classmethod
    def measured(cls, statement: str, paper: str, ours: float, stderr: float = 0.0) -> "Claim":
        """A ratio or a rate of CPU times, which is shown without a verdict."""
        claim = _judge(statement, paper, "–", -math.inf, math.inf, ours, stderr)
        return claim.by_the_clock()

    @classmethod
    def not_comparable(cls, statement: str, paper: str, why: str) -> "Claim":
        """A claim that we do not test, and leave out of the tally."""
        return cls(statement, paper, "–", "–", NOT_COMPARABLE, note=why)

    @classmethod
    def throughout(cls, cases: Mapping[str, "Claim"]) -> "Claim":
        """One claim that the paper makes of all these cases. The worst of them decides."""
        verdicts = {claim.verdict for claim in cases.values()}
        worst = next(verdict for verdict in _WORST_FIRST if verdict in verdicts)
        may_hold = all(claim.may_hold for claim in cases.values())
        return replace(_combine(cases, worst, ""), may_hold=may_hold)

    @classmethod
    def over(cls, choice: str, options: Mapping[str, "Claim"]) -> "Claim":
        """One claim, judged under each option for a `choice` that the paper leaves open.

        The verdict is "depends on a choice" only if one option confirms the claim and another
        cannot.
        """
        verdicts = {claim.verdict for claim in options.values()}
        possible = [claim.may_hold for claim in options.values()]
        if DEPENDS in verdicts or (REPRODUCED in verdicts and not all(possible)):
            verdict = DEPENDS
        elif any(possible):
            verdict = REPRODUCED if verdicts == {REPRODUCED} else INCONCLUSIVE
        else:
            verdict = next(v for v in (DIRECTION, INCONCLUSIVE, DIFFERS) if v in verdicts)
        claim = replace(_combine(options, verdict, f"We vary {choice}. "), may_hold=any(possible))
        if len({c.above for c in options.values()}) == 2 and verdict == DIFFERS:
            return claim.noting("No choice holds, though they lie on both sides.")
        if verdict == DIRECTION and claim.lowest is not None and claim.lowest < 1:
            return claim.noting("No choice reaches the paper's value, and some save nothing.")
        return claim

    def citing(self, source: str) -> "Claim":
        """Mark the claim as the paper's, made in the section, equation or caption `source`."""
        return replace(self, source=source)

    def renamed(self, statement: str) -> "Claim":
        return replace(self, statement=statement)

    def noting(self, note: str) -> "Claim":
        """Put `note` before the claim's existing note."""
        return replace(self, note=f"{note} {self.note}".strip())

    def without_note(self) -> "Claim":
        return replace(self, note="")

    def if_it_differs(self, reason: str) -> "Claim":
        return self.noting(reason) if self.verdict == DIFFERS else self

    def settled_by(self, remedy: str) -> "Claim":
        """If the claim is inconclusive, say that it needs `remedy` and not just more samples."""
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


def _near(paper: float, margin: float, side: Side) -> tuple[str, str, float, float]:
    """The values within `margin` of the paper's, and all beyond it on the given `side`.

    Returns the paper's value and the rule as text, and the two ends of the accepted range.
    """
    printed, low, high = _rounded(paper, 4), paper - margin, paper + margin
    if side == "at least":
        return f"≳ {printed}", f"at least {_rounded(low)}", low, math.inf
    if side == "at most":
        return f"≲ {printed}", f"at most {_rounded(high)}", -math.inf, high
    if side is not None:
        raise ValueError(f"side={side!r} is not known; use 'at least', 'at most' or None")
    return printed, f"{_rounded(low)} to {_rounded(high)}", low, high


def _judge(
    statement: str,
    paper: str,
    rule: str,
    low: float,
    high: float,
    ours: Real,
    stderr: Real,
    misfit: float = 0.0,
) -> Claim:
    """Compare our interval with the accepted values, which run from `low` to `high`."""
    value, error = float(ours), float(stderr)
    if not math.isfinite(value + error):
        lost = "It is lost in our noise, and would take many times the samples."
        return Claim(statement, paper, "–", rule, INCONCLUSIVE, note=lost)
    inside, half_width = low <= value <= high, ERRORS * error
    distance = min(abs(value - low), abs(value - high))
    verdict = REPRODUCED if inside else DIFFERS
    shortfall, note = None, ""
    if half_width > distance:
        verdict, shortfall = INCONCLUSIVE, (half_width / max(distance, half_width / 100)) ** 2
    elif inside and half_width + misfit > distance:
        verdict, note = INCONCLUSIVE, "To settle: a longer range, since the points are off a line."
    return Claim(
        statement,
        paper,
        with_error(value, error) if error > _LEAST_SHOWN_ERROR * abs(value) else _rounded(value),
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


def _rounded_fields(claim: Claim) -> list[object]:
    """The claim's fields, with floats cut to the digits that all processors agree on."""
    return [f"{x:.8g}" if isinstance(x, float) else x for x in vars(claim).values()]


def _combine(claims: Mapping[str, Claim], verdict: str, preface: str) -> Claim:
    """One claim with the given verdict, the range of the parts' values, and a note on each part."""
    parts = list(claims.values())
    deciding = next((claim for claim in parts if claim.verdict == verdict), parts[0])
    ends = [end for claim in parts for end in (claim.lowest, claim.highest) if end is not None]
    lowest, highest = min(ends, default=None), max(ends, default=None)
    shortfalls = [claim.shortfall for claim in parts if claim.shortfall]
    note = preface
    for outcome, word in _LISTED_AS.items():
        if listed := [f"{k} ({c.ours})" for k, c in claims.items() if c.verdict == outcome]:
            note += f"{word}: {'; '.join(listed)}. "
    if len(parts) > 1 and all(
        _rounded_fields(claim) == _rounded_fields(deciding) for claim in parts
    ):
        return replace(deciding, note=f"{preface}All give the same. {deciding.note}")
    shown_ends = dict.fromkeys(_rounded(end) for end in (lowest, highest) if end is not None)
    return replace(
        deciding,
        ours=" to ".join(shown_ends) or "–",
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


def with_error(value: Real, error: Real) -> str:
    """The text "value ± error", with the error to two digits and the value to the same place."""
    value, error = float(value), float(error)
    if not math.isfinite(value + error):
        return "–"
    if error <= 1e-7 * abs(value):
        return f"{value:.6g}"
    place = 1 - math.floor(math.log10(error))
    return " ± ".join(f"{round(x, place):,.{max(place, 0)}f}" for x in (value, error))
