"""The cells of a table from any kind of file, and the limits on their number."""

import datetime
import re
import unicodedata
from typing import Any

from simgrad._base.errors import InputError
from simgrad._base.memory import check_fits

Cell = str | float
TableRow = tuple[int, list[Cell]]
Place = tuple[int, int]
"""A cell's line number, and its column from 0."""

MAX_BYTES = 256 << 20
MAX_CELLS = 30_000_000
# A short text, and its place in a row's list.
_BYTES_PER_CELL = 64
# NFKC evens out wide digits and odd spaces, but would make 1251 of 125 with a footnote's mark.
_NO_FOOTNOTE = re.compile("[^\xb2\xb3\xb9\u2070-\u209f\u2460-\u24ff]+")


class UncalculatedFormula(str):
    """A workbook's formula whose value was never stored."""


def cell_of(value: Any) -> Cell:
    """Convert a value from a frame or a workbook. What pandas prints for a gap becomes empty."""
    if value is None or str(value) in ("NaT", "<NA>", "nan"):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "__float__") and not isinstance(value, str | bool):
        return float(value) if "datetime" not in type(value).__name__ else str(value)
    text = str(value)
    if not text.isascii():
        text = _NO_FOOTNOTE.sub(lambda part: unicodedata.normalize("NFKC", part[0]), text)
    return text.strip().strip("\u200b\ufeff")


def indent_of(text: str) -> int:
    """Return the depth of an indent. A single space only pads a separator, and counts as 0."""
    return len(text) - len(rest) if text[:2].isspace() and (rest := text.lstrip()) else 0


def check_bytes(name: str, count: int) -> None:
    if count > MAX_BYTES:
        raise InputError(
            f"{name}: a table may have {MAX_BYTES >> 20} MiB at most, unpacked.\n"
            "Keep only the rows and columns that you need."
        )


def check_cells(name: str, count: int) -> None:
    advice = "Keep only the rows and columns that you need."
    if count > MAX_CELLS:
        raise InputError(f"{name}: a table may have {MAX_CELLS:,} cells at most.\n{advice}")
    check_fits(f"{name}: reading it", count * _BYTES_PER_CELL, advice)
