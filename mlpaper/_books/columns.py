"""Which of a table's columns holds what."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import Any

from .. import _checks as check
from .._labels import key
from . import words
from .table import Table

_GIVEN = -1  # a rank above that of any name
_FAMILY = {"years": "maturity", "days": "maturity", "vol %": "vol"}


class Headings:
    """What headings mean: by the user's `columns`, and otherwise by the usual names."""

    def __init__(self, columns: Mapping[Any, str | None] | None) -> None:
        example = "a dict such as {'Nominal': 'quantity', 'Vol': None}"
        self.given: dict[Any, Any] = dict(
            check.instance("columns", columns or {}, Mapping, example)
        )
        self._meant: dict[str, dict[str, int]] = {}
        for heading, meaning in self.given.items():
            role = "maturity" if meaning == "expiry" else meaning
            if role is not None:
                check.choice(f"columns[{heading!r}]", role, words.ROLES)
            self._meant[key(heading)] = {} if role is None else {role: _GIVEN}

    def __call__(self, heading: Any) -> dict[str, int]:
        return self._meant.get(key(heading), words.roles(heading))

    def fit(self, cells: list[Any]) -> int:
        """How many different things these cells name, of those that every book has."""
        first = (next(iter(self(cell)), "") for cell in cells if cell is not None)
        needed = {"asset", "kind", "strike", "maturity", "quantity"}
        return len(needed & {_FAMILY.get(role, role) for role in first})


class Columns:
    """`of[family]` lists the columns that hold it, which must agree; `role[column]` is finer."""

    def __init__(self, table: Table, headings: Headings, assets: Collection[str]) -> None:
        self._table, self._headings = table, headings
        known = set(map(key, table.header))
        for heading in headings.given:
            if key(heading) not in known:
                raise ValueError(
                    f"columns has {heading!r}, but {table.name} has only {self.listed()}; pass a "
                    "dict from the table's own names to their meanings"
                )
        self._explained = {j for j in range(len(table.header)) if self.is_given(j)}
        self.role: dict[int, str] = {}
        self.of: dict[str, list[int]] = {}
        self._take("side", self._by_content("side", words.side, lambda x: words.kind(x) is None))
        self._take("kind", self._kinds())
        self._take("asset", self._asset(assets))
        for family in "strike", "maturity", "quantity", "multiplier", "vol":
            self._take(family, _best(self._candidates(family)))

    @property
    def ignored(self) -> list[int]:
        table, width = self._table, range(len(self._table.header))
        return [j for j in width if j not in self.role and table.header[j] is not None]

    def listed(self) -> str:
        return ", ".join(repr(heading) for heading in self._table.header if heading is not None)

    def is_given(self, column: int) -> bool:
        return key(self._table.header[column]) in map(key, self._headings.given)

    def ignore(self, family: str) -> None:
        for column in self.of[family]:
            del self.role[column]
        self._explained.update(self.of[family])
        self.of[family] = []

    def doubts(self) -> list[str]:
        """Ignored columns that seem to bear on the book's value."""
        found = []
        for column in self.ignored:
            heading, cells = self._table.header[column], set(map(key, self._table.column(column)))
            doubt = self._doubt(re.sub(r"[\W_]", "", key(heading)), cells) if cells else None
            if doubt and column not in self._explained:
                found.append(
                    f"the column {heading!r} is ignored, though {doubt}; to silence this, pass "
                    f"columns={{{heading!r}: None}}"
                )
        return found

    def _doubt(self, heading: str, cells: set[str]) -> str | None:
        if "american" in cells:
            return "it has American options, and all are valued as European"
        if heading in ("currency", "ccy", "cur", "währung", "devise") and len(cells) > 1:
            return "it has several currencies, and amounts are added as they stand"
        if not self.of["side"] and all(len(cell) > 1 and words.side(cell) for cell in cells):
            return "it may say which positions are short (if so, give it the meaning 'side')"
        for family, parts in ("multiplier", ["multipl"]), ("vol", ["implied", "impvol", "volatil"]):
            close = difflib.get_close_matches(heading, words.SPELLINGS[family], 1, cutoff=0.85)
            if not self.of[family] and (close or any(part in heading for part in parts)):
                return f"it may be the {family} (if so, give it the meaning {family!r})"
        return None

    def _take(self, family: str, columns: list[int]) -> None:
        self.of[family] = columns
        for column in columns:
            roles = self._headings(self._table.header[column])
            self.role[column] = next(r for r in roles if _FAMILY.get(r, r) == family)

    def _candidates(self, family: str) -> dict[int, int]:
        """The ranks of the columns that are free. One that is optional must hold something."""
        optional = family in ("side", "multiplier", "vol")
        return {
            column: rank
            for column, heading in enumerate(self._table.header)
            for role, rank in self._headings(heading).items()
            if _FAMILY.get(role, role) == family and column not in self.role
            if not optional or self._table.column(column)
        }

    def _by_content(self, family: str, meaning: Any, telling: Any) -> list[int]:
        """A loose name counts only above a cell that has such a meaning, and no other."""
        ranks = self._candidates(family)
        if _GIVEN in ranks.values():
            return _best(ranks)
        return [
            column
            for column, rank in ranks.items()
            if rank < 2 or any(meaning(x) and telling(x) for x in self._table.column(column))
        ]

    def _kinds(self) -> list[int]:
        """One column may say option or stock, and another put or call."""
        ranks = self._candidates("kind")
        own = [column for column in _best(ranks) if ranks[column] <= 0]
        if own and "option" not in {words.kind(x) for j in own for x in self._table.column(j)}:
            return own
        found = self._by_content("kind", words.kind, lambda _: True)
        # "Instrument" may hold names, and C and S are tickers too.
        return [j for j in found if "asset" not in self._headings(self._table.header[j])] or found

    def _asset(self, assets: Collection[str]) -> list[int]:
        """Of a ticker and a name, say, the one that the model goes by."""
        ranks = self._candidates("asset")
        if min(ranks.values(), default=0) <= 0:
            return _best(ranks)
        known = {j: sum(key(row(j)) in assets for row in self._table.rows) for j in ranks}
        return [max(ranks, key=lambda j: (known[j] > 0 and ranks[j] == 1, known[j], -ranks[j]))]

    def check_complete(self, several_assets: bool) -> None:
        kinds = {words.kind(cell) for j in self.of["kind"] for cell in self._table.column(j)}
        needed = ["asset"] * several_assets + ["kind", "quantity"]
        needed += ["strike", "maturity"] * bool(kinds & {"call", "put"})
        if missing := [family for family in needed if not self.of[family]]:
            raise ValueError(
                f"{self._table.name}: there is no column {' or '.join(map(repr, missing))} among "
                f"{self.listed()}; add it, or say which it is, as in columns={{'its name': "
                f"{missing[0]!r}}}"
            )


def _best(ranks: dict[int, int]) -> list[int]:
    return [column for column, rank in ranks.items() if rank == min(ranks.values())]
