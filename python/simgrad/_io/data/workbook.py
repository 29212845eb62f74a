"""Rows from the visible sheets of an Excel workbook."""

import bisect
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from simgrad._base.errors import InputError
from simgrad._io.data.cells import (
    Place,
    TableRow,
    UncalculatedFormula,
    cell_of,
    check_bytes,
    check_cells,
)

# Read row by row, openpyxl tells neither of merged ranges nor whether there are formulas.
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_NEVER_CALCULATED = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")


@dataclass
class Worksheet:
    """The cells of one sheet. Its fields are those of a `Table`."""

    title: str
    rows: list[TableRow] = field(default_factory=list)
    indents: dict[Place, int] = field(default_factory=dict)
    merged: dict[Place, Place] = field(default_factory=dict)


def read_workbook(name: str, data: bytes) -> list[Worksheet]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They concern styles, which are not read.
            return list(_sheets(name, data))
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl names no errors of its own for a damaged file.
        raise InputError(
            f"{name}: this is no Excel workbook, or it is damaged.\nSave it as .xlsx, or as CSV."
        ) from None


def _sheets(name: str, data: bytes) -> Iterator[Worksheet]:
    import openpyxl  # Slow to import.

    def opened(*, data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)

    archive = zipfile.ZipFile(io.BytesIO(data))
    check_bytes(name, sum(entry.file_size for entry in archive.infolist()))
    # A library that cannot calculate stores 0 for each formula, and asks Excel to do it.
    books = (part for part in archive.namelist() if part.endswith("workbook.xml"))
    trusts_zeros = not any(_NEVER_CALCULATED.search(archive.read(part)) for part in books)
    count = 0
    for values in opened(data_only=True).worksheets:
        if values.sheet_state != "visible":
            continue
        xml = archive.read(values._worksheet_path)
        formulas = opened(data_only=False)[values.title] if _FORMULA.search(xml) else None
        sheet, width = Worksheet(values.title), 0
        for line, row in _rows(values, formulas, sheet.indents, trusts_zeros):
            width = max(width, len(row))
            check_cells(name, count + line + width * (len(sheet.rows) + 1))
            if any(cell != "" for cell in row):
                sheet.rows.append((line, row))
        for _, row in sheet.rows:
            row += [""] * (width - len(row))
        _unmerge(sheet, _MERGED.findall(xml), width)
        count += width * len(sheet.rows)
        yield sheet


def _rows(
    values: Any, formulas: Any, indents: dict[Place, int], trusts_zeros: bool
) -> Iterator[TableRow]:
    def rows_of(sheet: Any) -> Any:
        sheet.reset_dimensions()  # Some programs store wrong ones.
        return sheet.iter_rows()

    written = formulas and rows_of(formulas)
    for line, cells in enumerate(rows_of(values), 1):
        row = [cell_of(cell.value) for cell in cells]
        sources = next(written) if written else cells
        for column, (cell, source) in enumerate(zip(cells, sources, strict=True)):
            # A formula that gave the empty text has the type of a text.
            is_unstored = cell.value is None and cell.data_type != "str"
            if source.data_type == "f" and (is_unstored or (cell.value == 0 and not trusts_zeros)):
                row[column] = UncalculatedFormula(getattr(source.value, "text", source.value))
            elif row[column] != "" and (indent := _indent(cell)):
                indents[line, column] = indent
        while row and row[-1] == "":  # Cells that have only a style.
            row.pop()
        yield line, row


def _indent(cell: Any) -> int:
    text = cell.value
    if not isinstance(text, str):
        return 0
    return int(cell.alignment.indent) + len(text) - len(text.lstrip())


def _unmerge(sheet: Worksheet, ranges: list[bytes], width: int) -> None:
    """Copy the value of each merged range to all of its rows, and record the range."""
    from openpyxl.utils import range_boundaries

    lines = [line for line, _ in sheet.rows]
    for text in ranges:
        left, top, right, bottom = range_boundaries(text.decode())
        rows = sheet.rows[bisect.bisect_left(lines, top) : bisect.bisect_right(lines, bottom)]
        if not rows or rows[0][0] != top or left > width:
            continue
        first = (top, left - 1)
        for line, cells in rows:
            cells[left - 1] = rows[0][1][left - 1]
            for column in range(left - 1 + (line == top), min(right, width)):
                if sheet.merged.setdefault((line, column), first) is not first:
                    raise ValueError("merged ranges overlap")
