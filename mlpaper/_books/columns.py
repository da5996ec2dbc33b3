"""Which of a table's columns holds what."""

from collections.abc import Collection, Mapping
from typing import Any

from .. import _checks as check
from .._labels import key
from . import words
from .numerals import is_negative, is_number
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
        names = {"asset", "kind", "quantity"}
        # The first release took such a table, and ignored all else in it.
        self._as_released = not table.is_file and names <= known
        self._take("side", self._sides())
        self._take("kind", self._kinds())
        self._take("asset", self._asset(assets))
        for family in "strike", "maturity", "quantity", "multiplier", "vol":
            self._take(family, _best(self._candidates(family)))
        quantities = (cell for j in self.of["quantity"] for cell in table.column(j))
        self.is_unsigned = not any(map(is_negative, quantities))
        # Signed quantities need no side, and a blank column of sides says nothing.
        sides = [j for j in self.of["side"] if table.column(j) and not self._as_released]
        if not (self.is_unsigned or sides or any(map(self.is_given, self.of["side"]))):
            self.ignore("side")

    @property
    def ignored(self) -> list[int]:
        table, width = self._table, range(len(self._table.header))
        return [j for j in width if j not in self.role and table.header[j] is not None]

    @property
    def unexplained(self) -> list[int]:
        """Those that are ignored, and not because the user has said so."""
        return [column for column in self.ignored if column not in self._explained]

    def is_own(self, family: str) -> bool:
        """Whether one column has it, under its own name or at the user's word."""
        return len(self.of[family]) == 1 and self._rank(self.of[family][0]) <= 0

    def is_loose(self, family: str) -> bool:
        return self._rank(self.of[family][0]) == 2

    def listed(self) -> str:
        return ", ".join(repr(heading) for heading in self._table.header if heading is not None)

    def is_given(self, column: int) -> bool:
        return key(self._table.header[column]) in map(key, self._headings.given)

    def ignore(self, family: str) -> None:
        for column in self.of[family]:
            del self.role[column]
        self._explained.update(self.of[family])
        self.of[family] = []

    def _rank(self, column: int) -> int:
        return self._headings(self._table.header[column])[self.role[column]]

    def _take(self, family: str, columns: list[int]) -> None:
        self.of[family] = columns
        for column in columns:
            roles = self._headings(self._table.header[column])
            self.role[column] = next(r for r in roles if _FAMILY.get(r, r) == family)

    def _candidates(self, family: str) -> dict[int, int]:
        """The ranks of the columns that are free."""
        return {
            column: rank
            for column, heading in enumerate(self._table.header)
            for role, rank in self._headings(heading).items()
            if _FAMILY.get(role, role) == family and column not in self.role
            if rank == _GIVEN or self._may_hold(family, column)
        }

    def _may_hold(self, family: str, column: int) -> bool:
        cells, name = self._table.column(column), key(self._table.header[column])
        if self._as_released and name in ("action", "position", "pos", "sigma"):
            return False
        if family == "vol" or (family == "multiplier" and not self._table.is_file):
            return any(map(is_number, cells))
        return True

    def _sides(self) -> list[int]:
        """Under a loose name, cells must say long or short; S alone does if nothing else can."""
        ranks = self._candidates("side")
        if _GIVEN in ranks.values():
            return _best(ranks)

        def says_side(column: int) -> bool:
            cells = self._table.column(column)
            if "quantity" in self._headings(self._table.header[column]):
                return any(words.side(cell) and not is_number(cell) for cell in cells)
            kinds = {words.kind(cell) for cell in cells}
            return any(map(words.side, cells)) and not kinds & {"call", "put"}

        return [column for column, rank in ranks.items() if rank < 2 or says_side(column)]

    def _kinds(self) -> list[int]:
        """One column may say option or stock, and another put or call."""
        ranks, table = self._candidates("kind"), self._table
        own = [column for column in _best(ranks) if ranks[column] <= 0]
        if own and "option" not in {words.kind(x) for j in own for x in table.column(j)}:
            return own
        found = [j for j in ranks if ranks[j] < 2 or any(map(words.kind, table.column(j)))]
        # "Instrument" may hold names, and C and S are tickers too.
        surely = [j for j in found if "asset" not in self._headings(table.header[j])]
        return surely or found or [j for j in ranks if key(table.header[j]) == "type"]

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
