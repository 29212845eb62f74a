"""Brings a turning-count sheet into the form of a table with one count in each row."""

import re
from dataclasses import dataclass, field, replace

from simgrad._base.errors import InputError
from simgrad._io.data.cells import Cell, TableRow
from simgrad._io.data.numbers import is_number
from simgrad._io.data.table import MAX_ROWS_ABOVE_HEADER, Table, text_of
from simgrad.traffic._counts.cells import texts_in
from simgrad.traffic._counts.clock import has_clocks, is_clock, is_day, is_time, split_range
from simgrad.traffic._counts.headings import Columns, role_of
from simgrad.traffic._counts.ids import unprotected
from simgrad.traffic._counts.junctions import Junctions
from simgrad.traffic._counts.movements import junction_names
from simgrad.traffic._counts.places import Context
from simgrad.traffic._counts.titles import PEAK, SUMMARY, class_in, junction_in, junction_of_file
from simgrad.traffic._counts.turning_headers import Header, header_at

_RATE = re.compile(r"\bvph\b|veh\w* ?(/|per) ?h", re.I)
_CLOCKS = re.compile(r"\d\d?:\d\d.*[\dm]", re.I)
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
    if sheet.rows[0][1][0] in ("[Network]", "[Lanes]"):
        raise InputError(
            f"{sheet.name}: this is Synchro's export of a whole network, not a sheet of counts.\n"
            "Give it as the scenario, or give Synchro's volume file, which has DATE and TIME."
        )
    if not (blocks := _blocks_of(sheet)):
        return None
    junctions = context.places.junctions
    about = _About(day=sheet.sheet * is_day(sheet.sheet), vehicles=class_in([[sheet.sheet]]))
    headings: dict[int, str] = {}
    usual: list[TableRow] = []
    peaks: list[list[TableRow]] = []
    for block in blocks:
        table = _table_of(sheet, block)
        names = junction_names(table, junctions)
        _read_titles(about, block, sheet, junctions, needs_junction=names is None)
        times = [Columns(table).one(role) for role in ("begin", "end", "duration")]
        headings |= {i: table.header[c] for i, c in enumerate(times) if c is not None}
        rows, peak_rows = _long_rows(table, block, about, names, times)
        if any(PEAK.search(text) for title in block.titles for text in title):
            peaks.append(rows)
        else:
            usual += rows
        peaks.append(peak_rows)
    rows = _without_repeats(usual, peaks)
    title = " ".join(text for row in blocks[0].titles for text in row)
    timed = [headings[i] if any(cells[4 + i] for _, cells in rows) else "" for i in range(3)]
    count = "count (veh/h)" if _RATE.search(title) else "count"
    header = ["junction", "date", "class", "movement", *timed, count]
    return replace(sheet, header=header, rows=rows, title=title)


def _blocks_of(sheet: Table) -> list[_Block]:
    texts = [list(map(text_of, cells)) for _, cells in sheet.rows]
    blocks: list[_Block] = []
    titles: list[list[str]] = []
    header, is_new, class_row = None, False, -1
    for index, (line, cells) in enumerate(sheet.rows):
        filled = list(filter(None, texts[index]))
        if not header and index >= MAX_ROWS_ABOVE_HEADER:
            break
        if header and _has_counts(texts[index], header):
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
        elif index != class_row and not (header and is_clock(filled[0])):
            titles.append(filled)
    return blocks


def _has_counts(cells: list[str], header: Header) -> bool:
    """A title such as "Junction | 12" may have its number below a movement too."""
    first, *rest = filter(None, cells)
    is_label = first.endswith(":") or role_of(first)[0] in ("junction", "label")
    if is_label and len(rest) < 3 and role_of(header.headings[0])[0] not in ("junction", "label"):
        return False
    return any(is_number(cells[column]) for column in header.movements if column < len(cells))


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
) -> tuple[list[TableRow], list[TableRow]]:
    """Return a row for each count. Those whose line speaks of a peak are in the second list."""
    columns = Columns(table)
    days, classes = (texts_in(table, columns.one(role)) for role in ("day", "class"))
    whens = zip(*(texts_in(table, column) for column in times), strict=True)
    counts = {own: table.cells(column) for column, own in block.header.movements.items()}
    labelled = set(range(min(block.header.movements))).difference(columns.all("class"))
    found: tuple[list[TableRow], list[TableRow]] = ([], [])
    junction, day = about.junction, about.day
    for row, ((line, cells), (begin, end, length)) in enumerate(
        zip(table.rows, whens, strict=True)
    ):
        labels = " | ".join(text_of(cells[c]) for c in labelled if c < len(cells))
        if SUMMARY.search(labels):
            continue
        # A junction or a date is often written only in the first of its rows.
        junction, day = (names and names[row]) or junction, days[row] or day
        start = unprotected(begin or end)
        if PEAK.search(begin):
            begin = clocks[0] if (clocks := _CLOCKS.search(begin)) else ""
        elif times[:2] != [None, None] and not (start[:1].isdigit() or is_time(start)):
            continue
        rows = found[bool(PEAK.search(labels))]
        for own, values in counts.items():
            parts = dict.fromkeys(filter(None, (classes[row] or about.vehicles, own.part)))
            if own.part != "on red" and own._replace(part="on red") in counts:
                parts["on green"] = None
            site = [junction, day, " ".join(parts), own.approach + own.turn]
            rows.append((line, [*site, begin, end, length, values[row]]))
    return found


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
