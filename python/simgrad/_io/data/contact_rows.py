"""The header and the rows of a list of contacts, among titles, notes and totals."""

import re
from collections.abc import Sequence
from dataclasses import replace

from simgrad._base.errors import InputError
from simgrad._io.data.cells import TableRow
from simgrad._io.data.contact_columns import NAME_THEM, named_ends, pairs_of
from simgrad._io.data.dates import is_date
from simgrad._io.data.numbers import is_number
from simgrad._io.data.table import MAX_ROWS_ABOVE_HEADER, Table, one_of, says_total, text_of


def contact_table(sheets: Sequence[Table]) -> Table:
    """Return the rows of contacts, without titles, a row of units and a total.

    A file with no header gets its columns' numbers, and a `header_line` of 0.
    """
    headers = [(sheet, row) for sheet in sheets if (row := _named_header(sheet)) is not None]
    table = one_of(headers) if headers else max(sheets, key=lambda sheet: len(sheet.rows))
    table = _without_notes(table)
    if table.rows and not headers and _has_header(table):
        table = table.below(0)
    if not table.rows:
        raise InputError(f"{table.name}: there are no contacts.\nGive a pair of ids on each line.")
    table = _from_networkx(_without_units_and_total(table))
    if table.header:
        return table
    size = table.rows[0][1]  # MatrixMarket begins with the numbers of rows, columns and links.
    if len(table.rows) > 1 and all(len(cells) < len(size) for _, cells in table.rows[1:]):
        table = replace(table, rows=table.rows[size[0] == size[1] :])
    width = max(len(cells) for _, cells in table.rows)
    return replace(table, header=[str(number + 1) for number in range(width)])


def _named_header(sheet: Table) -> int | None:
    top = [list(map(text_of, cells)) for _, cells in sheet.rows[:MAX_ROWS_ABOVE_HEADER]]
    for row, names in enumerate(top):
        if (ends := named_ends(names)) is not None:
            # People may be called i and j too, but then they come again, or follow other people.
            others = [cell for own in top[:row] + top[row + 1 :] if own != names for cell in own]
            if len(names[ends[0]]) > 1 or not {names[end] for end in ends} & set(others):
                return row
    return None


def _has_header(table: Table) -> bool:
    """Return whether a first row of unknown words is a header, and not the first contact."""
    first, later = table.rows[0][1], [cells for _, cells in table.rows[1:]]
    if not later or any(map(is_number, first)) or any(is_date(text_of(cell)) for cell in first):
        return False
    if set(first) - {""} & {cell for cells in later if cells != first for cell in cells}:
        return False
    names = list(map(text_of, first))
    body = replace(table, rows=table.rows[1:])
    samples = [body.sample(column) for column, name in enumerate(names) if name]
    has_digits = [all(re.search(r"\d", text) for text in own[1:] or own) for own in samples]
    is_unlike = any(
        digits and not re.search(r"\d", name)
        for digits, name in zip(has_digits, filter(None, names), strict=True)
    )
    if is_unlike or any(all(map(is_number, own)) for own in samples):
        return True
    if any(len(names[first]) > 3 for first, _ in pairs_of(names)):
        return True
    are_alike = (len(name) == len(own[0]) for name, own in zip(names, samples, strict=False) if own)
    if all(are_alike) and all(has_digits):
        return False  # They are codes of one form, such as P01 and P02.
    raise table.error(0, f'are "{names[0]}" and "{names[1]}" headings, or two people?\n{NAME_THEM}')


def _without_notes(table: Table) -> Table:
    """Drop titles and notes. A lone word among the contacts stays, so that it gets its error."""
    kept, has_begun = [], bool(table.header)
    for _, cells in table.rows:
        filled = [text_of(cell) for cell in cells if cell != ""]
        has_begun = has_begun or len(filled) > 1
        is_rule = not any(map(str.isalnum, "".join(filled)))
        is_note = is_rule or (len(filled) < 2 and " " in filled[0])
        kept.append(has_begun and not is_note)
    return table.keeping(kept)


def _without_units_and_total(table: Table) -> Table:
    rows = list(table.rows)
    if len(rows) > 1 and says_total(next(cell for cell in rows[-1][1] if cell != "")):
        rows.pop()
    if table.header and len(rows) > 1:
        first, second = rows[0][1], rows[1][1]
        later = {cell for _, cells in rows[1:] for cell in cells} - {""}
        has_number = any(map(is_number, first)) or any(re.search(r"\d", str(c)) for c in first)
        if not has_number and any(map(is_number, second)) and later.isdisjoint(first):
            rows.pop(0)
    return replace(table, rows=rows)


def _from_networkx(table: Table) -> Table:
    """Turn the dictionaries of `write_edgelist`, as in 1 2 {'weight': 3}, into columns."""
    if table.header or not all(text_of(c[-1]).endswith("}") and c[2:] for _, c in table.rows):
        return table
    texts = (" ".join(map(text_of, cells[2:])) for _, cells in table.rows)
    found = [dict(re.findall(r"'(\w+)': *(?:np\.\w+\()?([^,})]+)", text)) for text in texts]
    keys = sorted({key for own in found for key in own})
    rows: list[TableRow] = [
        (line, [*cells[:2], *(own.get(key, "1" * (key == "weight")) for key in keys)])
        for (line, cells), own in zip(table.rows, found, strict=True)
    ]
    return replace(table, header=["i", "j", *keys], header_line=rows[0][0], rows=rows)
