"""A table with a row for each region: its settings, such as its population, and its features."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._io.data.numbers import is_missing, numbers_of
from simgrad._io.data.reports import chosen, difference
from simgrad._io.data.table import (
    Table,
    plain,
    read_sheets,
    says_total,
    table_in,
    text_of,
    words_of,
)

# These words do not change what a setting's name means. "density" or "over 65" would.
_HARMLESS = re.compile(
    r"total|resident|size|count|number|of|in|est|estimated?|census|mid|persons|people|(19|20)\d\d"
)
_PLAIN_UNITS = re.compile(
    r"\W*(persons?|people|inhabitants|residents|count|number|no|n|days?|)\W*", re.I
)
_MULTIPLES = re.compile(r"(\bin |\(|^)(thousands|millions|'?1?,?000s)\b|\('?1?,?000\)", re.I)


@dataclass(frozen=True, eq=False)
class Regions:
    """The settings and the features of each region, by its name."""

    settings: dict[str, dict[str, float]]
    features: dict[str, Floats]


def read_regions(
    path: Path,
    by: str,
    settings: Collection[str],
    features: Sequence[str],
    where: Mapping[str, object],
    decimal: str | None,
) -> Regions:
    """Read the regions that column `by` names. Keys of `where` that the table lacks are ignored."""
    table = table_in(read_sheets(path), [by, *settings, *features])
    place, described = table.column(by), list(map(table.column, features))
    columns = {key: _column_of(table, key, place, described) for key in settings}
    given = {key: column for key, column in columns.items() if column is not None}
    if not given and not features:
        raise InputError(
            f"{path}: no column is named as one of the model's settings.\n"
            f"Give one for any of {', '.join(settings)}."
        )
    used = [*given.values(), *described]
    table = _region_rows(table, place, used, given.values())
    table = table.keeping(chosen(table, {k: v for k, v in where.items() if table.has(k)}))
    values = np.column_stack([numbers_of(table, column, decimal) for column in used])
    rows: dict[str, int] = {}
    names = list(map(text_of, table.cells(place)))
    for row, name in enumerate(names):
        for column in np.array(used)[np.isnan(values[row])]:
            raise table.error(row, f'"{name}" has no "{table.header[column]}".\nGive it a value.')
        first = rows.setdefault(plain(name), row)
        if not np.array_equal(values[first], values[row]):
            fix = "Keep one of the rows."
            if differing := difference(table, first, row, {place, *used}):
                fix = f'Keep one, or pick it with --where "{differing[0]}={text_of(differing[1])}".'
            raise table.error(row, f'"{name}" is also on line {table.rows[first][0]}.\n{fix}')
    return Regions(
        {names[r]: dict(zip(given, values[r].tolist(), strict=False)) for r in rows.values()},
        {names[r]: values[r, len(given) :] for r in rows.values()} if features else {},
    )


def _column_of(table: Table, key: str, labels: int, features: Sequence[int]) -> int | None:
    """Return the column of a setting, such as "Population (2019)", if it has one."""
    own = set(words_of(key))
    like = [i for i, name in enumerate(table.header) if plain(key) in plain(name) and i != labels]
    extra = {i: set(words_of(table.header[i].replace("%", " percent"))) - own for i in like}
    found = [i for i in like if plain(table.header[i]) == plain(key)]
    found = found or [i for i in like if all(map(_HARMLESS.fullmatch, extra[i]))]
    if len(found) > 1:
        first, second = (table.header[i] for i in found[:2])
        table.column(first)  # Two of one name have a message of their own.
        raise InputError(
            f'{table.name}: is the {key} in "{first}", or in "{second}"?\n'
            f'Call that column "{key}", and no other.'
        )
    for other in (i for i in like if not found and i not in features):
        raise InputError(
            f'{table.name}: is "{table.header[other]}" the {key} itself?\n'
            f'Call the column that is, in plain units, "{key}". If none is, delete this one.'
        )
    return found[0] if found else None


def _region_rows(table: Table, place: int, used: list[int], settings: Collection[int]) -> Table:
    """Return the table without its row of units, its total and its notes."""
    everything = [table.title, *(c for _, cells in table.rows for c in cells if isinstance(c, str))]
    if settings and (said := next(filter(_MULTIPLES.search, everything), None)):
        raise InputError(
            f'{table.name}: "{said[:60]}" suggests that its numbers are in thousands or millions.\n'
            "Give whole numbers, without those words."
        )
    table = table.keeping([not says_total(name) for name in table.cells(place)])
    rows = zip(*map(table.cells, used), strict=True)
    own = [[text_of(cell) for cell in row if cell != ""] for row in rows]
    is_named = [plain(name) != "" for name in table.cells(place)]
    filled = [row for row, texts in enumerate(own) if texts and is_named[row]]
    if not filled:
        raise InputError(f"{table.name}: there are no rows of regions.")
    first = next((row for row in filled if not all(map(_is_unit, own[row]))), filled[0])
    for column in settings:
        for row, cell in enumerate(table.cells(column)[:first]):
            if not _PLAIN_UNITS.fullmatch(text_of(cell)) or cell == "%":
                raise table.error(
                    row,
                    f'is "{text_of(cell)[:40]}" the unit of "{table.header[column]}"?\n'
                    "Give plain numbers, and delete this row.",
                )
    # A region with no values, above the last one with some, is no note and gets its message.
    return table.keeping(
        named and row <= filled[-1] and (row >= first or not own[row])
        for row, named in enumerate(is_named)
    )


def _is_unit(text: str) -> bool:
    return not is_missing(text) and re.search(r"[\d#]", text) is None
