"""Brings a turning-count sheet into the form of a table with one count in each row."""

import re
from dataclasses import dataclass, field, replace

from simgrad._base.errors import InputError
from simgrad._io.data.cells import Cell, TableRow
from simgrad._io.data.numbers import is_number
from simgrad._io.data.table import MAX_ROWS_ABOVE_HEADER, Table, text_of
from simgrad.traffic._counts.cells import texts_in
from simgrad.traffic._counts.clock import has_clocks, is_day, is_time, split_range
from simgrad.traffic._counts.headings import Columns, role_of
from simgrad.traffic._counts.ids import unprotected
from simgrad.traffic._counts.junctions import Junctions
from simgrad.traffic._counts.movements import junction_names
from simgrad.traffic._counts.places import Context
from simgrad.traffic._counts.titles import PEAK, SUMMARY, class_in, junction_in, junction_of_file
from simgrad.traffic._counts.turning_headers import Header, header_at

_RATE = re.compile(r"\bvph\b|veh\w* ?(/|per) ?h", re.I)
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|[A-Za-z]{3,9} \d\d?, \d{4}")


@dataclass
class _Block:
    """The rows of counts below one title or header."""

    header: Header
    titles: list[list[str]]
    rows: list[TableRow] = field(default_factory=list)


@dataclass
class _About:
    """What titles have said so far. It holds until another title says otherwise."""

    junction: str = ""
    day: str = ""
    vehicles: str = ""


def turning_table(sheet: Table, context: Context) -> Table | None:
    """Return the counts of a sheet with columns for movements, if it is one."""
    if not (blocks := _blocks_of(sheet)):
        return None
    junctions = context.places.junctions
    about = _About(day=sheet.sheet * is_day(sheet.sheet), vehicles=class_in([[sheet.sheet]]))
    header = ["junction", "date", "class", "movement", "", "", ""]
    usual: list[TableRow] = []
    peaks: list[list[TableRow]] = []
    for block in blocks:
        table = _table_of(sheet, block)
        names = junction_names(table, junctions)
        _read_titles(about, block, sheet, junctions, needs_junction=names is None)
        times = [Columns(table).one(role) for role in ("begin", "end", "duration")]
        header[4:] = (
            h if c is None else table.header[c] for h, c in zip(header[4:], times, strict=True)
        )
        rows = _long_rows(table, block, about, names, times)
        if any(PEAK.search(text) for title in block.titles for text in title):
            peaks.append(rows)
        else:
            usual += rows
    title = " ".join(text for row in blocks[0].titles for text in row)
    header.append("count (veh/h)" if _RATE.search(title) else "count")
    return replace(sheet, header=header, rows=_without_repeats(usual, peaks), title=title)


def _blocks_of(sheet: Table) -> list[_Block]:
    top = [list(map(text_of, cells)) for _, cells in sheet.rows[:MAX_ROWS_ABOVE_HEADER]]
    if not any(
        header_at(top, i, f"{sheet.name}, line {sheet.rows[i][0]}") for i in range(len(top))
    ):
        return []
    texts = [list(map(text_of, cells)) for _, cells in sheet.rows]
    blocks: list[_Block] = []
    titles: list[list[str]] = []
    header, is_new, class_row = None, False, -1
    for index, (line, cells) in enumerate(sheet.rows):
        own = [texts[index][c] for c in header.movements if c < len(cells)] if header else []
        if (
            header
            and any(text and is_number(text) for text in own)
            and not _is_label(texts[index], header)
        ):
            if titles or is_new:
                blocks.append(_Block(header, titles))
                titles, is_new = [], False
            blocks[-1].rows.append((line, cells))
        elif found := header_at(texts, index, f"{sheet.name}, line {line}"):
            if len(set(found.movements.values())) < len(found.movements):
                raise InputError(
                    f"{sheet.name}, line {line}: two columns are for the same movement.\nPut each "
                    "approach's name over its first column, or use headings such as NBL and NBT."
                )
            header, is_new, class_row = found, True, index + found.has_class_row
        elif index != class_row and not (header and is_time(texts[index][0])):
            titles.append([text for text in texts[index] if text])
    return blocks


