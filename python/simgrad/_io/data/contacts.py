"""Weighted links between people, from a list of their contacts."""

import os
import re

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.memory import collector_paused
from simgrad._io.data.contact_columns import ContactColumns, columns_of, ids_in
from simgrad._io.data.contact_rows import contact_table
from simgrad._io.data.numbers import is_missing, numbers_of
from simgrad._io.data.reports import Rows
from simgrad._io.data.table import Table, plain, read_sheets


@collector_paused()
def read_links(path: str | os.PathLike[str]) -> tuple[Rows, Floats, int]:
    """Return each pair of people who met, the weight of each pair, and the number of people."""
    table = contact_table(read_sheets(path))
    columns = columns_of(table)
    ends = [ids_in(table, column) for column in columns.ends]
    weights = np.ones(len(table.rows))
    if columns.weight is not None:
        weights = numbers_of(table, columns.weight)
    ids = sorted(
        {*ends[0], *ends[1]}, key=lambda name: (len(name) * name.isdigit(), name.casefold(), name)
    )
    numbers = {name: number for number, name in enumerate(ids)}
    pairs = np.array([[numbers[name] for name in column] for column in ends]).T
    absent = [numbers[name] for name in ids if is_missing(name) and name.casefold() != "x"]
    for row in np.flatnonzero(np.isin(pairs, absent).any(axis=1)):
        raise table.error(int(row), "a contact needs two people.\nCorrect the row, or delete it.")
    for row in np.flatnonzero(~(weights >= 0)):
        raise table.error(int(row), "a contact's weight must be 0 or more.")
    _check_letter_case(table, ids, pairs)
    times = np.zeros(len(pairs), np.intp)
    if columns.time is not None:
        moments: dict[object, int] = {}
        times[:] = [moments.setdefault(cell, len(moments)) for cell in table.cells(columns.time)]
    apart = pairs[:, 0] != pairs[:, 1]
    is_log = columns.time is not None or _lists_meetings(table, columns, pairs)
    links, sums = _links(pairs[apart], times[apart], weights[apart], is_log)
    return links, sums, len(ids)


def _lists_meetings(table: Table, columns: ContactColumns, pairs: Rows) -> bool:
    """Return whether a pair's rows are several meetings, and not one link listed again."""
    if columns.weight is None:
        return False
    if table.header_line and plain(table.header[columns.weight]) not in ("weight", "w"):
        return True
    return len({tuple(cells) for _, cells in table.rows}) > len(np.unique(pairs, axis=0))


def _links(pairs: Rows, times: Rows, weights: Floats, adds_up: bool) -> tuple[Rows, Floats]:
    """Return each pair once, with its weight."""

    def grouped(*keys: Rows) -> tuple[Rows, Rows]:
        """Return a row of each group, and each row's group."""
        groups = np.zeros(len(keys[0]), np.intp)
        for key in keys:
            joined = groups * (key.max(initial=0) + 1) + key
            _, firsts, groups = np.unique(joined, return_index=True, return_inverse=True)
        return firsts, groups

    firsts, groups = grouped(*pairs.T, times)
    weights = np.bincount(groups, weights).astype(float) if adds_up else weights[firsts]
    pairs, times = np.sort(pairs[firsts], axis=1), times[firsts]
    # A contact that is given in both directions is one contact.
    groups = grouped(*pairs.T, times)[1]
    weights = weights / np.bincount(groups)[groups]
    firsts, groups = grouped(*pairs.T)
    return pairs[firsts], np.bincount(groups, weights, len(firsts)).astype(float)


def _check_letter_case(table: Table, ids: list[str], pairs: Rows) -> None:
    """Ask about names such as Ann and ANN. Codes such as aB and Ab are two people."""
    spellings: dict[str, list[int]] = {}
    for number, name in enumerate(ids):
        spellings.setdefault(name.casefold(), []).append(number)
    twins = [numbers for numbers in spellings.values() if len(numbers) > 1]
    if not twins:
        return
    folded = np.array([spellings[name.casefold()][0] for name in ids])
    have_met = np.any((folded[pairs[:, 0]] == folded[pairs[:, 1]]) & (pairs[:, 0] != pairs[:, 1]))
    names = [ids[number] for numbers in twins for number in numbers]
    are_typed = all(name in (name.lower(), name.upper(), name.title()) for name in names)
    if are_typed and not have_met and any(re.search(r"\w\w", name) for name in names):
        rows = sorted((int(np.argmax((pairs == n).any(axis=1))), ids[n]) for n in twins[0][:2])
        raise table.error(
            rows[1][0],
            f'is "{rows[1][1]}" the same person as "{rows[0][1]}" on line '
            f"{table.rows[rows[0][0]][0]}?\nSpell them alike if so, and else give one another id.",
        )
