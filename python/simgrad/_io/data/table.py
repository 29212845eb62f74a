"""The one reader of tables, from delimited text, Excel workbooks and data frames."""

import os
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from simgrad._base.errors import InputError
from simgrad._base.files import read_unzipped
from simgrad._io.data.cells import (
    MAX_BYTES,
    Cell,
    Place,
    TableRow,
    UncalculatedFormula,
    cell_of,
    check_bytes,
    indent_of,
)
from simgrad._io.data.delimited import read_rows
from simgrad._io.data.workbook import read_workbook

Refusal = Callable[[int, str], InputError]
"""A function that makes the error for the value at some position, as `Table.error` does."""

MAX_ROWS_ABOVE_HEADER = 100

_TOTALS = ("total", "totals", "sum", "grandtotal")
# Before a digit, a gap or a hyphen has a meaning: -1 is not 1, and ages 1-4 are not age 14.
_GAP = re.compile(r"(?P<kept>(?<=\d)[\s_\-]+(?=\d)|^-(?=[.,]?\d))|[\s_\-]+")
_DASHES = dict.fromkeys([*range(0x2010, 0x2014), 0x2212], "-")


@dataclass(frozen=True, kw_only=True)
class Notation:
    """The decimal mark and the order of dates. Where one is None, it is inferred from the table."""

    decimal: str | None = None
    dates: str | None = None

    def __post_init__(self) -> None:
        for name, choices in (("decimal", (".", ",")), ("dates", ("dmy", "mdy"))):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f'{name} must be "{choices[0]}" or "{choices[1]}", not {value!r}.')

    @property
    def day_first(self) -> bool | None:
        return None if self.dates is None else self.dates == "dmy"


def plain(text: object) -> str:
    """Return a name or a label in one form, however it was typed."""
    folded = unicodedata.normalize("NFKC", str(text)).casefold().strip()
    if not folded.isascii():
        folded = folded.translate(_DASHES)
    return folded if folded.isalnum() else _GAP.sub(lambda gap: "-" * bool(gap["kept"]), folded)


