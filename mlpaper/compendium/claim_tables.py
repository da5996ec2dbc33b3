"""Claims as tables: the paper's claims first, then our own checks, and timings last."""

from collections.abc import Iterable

from .claims import DEPENDS, DIFFERS, INCONCLUSIVE, NOT_JUDGED, REPRODUCED, Claim
from .table import Table

_OWN_VERDICTS = {REPRODUCED: "yes", DIFFERS: "no", DEPENDS: "sometimes"}


def ours(claim: Claim) -> str:
    """Our value as text, marked if it is a timing or a prediction."""
    marks = [mark for mark in ("timed", "predicted") if getattr(claim, mark)]
    return claim.ours + (f" ({', '.join(marks)})" if marks else "")


def note(claim: Claim) -> str:
    """The claim's note. For an inconclusive claim it adds how many samples would settle it."""
    if claim.verdict != INCONCLUSIVE or not claim.shortfall:
        return claim.note.strip()
    factor = float(f"{max(2 * claim.shortfall, 2):.1g}")  # doubled, since the value will move too
    return f"{claim.note.strip()} To settle: about {factor:,.0f} times the samples.".strip()


def claims_table(claims: Iterable[Claim], processor: str = "") -> str:
    """Markdown with one table for each kind of claim."""
    papers, own, unjudged, times = [], [], [], []
    for claim in claims:
        if claim.timed:
            heading = f"by the clock, on {processor or 'one processor'}; not judged"
            times.append({heading: claim.statement, "paper": claim.paper, "ours": ours(claim)})
        elif claim.verdict == NOT_JUDGED:
            unjudged.append({"this run, which passes no verdict": claim.statement})
            unjudged[-1]["ours"] = ours(claim)
        elif claim.source:
            verdict = claim.verdict if claim.verdict == REPRODUCED else f"**{claim.verdict}**"
            papers.append(
                {"the paper's claim": claim.statement, "verdict": verdict, "paper": claim.paper}
                | {"ours": ours(claim), "accepted": claim.rule}
                | {"where": claim.source, "note": note(claim)}
            )
        else:
            holds = _OWN_VERDICTS.get(claim.verdict, claim.verdict)
            own.append(
                {"a check of our own": claim.statement, "holds": holds, "expected": claim.paper}
                | {"ours": ours(claim), "accepted": claim.rule, "note": note(claim)}
            )
    return "\n\n".join(repr(Table(rows)) for rows in (papers, own, unjudged, times) if rows)


class ClaimsDisplay:
    """Claims as a notebook shows them."""

    def __init__(self, claims: list[Claim], processor: str = "") -> None:
        self._claims, self._processor = claims, processor

    def __repr__(self) -> str:
        return "\n".join(
            f"{claim.statement}: {ours(claim)}"
            if claim.timed or claim.verdict == NOT_JUDGED
            else f"{claim.statement}: {claim.source or 'expected'} {claim.paper}, "
            f"ours {ours(claim)}: {claim.verdict}"
            for claim in self._claims
        )

    def _repr_markdown_(self) -> str:
        return claims_table(self._claims, self._processor)