def _is_label(cells: list[str], header: Header) -> bool:
    """Tell a title such as "Junction | 12" from a row of counts."""
    first, *rest = filter(None, cells)
    is_label = first.endswith(":") or role_of(first)[0] in ("junction", "label")
    return (
        is_label and len(rest) < 3 and role_of(header.headings[0])[0] not in ("junction", "label")
    )


def _table_of(sheet: Table, block: _Block) -> Table:
    """Columns of times need no heading, and may be called "from" and "to"."""
    table = replace(sheet, header=block.header.headings, rows=block.rows)
    columns, headings = Columns(table), list(table.header)
    free = [role for role in ("begin", "end") if role not in columns]
    for column in range(min(block.header.movements, default=0)):
        role = role_of(headings[column])[0]
        is_named = role in ("begin", "end") and column == columns.all(role)[0]
        is_length = role == "duration" and "begin" not in free
        is_timed = role in ("from", "to") or has_clocks(table, column)
        if free and is_timed and not (is_named or is_length):
            headings[column] = free.pop(0)
    return replace(table, header=headings)


def _long_rows(
    table: Table, block: _Block, about: _About, names: list[str] | None, times: list[int | None]
) -> list[TableRow]:
    columns = Columns(table)
    days, classes = (texts_in(table, columns.one(role)) for role in ("day", "class"))
    when = list(zip(*(texts_in(table, column) for column in times), strict=True))
    counts = {own: table.cells(column) for column, own in block.header.movements.items()}
    is_timed, first = times[:2] != [None, None], min(block.header.movements)
    rows: list[TableRow] = []
    junction, day = about.junction, about.day
    for row, (line, cells) in enumerate(table.rows):
        labels = [
            text_of(cell) for c, cell in enumerate(cells[:first]) if c not in columns.all("class")
        ]
        # A junction or a date is often written only in the first of its rows.
        if not (is_summary := any(map(SUMMARY.search, labels))):
            junction, day = (names and names[row]) or junction, days[row] or day
        if is_timed:
            start = unprotected(when[row][0] or when[row][1])
            is_summary |= any(map(PEAK.search, when[row])) or not (
                start[:1].isdigit() or is_time(start)
            )
        if is_summary:
            continue
        for own, values in counts.items():
            parts = dict.fromkeys(filter(None, (classes[row] or about.vehicles, own.part)))
            if own.part != "on red" and own._replace(part="on red") in counts:
                parts["on green"] = None
            labelled: list[Cell] = [junction, day, " ".join(parts), own.approach + own.turn]
            rows.append((line, [*labelled, *when[row], values[row]]))
    return rows


def _without_repeats(usual: list[TableRow], peaks: list[list[TableRow]]) -> list[TableRow]:
    """A block about the peak hour is read only for the times that the rest does not have."""

    def key(cells: list[Cell]) -> tuple[Cell, Cell, str]:
        return cells[0], cells[1], split_range(text_of(cells[4]))[0]

    rows, seen = list(usual), {key(cells) for _, cells in usual}
    classes = {cells[2] for _, cells in usual}
    for block in peaks:
        timed = {junction for junction, _, time in seen if time}
        new = [
            (line, cells)
            for line, cells in block
            if (key(cells) not in seen or (cells[2] and cells[2] not in classes))
            and (cells[4] or cells[0] not in timed)
        ]
        rows += new
        seen |= {key(cells) for _, cells in new}
        classes |= {cells[2] for _, cells in new}
    return rows


def _read_titles(
    about: _About, block: _Block, sheet: Table, junctions: Junctions, *, needs_junction: bool
) -> None:
    lines = [" ".join(title) for title in block.titles]
    where = f"{sheet.name}, line {block.rows[0][0]}"
    if needs_junction:
        named = junction_in(lines, junctions, where)
        if named and about.junction not in ("", named):
            about.vehicles = class_in([[sheet.sheet]])
        about.junction = named or about.junction or junction_of_file(sheet, junctions)
    about.day = next((found[0] for line in lines if (found := _DATE.search(line))), about.day)
    about.vehicles = class_in(block.titles) or about.vehicles
