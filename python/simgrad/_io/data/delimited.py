"""Rows from delimited text, such as CSV and TSV."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from simgrad._base.errors import InputError
from simgrad._io.data.cells import Cell, Place, TableRow, cell_of, check_cells, indent_of

# Unicode, and the Windows code page of each script. A table has too few words to tell apart two
# code pages of one script.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949"),
)
_SEPARATORS = ",;\t| "
_SAMPLED_LINES = 300
_SAMPLED_CHARACTERS = 50_000
_CHUNK = 1 << 20
_DECLARATION = re.compile(r'"?sep=([,;\t| ])"?[,;\t]*\n?', re.I)


def text_stream(data: bytes) -> io.TextIOWrapper:
    import chardet  # Slow to import.

    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    return io.TextIOWrapper(io.BytesIO(data), found["encoding"] or "utf-8", errors="replace")


def read_rows(name: str, data: bytes) -> tuple[list[TableRow], dict[Place, int], str]:
    """Return the rows that are neither empty nor comments, their indents, and the separator."""
    text = text_stream(data)
    separator = _separator_of(name, list(itertools.islice(text, _SAMPLED_LINES)))
    is_padded = _survey(name, text, separator)
    text.seek(0)
    lines = _without_comments(text)
    if separator == " ":
        lines = map(str.strip, lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=is_padded)
    rows: list[TableRow] = []
    indents: dict[Place, int] = {}
    try:
        for values in reader:
            cells: list[Cell] = [v.strip() if v.isascii() else cell_of(v) for v in values]
            if any(cells):
                rows.append((line := reader.line_num, cells))
                if cells != values:
                    indents |= {(line, i): n for i, v in enumerate(values) if (n := indent_of(v))}
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}.\nCheck its quotes.") from None
    return rows, indents, separator


def _survey(name: str, text: io.TextIOWrapper, separator: str) -> bool:
    """Refuse too many cells before any is kept, and return whether spaces precede quoted cells.

    A quote counts only at a cell's start. But skipping spaces loses the indents of an outline.
    """
    text.seek(0)
    count, is_padded = 0, separator == " "
    while part := text.read(_CHUNK) + text.readline():
        bare = re.sub(r'"[^"\n]*"', '"', part)
        count += len(bare.split()) if separator == " " else bare.count(separator) + bare.count("\n")
        check_cells(name, count)
        is_padded = is_padded or re.search(rf'{re.escape(separator)} +"', bare) is not None
    return is_padded


def _without_comments(lines: Iterable[str]) -> Iterator[str]:
    """Replace each comment by an empty line, so that the other lines keep their numbers."""
    return ("\n" if line.lstrip()[:1] in '#%sS"' and _is_comment(line) else line for line in lines)


def _is_comment(line: str) -> bool:
    """Tell a comment from a header that begins with "# of cases" or "% ill"."""
    is_marked = line.lstrip().startswith(("# ", "##", "%%", "% "))
    is_row = is_marked and re.search(r"[\t;|,]", line) and not re.search(r", |; ", line)
    return bool(_DECLARATION.fullmatch(line)) or (is_marked and not is_row)


def _separator_of(name: str, lines: list[str]) -> str:
    import clevercsv  # Slow to import.

    if any("\0" in line for line in lines):
        raise InputError(f"{name}: this is not text.\nGive a CSV, TSV or .xlsx file.")
    if lines and (declared := _DECLARATION.fullmatch(lines[0])):
        return declared[1]
    # Spaces that align columns would look like empty cells.
    sample = "".join(filter(str.strip, _without_comments(lines)))[:_SAMPLED_CHARACTERS]
    sample = re.sub(r" *([,;\t| \n]) *", r"\1", sample.strip(" "))
    dialect = clevercsv.Detector().detect(sample or ",", delimiters=_SEPARATORS)
    if dialect is None:
        raise InputError(
            f"{name}: which character separates its columns?\n"
            'Name it in a first line such as "sep=;", or save the table as .xlsx.'
        )
    return dialect.delimiter or ","
