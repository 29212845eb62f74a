"""The table of a file's tasks, and that of their links if they have a sheet of their own."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from simgrad._base.errors import InputError
from simgrad._io.data.cells import Cell
from simgrad._io.data.table import MAX_ROWS_ABOVE_HEADER, Table, one_of, plain, text_of
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.headings import heading_of, is_link_role
from simgrad._schedule.units import unit_named

_LABELS = {"id", "name", "unique id", "wbs"}
_DURATIONS = {"duration", "likely", "at completion", "remaining"}
_PRIMAVERA_CODES = {"task_code", "pred_task_id"}


def read_columns(
    sheets: Sequence[Table], decimal: str | None, ignored: Collection[str]
) -> tuple[TaskColumns, list[TaskColumns]]:
    """Return the tasks, and the sheets that have a row for each link."""
    headers = [(*_header_of(sheet), sheet) for sheet in sheets if sheet.rows]
    if not headers:
        raise InputError(f"{sheets[0].name}: there are no rows of data.")
    best = max(rank for rank, _, _ in headers)
    table = one_of([(sheet, row) for rank, row, sheet in headers if rank == best])
    links = [
        replace(sheet, name=f'{sheet.name}, sheet "{sheet.sheet}"').below(row)
        for _, row, sheet in headers
        if sheet.sheet != table.sheet and _lists_links(sheet.rows[row][1]) and sheet.rows[row + 1 :]
    ]
    tables = [_with_second_header(own) for own in (table, *links)]
    known = {n for own in tables for h in own.header for n in (plain(h), heading_of(h).name)}
    for name in ignored:
        if plain(name) not in known:
            tables[0].column(name)
    tasks, *link_sheets = (TaskColumns(own, decimal, ignored) for own in tables)
    for is_there, example in (
        (_LABELS & tasks.places.keys(), "task"),
        (_DURATIONS & tasks.places.keys(), "duration"),
        (links or any(map(is_link_role, tasks.places)), "predecessors"),
    ):
        if not is_there:
            listed = ", ".join(filter(None, tasks.table.header))[:300]
            raise InputError(
                f'{table.name}: there is no column "{example}", only {listed}.\n'
                "A table needs task, predecessors, and duration or optimistic, most likely and "
                "pessimistic."
            )
    return tasks, link_sheets


def _roles(cells: Sequence[Cell]) -> set[str]:
    return {heading_of(cell).role for cell in cells if isinstance(cell, str)} - {""}


def _header_of(sheet: Table) -> tuple[tuple[int, ...], int]:
    """Return the rank of the row that is most like the header of tasks, and its place."""
    ranks = []
    for _, cells in sheet.rows[:MAX_ROWS_ABOVE_HEADER]:
        roles = _roles(cells)
        has_links = any(map(is_link_role, roles))
        needed = bool(roles & _LABELS) + 2 * bool(roles & _DURATIONS) + has_links
        is_coded = not _PRIMAVERA_CODES.isdisjoint(cells)
        ranks.append((needed, is_coded, len(roles), min(sum(cell != "" for cell in cells), 2)))
    return max(ranks), ranks.index(max(ranks))


def _lists_links(header: Sequence[Cell]) -> bool:
    roles = _roles(header)
    has_owner = not roles.isdisjoint({"successors", "id", "name"})
    return "predecessors" in roles and has_owner and not roles & _DURATIONS


def _with_second_header(table: Table) -> Table:
    """Merge a second header row: Primavera's titles under its field names, or a row of units."""
    below = [text_of(cell) for cell in table.rows[0][1]]
    pairs = list(zip(table.header, below + [""] * len(table.header), strict=False))
    if _PRIMAVERA_CODES.intersection(table.header):
        if len(_roles(below)) < 2 and not any(re.search(r"\(\D{1,2}\)", text) for text in below):
            return table
        header = [
            title
            if title and heading_of(name).role in ("", heading_of(title).role)
            else " ".join([name, *re.findall(r"\(\w+\)", title)])
            for name, title in pairs
        ]
    else:
        has_label = any(text for name, text in pairs if heading_of(name).role in ("id", "name"))
        if has_label or re.search(r"\d", "".join(below)):
            return table
        units = [text.strip("()[]").removeprefix("in ").rpartition("/")[2] for _, text in pairs]
        header = [
            f"{name} ({unit})" if unit_named(unit) else name
            for name, unit in zip(table.header, units, strict=True)
        ]
    return replace(table, header=header, rows=table.rows[1:])
