"""Decides which column holds which field.

The *fields* are asset, kind, strike, maturity, quantity, multiplier, vol and side. A column's
*role* is its field, or a variant that gives the unit too: "years", "days" or "vol %". A heading
has a *rank* for each role that it may have, and the lowest rank wins; see `words`.
"""

from collections.abc import Collection, Mapping
from typing import TypeVar

from ... import _checks as check
from ..._labels import key
from . import words
from .numerals import is_negative, is_number
from .table import Table
from .words import GIVEN, LOOSE, OWN, SYNONYM

Heading = TypeVar("Heading")
_FIELD_OF = {"years": "maturity", "days": "maturity", "vol %": "vol"}


class Headings:
    """The roles of headings: from the user's `columns`, and otherwise from the usual names."""

    def __init__(self, columns: Mapping[Heading, str | None] | None) -> None:
        columns = columns or {}
        example = "a dict such as {'Nominal': 'quantity', 'Vol': None}"
        check.instance("columns", columns, Mapping, example)
        self.given: list[object] = list(columns)
        self._roles: dict[str, dict[str, int]] = {}
        for heading, meaning in columns.items():
            role = "maturity" if meaning == "expiry" else meaning
            if role is not None:
                check.choice(f"columns[{heading!r}]", role, words.ROLES)
            self._roles[key(heading)] = {} if role is None else {role: GIVEN}

    def roles(self, heading: object) -> dict[str, int]:
        """Each role that a heading may have, with its rank."""
        return self._roles.get(key(heading), words.roles(heading))

    def fit(self, cells: list[object]) -> int:
        """How well a row would serve as the header: the number of main fields that it names."""
        first_roles = (next(iter(self.roles(cell)), "") for cell in cells if cell is not None)
        main = {"asset", "kind", "strike", "maturity", "quantity"}
        return len(main & {_FIELD_OF.get(role, role) for role in first_roles})


