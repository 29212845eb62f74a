"""A table's columns by their roles, with a record of those used, and notes for the user."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from simgrad._base.errors import InputError
from simgrad._io.data.cells import Cell
from simgrad._io.data.numbers import is_missing, is_number
from simgrad._io.data.table import Table, plain, text_of, words_of
from simgrad._schedule.headings import (
    CURRENT_STARTS,
    DURATION_ROLES,
    PRIMAVERA_DURATIONS,
    PRIMAVERA_IDS,
    heading_of,
)
from simgrad._schedule.units import WrittenTimes, times_of, unit_named

_YES = {"yes", "y", "true", "1", "-1", "x", "d", "ja", "oui", "si", "sí", "sim"}
_NO = {"no", "n", "false", "0", "nein", "non", "não"}
_EXPORTED = ("outline level", "outline number", "task mode", "unique id", "predecessor details")
# A second column in one of these roles is no error. It is reported as unused.
_MAY_REPEAT = ("start", "finish", "type", "unit", "level", "wbs", "lead", "summary")
_QUANTITIES = {"quantity", "qty", "amount", "volume", "effort", "work", "rate", "price"}


class TaskColumns:
    """The columns of a table by their roles, such as "duration". Those `ignored` have none."""

    def __init__(self, table: Table, decimal: str | None, ignored: Collection[str] = ()) -> None:
        self.table, self.decimal = table, decimal
        self.headings = list(map(heading_of, table.header))
        self.places: dict[str, int] = {}
        self.notes: list[str] = []
        self._used: set[int] = set()
        skipped = set(map(plain, ignored))
        for place, heading in sorted(enumerate(self.headings), key=lambda pair: pair[1].rank):
            if not heading.role or skipped & {plain(table.header[place]), heading.name}:
                continue
            first = self.places.setdefault(heading.role, place)
            is_twin = first != place and self.headings[first].name == heading.name
            if is_twin and heading.role not in _MAY_REPEAT:
                raise InputError(
                    f'{table.name}: two columns are like "{table.header[first]}".\nRename one.'
                )
        if self._is_named("unit", ("unit", "units")) and self._has_units_of_quantities():
            self.disown("unit")

    def __contains__(self, role: str) -> bool:
        return role in self.places

    def __len__(self) -> int:
        return len(self.table.rows)

    @property
    def has_primavera_ids(self) -> bool:
        return self._is_named("id", PRIMAVERA_IDS)

    @property
    def is_primavera(self) -> bool:
        has_own = "at completion" in self or self._is_named("duration", PRIMAVERA_DURATIONS)
        return self.has_primavera_ids and has_own

    @property
    def is_export(self) -> bool:
        return self.is_primavera or any(role in self for role in _EXPORTED)

    @property
    def is_like_export(self) -> bool:
        """Return whether it is an export, or has ids, names and a unit in each duration."""
        texts = filter(None, self.peek("duration"))
        has_units = "duration" in self and all(re.search(r"[^\W\d]", text) for text in texts)
        return self.is_export or ("id" in self and "name" in self and has_units)

    @property
    def has_current_dates(self) -> bool:
        """Return whether a planning tool moved the starts and finishes with the progress."""
        return self._is_named("start", CURRENT_STARTS) and self.is_like_export

    def header(self, role: str) -> str:
        return self.table.header[self.places[role]] if role in self else role

    def unit(self, role: str) -> str:
        return self.headings[self.places[role]].unit if role in self else ""

    def cells(self, role: str) -> list[Cell]:
        if role not in self:
            return [""] * len(self)
        self._used.add(self.places[role])
        return self.table.cells(self.places[role])

    def texts(self, role: str) -> list[str]:
        return list(map(text_of, self.cells(role))) if role in self else [""] * len(self)

    def words(self, role: str) -> list[str]:
        """Return the cells in plain form, with "" where one is missing."""
        texts = self.texts(role)
        forms = {t: "" if is_missing(t) and t.lower() != "x" else plain(t) for t in set(texts)}
        return [forms[text] for text in texts]

    def peek(self, role: str) -> list[str]:
        """Return the cells as text, without counting the column as used."""
        if role not in self:
            return [""] * len(self)
        return list(map(text_of, self.table.raw_cells(self.places[role])))

    def flags(self, role: str) -> list[bool | None]:
        """Return yes, no or None for each row. A column with no yes or no loses its role."""
        words, yes = self.words(role), {*_YES, role}
        no = _NO | {"active": {"inactive"}, "inactive": {"active"}}.get(role, set())
        if yes.isdisjoint(words) and no.isdisjoint(words):
            self.disown(role)
            return [None] * len(self)
        for row in (r for r, word in enumerate(words) if word and word not in yes | no):
            raise self.cell_error(row, role, "is neither yes nor no")
        return [word in yes if word else None for word in words]

    def indents(self, role: str) -> list[int]:
        place = self.places.get(role, -1)
        return [self.table.indents.get((line, place), 0) for line in self.table.lines]

    def times(self, role: str, skipped: Collection[int] = ()) -> WrittenTimes:
        if role not in self:
            return WrittenTimes(
                self.table.with_column(role, [], []), len(self), [], np.empty(0), [], ""
            )
        cells = ["" if row in skipped else cell for row, cell in enumerate(self.cells(role))]
        has_units = not self.unit(role) and any(map(unit_named, set(self.peek("unit"))))
        texts = self.texts("unit") if has_units else []
        units = [unit_named(text) or text.lower() for text in texts]
        return times_of(self.alone(role, cells), self.unit(role), self.decimal, units)

    def alone(self, role: str, cells: Sequence[Cell]) -> Table:
        """Return a table of these cells, under the role's heading and with the rows' lines."""
        return self.table.with_column(self.header(role), cells)

    def keep(self, kept: Iterable[bool]) -> None:
        self.table = self.table.keeping(kept)

    def disown(self, role: str) -> None:
        """Take a role from a column whose cells show that it is about something else."""
        if role in self:
            self._used.discard(self.places.pop(role))

    def spare(self, *roles: str) -> None:
        """Count these columns as used: they cannot change the answer."""
        self._used.update(self.places[role] for role in roles if role in self)

    def error(self, row: int, message: str) -> InputError:
        return self.table.error(row, message)

    def cell_error(self, row: int, role: str, fault: str, advice: str = "") -> InputError:
        """Return an error that quotes a cell. The default advice offers to ignore its column."""
        header, text = self.header(role), self.peek(role)[row][:40]
        advice = advice or f'Correct it, or do without that column: --ignore "{header}".'
        return self.error(row, f'"{text}" in column "{header}" {fault}.\n{advice}')

    def unused(self) -> list[str]:
        """Return the headings of the columns that hold something, and were not used."""
        return [
            header or f"column {place + 1}"
            for place, header in enumerate(self.table.header)
            if place not in self._used and any(cell != "" for cell in self.table.raw_cells(place))
        ]

    def _has_units_of_quantities(self) -> bool:
        """Return whether the column "unit" is about something other than the durations."""
        left = self.places["unit"] - 1
        are_times = all(map(unit_named, filter(None, self.peek("unit"))))
        follows_duration = left >= 0 and self.headings[left].role in DURATION_ROLES
        others = [name for name in self.table.header if not heading_of(name).role]
        if any(_QUANTITIES.intersection(map(str.lower, words_of(name))) for name in others):
            return not (follows_duration and are_times)
        if left < 0 or self.headings[left].role not in ("", "cost"):
            return False
        cells = map(text_of, self.table.raw_cells(left))
        return not are_times and any(map(is_number, cells))

    def _is_named(self, role: str, names: Sequence[str]) -> bool:
        return role in self and self.headings[self.places[role]].name in map(plain, names)