def words_of(name: str) -> list[str]:
    """Split a heading such as "cumCases (2020)" into words in lower case."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def says_total(cell: Cell) -> bool:
    return plain(cell).rstrip(":") in _TOTALS


@dataclass(frozen=True)
class Table:
    """A header, and rows of cells that each carry their line number.

    `title` is the text above the header. `indents` holds the depth of each indented cell.
    `merged` maps each later cell of a merged range to the range's first cell.
    """

    name: str
    header: Sequence[str]
    rows: Sequence[TableRow]
    separator: str = ""
    sheet: str = ""
    title: str = ""
    header_line: int = 0
    indents: Mapping[Place, int] = field(default_factory=dict)
    merged: Mapping[Place, Place] = field(default_factory=dict)

    @property
    def lines(self) -> list[int]:
        return [line for line, _ in self.rows]

    def has(self, name: str) -> bool:
        return plain(name) in map(plain, self.header)

    def names_all(self, names: Iterable[str]) -> bool:
        """Return whether a row near the top of this sheet could be a header with these names."""
        wanted, top = set(map(plain, names)), self.rows[:MAX_ROWS_ABOVE_HEADER]
        return any(wanted <= set(map(plain, cells)) for _, cells in top)

    def column(self, name: str, advice: str = "Name one of those.") -> int:
        found = [i for i, own in enumerate(self.header) if own == name] or [
            i for i, own in enumerate(self.header) if plain(own) == plain(name)
        ]
        if len(found) > 1:
            raise InputError(
                f'{self.name}: two columns are called "{name}".\n'
                "Give each a heading of its own, in one row."
            )
        if not found:
            listed = ", ".join(filter(None, self.header))[:300]
            if not (name.isascii() or listed.isascii()):
                advice = "If those look garbled, save the file as UTF-8."
            raise InputError(f'{self.name}: there is no column "{name}", only {listed}.\n{advice}')
        return found[0]

    def cells(self, column: int) -> list[Cell]:
        found = self.raw_cells(column)
        if self.sheet and UncalculatedFormula in map(type, found):
            self._check_calculated(zip(self.lines, found, strict=True))
        return found

    def raw_cells(self, column: int) -> list[Cell]:
        """Return a column's cells without refusing formulas that have no stored value."""
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def sample(self, column: int, count: int = 20) -> list[str]:
        """Return filled cells from all over a column, from which its type can be inferred."""
        filled = [cell for cell in self.raw_cells(column) if cell != ""]
        return list(map(text_of, filled[:: len(filled) // count + 1]))

    def with_column(
        self, heading: str, cells: Iterable[Cell], lines: Iterable[int] | None = None
    ) -> "Table":
        """Return a table of one column. By default its cells are on the lines of this table."""
        pairs = zip(self.lines if lines is None else lines, cells, strict=True)
        return replace(self, header=[heading], rows=[(line, [cell]) for line, cell in pairs])

    def with_rows(self, rows: Iterable[int]) -> "Table":
        return replace(self, rows=[self.rows[row] for row in rows])

    def keeping(self, kept: Iterable[bool]) -> "Table":
        return replace(self, rows=[row for row, keep in zip(self.rows, kept, strict=True) if keep])

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"{self.name}, line {self.rows[row][0]}: {message}")

    def below(self, row: int) -> "Table":
        """Return the table whose header is this row of a sheet."""
        line, cells = self.rows[row]
        self._check_calculated((line, cell) for cell in cells)
        rows = [other for other in self.rows[row + 1 :] if other[1] != cells]
        if not rows:
            raise InputError(f"{self.name}: there are no rows of data.")
        header = list(map(text_of, cells))
        if len(header) == 1 and self.separator == " ":  # Then spaces separate nothing.
            rows = _joined(rows)
        # R's write.table numbers the rows, and gives that column no heading.
        numbered = (
            own[0] == str(n) and len(own) > len(header) for n, (_, own) in enumerate(rows, 1)
        )
        if self.separator in (" ", "\t") and all(numbered):
            header.insert(0, "")
        title = " ".join(text_of(cell) for _, above in self.rows[:row] for cell in above)
        table = replace(self, header=header, rows=rows, title=title, header_line=line)
        for column in range(1, len(header)):
            if not header[column] and _continues_heading(table, column):
                header[column] = header[column - 1]
        _check_widths(table)
        return table

    def _check_calculated(self, cells: Iterable[tuple[int, Cell]]) -> None:
        for line, cell in cells:
            if isinstance(cell, UncalculatedFormula):
                raise InputError(
                    f'{self.name}, line {line}: the formula "{cell[:40]}" has no stored value.\n'
                    "Open the workbook in a spreadsheet program, recalculate it, and save it."
                )


def _continues_heading(table: Table, column: int) -> bool:
    """Return whether the heading to the left, merged or not, spans this column too."""
    if not any(cell != "" for cell in table.raw_cells(column)):
        return False
    if first := table.merged.get((table.header_line, column)):
        return first[1] != column
    pairs = (map(text_of, own[column - 1 : column + 1]) for _, own in table.rows[:2])
    are_numbers = [[bool(re.fullmatch(r"[-+]?[\d.,]*", text)) for text in pair] for pair in pairs]
    return are_numbers == [[False, False], [True, True]]


def _check_widths(table: Table) -> None:
    width = len(table.header)
    for row, (_, own) in enumerate(table.rows):
        if len(own) > width and any(cell != "" for cell in own[width:]):
            fix = "Quote a value that holds the separator."
        elif table.separator == " " and 1 < len(own) < width and text_of(own[0])[:1].isdigit():
            fix = "Write NA for a missing value, as spaces do not show which one it is."
        else:
            continue
        raise table.error(row, f"there are {len(own)} values, but {width} columns.\n{fix}")


def _joined(rows: Sequence[TableRow]) -> list[TableRow]:
    return [(line, [" ".join(map(text_of, words))]) for line, words in rows]


def table_in(sheets: Sequence[Table], wanted: Sequence[str]) -> Table:
    """Return the table below the first row, of any sheet, that names the most of `wanted`."""
    names = set(map(plain, wanted)) - {""}

    def rank(cells: list[Cell]) -> tuple[int, int]:
        header = [text_of(cell) for cell in cells if cell != ""]
        found = len(names & set(map(plain, header)))
        return found, min(len(header), 2 + 99 * bool(found))

    headers = []
    for sheet in sheets:
        # A single column, such as "Date of onset", looks like several with spaces between them.
        top = sheet.rows[:MAX_ROWS_ABOVE_HEADER]
        if sheet.separator == " " and any(plain(own[0]) in names for _, own in _joined(top)):
            sheet = replace(sheet, rows=_joined(sheet.rows))
        if ranks := [rank(cells) for _, cells in sheet.rows[:MAX_ROWS_ABOVE_HEADER]]:
            headers.append((max(ranks), sheet, ranks.index(max(ranks))))
    if not headers:
        raise InputError(f"{sheets[0].name}: there are no rows of data.")
    headers.sort(key=lambda header: header[0], reverse=True)
    return one_of([(sheet, row) for rank, sheet, row in headers if rank[0] == headers[0][0][0]])


def one_of(headers: Sequence[tuple[Table, int]]) -> Table:
    """Return the table below the first header. Two sheets with the same columns are an error."""

    def content(sheet: Table, row: int) -> tuple[set[str], list[list[Cell]]]:
        names, *rows = (cells for _, cells in sheet.rows[row:])
        return set(map(plain, names)) - {""}, rows

    (sheet, row), *others = [h for h in headers if h[0].rows[h[1] + 1 :]] or headers
    for other, its_row in others:
        (names, rows), (its_names, its_rows) = content(sheet, row), content(other, its_row)
        if (its_names == names or (len(its_names) > 1 and its_names < names)) and rows != its_rows:
            raise InputError(
                f'{sheet.name}: the sheets "{sheet.sheet}" and "{other.sheet}" have the same '
                "columns. Which is meant?\nHide all but that one, or join them."
            )
    return sheet.below(row)


def read_sheets(source: Any) -> list[Table]:
    """Return the sheets of a file or a frame. They have no header yet, and no empty rows."""
    if not isinstance(source, str | os.PathLike):
        return [_frame_table(source)]
    return sheets_in(str(source), bytes_of(Path(source)))


def sheets_in(name: str, data: bytes) -> list[Table]:
    if data.startswith(b"PK\x03\x04"):
        sheets = [
            Table(name, (), own.rows, sheet=own.title, indents=own.indents, merged=own.merged)
            for own in read_workbook(name, data)
        ]
        return sheets or [Table(name, (), [])]
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name}: this is an old Excel file.\nSave it as .xlsx, or as CSV.")
    rows, indents, separator = read_rows(name, data)
    return [Table(name, (), rows, separator, indents=indents)]


def _frame_table(frame: Any) -> Table:
    if hasattr(frame, "reset_index"):
        is_dated = "Datetime" in type(frame.index).__name__ and not frame.index.name
        frame = frame.rename_axis("date") if is_dated else frame
        frame = frame.reset_index() if any(frame.index.names) else frame
    if not hasattr(frame, "items"):
        raise InputError("give the data as a path, a pandas frame, or columns by name.")
    names, columns = zip(*frame.items(), strict=True) if len(frame) else ((), ())
    if len({len(column) for column in columns}) > 1:
        raise InputError("the data's columns differ in length.")
    rows: list[TableRow] = [(1, [str(name) for name in names])]
    indents: dict[Place, int] = {}
    for line, values in enumerate(zip(*columns, strict=True), 2):
        rows.append((line, list(map(cell_of, values))))
        texts = ((i, value) for i, value in enumerate(values) if isinstance(value, str))
        indents |= {(line, i): depth for i, text in texts if (depth := indent_of(text))}
    return Table("the data", (), rows, indents=indents)


def bytes_of(path: Path) -> bytes:
    try:
        data = read_unzipped(path, MAX_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or "it is damaged"
        raise InputError(f"{path}: cannot be read: {reason}.") from None
    check_bytes(str(path), len(data))
    return data
