"""Claims as a reader sees them: the paper's first, and our own checks apart."""

from collections.abc import Iterable
from dataclasses import replace

from .claims import DEPENDS, DIFFERS, INCONCLUSIVE, REPRODUCED, Claim
from .table import Table

_OWN_VERDICTS = {REPRODUCED: "yes", DIFFERS: "no", DEPENDS: "sometimes"}


def ours(claim: Claim) -> str:
    """Our number, with what it rests on unless that is a count or a sample."""
    marks = ["timed"] * claim.timed + ["predicted"] * claim.predicted
    return claim.ours + (f" ({', '.join(marks)})" if marks else "")


def note(claim: Claim) -> str:
    if claim.verdict != INCONCLUSIVE or not claim.shortfall:
        return claim.note.strip()
    factor = float(f"{max(2 * claim.shortfall, 2):.1g}")  # doubled, since the value will move too
    return f"{claim.note.strip()} To settle: about {factor:,.0f} times the samples.".strip()


def claims_table(claims: Iterable[Claim]) -> str:
    papers, own = [], []
    for claim in claims:
        if claim.source:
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
    return "\n\n".join(repr(Table(rows)) for rows in (papers, own) if rows)


class ClaimsDisplay:
    """Claims as a notebook shows them. Fresh timings are left out, so that it can be checked."""

    def __init__(self, claims: list[Claim], fresh: bool = True) -> None:
        self._claims = [
            replace(claim, ours="–", verdict="see the gallery", note="")
            if claim.timed and fresh
            else claim
            for claim in claims
        ]

    def __repr__(self) -> str:
        return "\n".join(
            f"{claim.statement}: {claim.source or 'expected'} {claim.paper}, ours {ours(claim)}: "
            f"{claim.verdict}"
            for claim in self._claims
        )

    def _repr_markdown_(self) -> str:
        return claims_table(self._claims)