class Columns:
    """The columns of a table, assigned to fields. A column is known by its number.

    Attributes
    ----------
    of
        The columns of each field. A field may have none, or several that must agree.
    role
        The role of each column that is used.
    given
        The columns that the user's `columns=` mentions.
    is_unsigned
        True if no quantity is negative.
    """

    def __init__(self, table: Table, headings: Headings, assets: Collection[str]) -> None:
        self._table = table
        self._ranks = [headings.roles(heading) for heading in table.header]
        keys = [key(heading) for heading in table.header]
        for heading in headings.given:
            if key(heading) not in keys:
                raise ValueError(
                    f"columns has {heading!r}, but {table.name} has only {self._listed()}; pass a "
                    "dict from the table's own names to their meanings"
                )
        self.given = {j for j, name in enumerate(keys) if name in map(key, headings.given)}
        self._explained = set(self.given)
        self.role: dict[int, str] = {}
        self.of: dict[str, list[int]] = {}
        # A DataFrame or dicts with these three headings were written for this library. Their other
        # columns are the user's own data, and a loose name must not give those a meaning.
        self._is_native = not table.is_file and {"asset", "kind", "quantity"} <= set(keys)
        # Loose names fit several fields. The fields that can be recognised by their cells go first.
        self._assign("side", self._side_columns())
        self._assign("kind", self._kind_columns())
        self._assign("asset", self._asset_columns(assets))
        for field in "strike", "maturity", "quantity", "multiplier", "vol":
            self._assign(field, _best(self._candidates(field)))
        self.is_unsigned = not any(map(is_negative, self._cells("quantity")))
        # Signed quantities need no side, so a blank column of sides is then no error.
        has_sides = self._cells("side") and not self._is_native
        if not (self.is_unsigned or has_sides or self.given.intersection(self.of["side"])):
            self.ignore("side")

    @property
    def ignored(self) -> list[int]:
        """The columns that have a heading but no role."""
        return [j for j, x in enumerate(self._table.header) if x is not None and j not in self.role]

    @property
    def unexplained(self) -> list[int]:
        """The columns that are ignored only because their headings were not recognised."""
        return [column for column in self.ignored if column not in self._explained]

    def rank(self, field: str) -> int:
        """The rank of the heading of a field's first column."""
        column = self.of[field][0]
        return self._ranks[column][self.role[column]]

    def ignore(self, field: str) -> None:
        """Stop using a field's columns, on purpose."""
        for column in self.of[field]:
            del self.role[column]
        self._explained.update(self.of[field])
        self.of[field] = []

    def check_complete(self, several_assets: bool) -> None:
        needed = ["asset", "kind", "quantity"] if several_assets else ["kind", "quantity"]
        if any(map(words.is_call_or_put, self._cells("kind"))):
            needed += ["strike", "maturity"]
        if missing := [field for field in needed if not self.of[field]]:
            raise ValueError(
                f"{self._table.name}: there is no column {' or '.join(map(repr, missing))} among "
                f"{self._listed()}; add it, or say which it is, as in columns={{'its name': "
                f"{missing[0]!r}}}"
            )

    def _listed(self) -> str:
        return ", ".join(repr(heading) for heading in self._table.header if heading is not None)

    def _cells(self, field: str) -> list[object]:
        return [cell for column in self.of[field] for cell in self._table.column(column)]

    def _assign(self, field: str, columns: list[int]) -> None:
        self.of[field] = columns
        for column in columns:
            self.role[column] = next(r for r in self._ranks[column] if _FIELD_OF.get(r, r) == field)

    def _candidates(self, field: str) -> dict[int, int]:
        """The unassigned columns that may hold a field, each with its rank."""
        return {
            column: rank
            for column, ranks in enumerate(self._ranks)
            for role, rank in ranks.items()
            if _FIELD_OF.get(role, role) == field and column not in self.role
            if rank == GIVEN or self._may_hold(field, column)
        }

    def _may_hold(self, field: str, column: int) -> bool:
        name = key(self._table.header[column])
        if self._is_native and name in ("action", "position", "pos", "sigma"):
            return False
        if field == "vol" or (field == "multiplier" and not self._table.is_file):
            return any(map(is_number, self._table.column(column)))
        return True

    def _side_columns(self) -> list[int]:
        """A column with a loose name, such as Position, counts if its cells say long or short."""
        ranks = self._candidates("side")
        if GIVEN in ranks.values():
            return _best(ranks)

        def holds_sides(column: int) -> bool:
            cells = self._table.column(column)
            if "quantity" in self._ranks[column]:  # there, 1 and -1 are quantities
                return any(words.side(cell) and not is_number(cell) for cell in cells)
            # Among calls and puts, S means stock and not short.
            return any(map(words.side, cells)) and not any(map(words.is_call_or_put, cells))

        return [column for column, rank in ranks.items() if rank < LOOSE or holds_sides(column)]

    def _kind_columns(self) -> list[int]:
        """There may be two: one that says option or stock, and one that says put or call."""
        ranks, table = self._candidates("kind"), self._table
        own = [column for column in _best(ranks) if ranks[column] <= OWN]
        if own and "option" not in {words.kind(x) for j in own for x in table.column(j)}:
            return own
        found = [j for j in ranks if ranks[j] < LOOSE or any(map(words.kind, table.column(j)))]
        # A column such as Instrument may hold the assets, since C and S are tickers too.
        certain = [j for j in found if "asset" not in self._ranks[j]]
        return certain or found or [j for j in ranks if key(table.header[j]) == "type"]

    def _asset_columns(self, assets: Collection[str]) -> list[int]:
        """Of several candidates, such as Ticker and Name, the one that has the model's names."""
        ranks = self._candidates("asset")
        if min(ranks.values(), default=OWN) <= OWN:
            return _best(ranks)

        def merit(column: int) -> tuple[bool, int, int]:
            matches = sum(key(row.cell(column)) in assets for row in self._table.rows)
            return matches > 0 and ranks[column] == SYNONYM, matches, -ranks[column]

        return [max(ranks, key=merit)]


def _best(ranks: dict[int, int]) -> list[int]:
    return [column for column, rank in ranks.items() if rank == min(ranks.values())]
