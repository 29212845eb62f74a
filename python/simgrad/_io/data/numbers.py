"""A column of numbers, with whichever marks for decimals and thousands it uses."""

import contextlib
import math
import re
from collections.abc import Collection

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.cells import Cell
from simgrad._io.data.table import Table, plain, text_of

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "x", ".", "..", "?", "missing"}
_MISSING |= {"unknown", "\N{EM DASH}"}
_NUMBER = re.compile(r"([-+]?[\d.,]*\d[.,]?(?:[eE][-+]?\d+)?) ?([^\W\d_][^\d]*|%)?")
_MULTIPLIERS = ("k", "m", "mn", "thousand", "million")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and plain(cell) in _MISSING


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or _NUMBER.fullmatch(_tidied(cell)) is not None


def numbers_of(
    table: Table,
    column: int,
    decimal: str | None = None,
    missing: Collection[str] = (),
    fix: str = "Correct it.",
    fix_mark: str = 'Name the decimal mark, with --decimal "." or --decimal ",".',
) -> Floats:
    """Parse a column, with NaN for a gap. A number in `missing` matches in any spelling."""
    values = np.full(len(table.rows), math.nan)
    texts: dict[int, str] = {}
    units: set[str] = set()
    absent = set(map(plain, missing))
    for row, cell in enumerate(table.cells(column)):
        if is_missing(cell) or (absent and plain(text_of(cell)) in absent):
            continue
        if not isinstance(cell, str):
            values[row] = cell
            continue
        found = _NUMBER.fullmatch(_tidied(cell))
        units |= {found[2].lower()} if found and found[2] else set()
        if found is None or len(units) > 1 or units & set(_MULTIPLIERS):
            raise _no_number(table, row, column, fix)
        texts[row] = found[1]
    has_numbers = bool(np.nan_to_num(values).any())
    mark = decimal or _decimal_mark(table, column, texts, has_numbers, fix_mark)
    thousands = "," if mark == "." else "."
    for row, text in texts.items():
        whole = text.partition(mark)[0]
        try:
            if thousands in text and not _is_grouped(whole, thousands):
                raise ValueError
            values[row] = float(text.replace(thousands, "").replace(mark, "."))
        except ValueError:
            raise _no_number(table, row, column, fix) from None
    for marker in absent:
        with contextlib.suppress(ValueError):
            values[values == float(marker.replace(mark, "."))] = math.nan
    if len(infinite := np.flatnonzero(np.abs(values) > 1e15)):
        raise _no_number(table, int(infinite[0]), column, fix)
    return values


def _no_number(table: Table, row: int, column: int, fix: str) -> Exception:
    cell = text_of(table.cells(column)[row])
    heading = table.header[column]
    return table.error(row, f'"{cell[:40]}" in column "{heading}" is not a number.\n{fix}')


def _tidied(text: str) -> str:
    text = re.sub(r"(?<=\d)[ '’](?=\d{3})", "", text.replace("−", "-"))  # noqa: RUF001
    negative = re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _is_grouped(text: str, mark: str) -> bool:
    return re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", text) is not None


def _decimal_mark(
    table: Table, column: int, texts: dict[int, str], has_numbers: bool, fix: str
) -> str:
    """Infer the decimal mark. `has_numbers` is true if other cells are numbers already."""
    marked = {row: text for row, text in texts.items() if "." in text or "," in text}
    for text in marked.values():
        last = text[max(text.rfind("."), text.rfind(","))]
        if not _is_grouped(text, last):
            return last
        if text.count(last) > 1:
            return "," if last == "." else "."
    if not marked:
        return "."
    # Every value looks like 1.234. A column with three decimals would have them in every row.
    row, text = next(iter(marked.items()))
    has_bare = has_numbers or any(
        row not in marked and text.strip("0") for row, text in texts.items()
    )
    if table.separator != ";" and ("," in text or not has_bare):
        return "."
    raise table.error(
        row,
        f'is "{text}" in column "{table.header[column]}" about one, or over a thousand?\n{fix}',
    )
