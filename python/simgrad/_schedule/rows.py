"""Which rows of a table are tasks, and what they are called."""

import copy
import re
from collections.abc import Collection, Iterable, Sequence

from simgrad._io.data.table import text_of
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.headings import DURATION_ROLES, is_link_role
from simgrad._schedule.link_cells import TaskLookup

_TOTAL = re.compile(r"(grand |sub ?)?totals?:?|sum:?", re.IGNORECASE)
_SPANNING = {"levelofeffort", "loe", "ttloe", "wbssummary", "ttwbs", "hammock"}


def drop_other_rows(columns: TaskColumns) -> None:
    """Drop totals, a remark below the last task, and the blank rows that have only an id."""
    links = joined(columns, filter(is_link_role, columns.places))
    filled = joined(columns, ["name", *DURATION_ROLES])
    may_be_blank = "id" in columns and "name" in columns
    kept = []
    for row, (line, cells) in enumerate(columns.table.rows):
        texts = [text_of(cell) for cell in cells if cell != ""]
        is_total = any(map(_TOTAL.fullmatch, texts[:2])) and not links[row]
        is_remark = len(texts) == 1 and row == len(columns) - 1 and len(texts[0].split()) > 2
        is_blank = may_be_blank and not filled[row] and not links[row]
        kept.append(bool(texts) and not (is_total or is_remark or is_blank))
        if is_total or is_remark:
            columns.notes.append(f'Line {line}, "{texts[0][:40]}", is taken for no task.')
    columns.keep(kept)


def join_repeated_rows(columns: TaskColumns) -> tuple[TaskColumns, list[int]]:
    """Keep one row of a task that has one per link. Return all rows, and the task of each."""
    whole = copy.copy(columns)
    if not any(role in columns for role in ("kind", "lag", "type")):
        return whole, list(range(len(columns)))
    labels = columns.peek("id" if "id" in columns else "name")
    links = joined(columns, filter(is_link_role, columns.places))
    own = list(zip(*map(columns.peek, ("name", *DURATION_ROLES)), strict=True))
    firsts: dict[str, int] = {}
    tasks: dict[int, int] = {}
    owners: list[int] = []
    for row, label in enumerate(labels):
        first = firsts.setdefault(label, row) if label else row
        if links[row] and owners and not label and not any(own[row]):
            owners.append(owners[-1])
        elif first != row and all(a in ("", b) for a, b in zip(own[row], own[first], strict=True)):
            owners.append(owners[first])
        else:
            owners.append(tasks.setdefault(row, len(tasks)))
    if repeats := [line for row, line in enumerate(columns.table.lines) if row not in tasks]:
        columns.notes.append(
            f"A row that repeats a task, or has no task, adds links to it, as in line {repeats[0]}."
        )
    columns.keep(row in tasks for row in range(len(labels)))
    return whole, owners


def labels_of(columns: TaskColumns) -> tuple[list[str], list[str], dict[str, TaskLookup]]:
    """Return each row's id and name, and the ways to find a row: see `link_columns`."""
    names = columns.texts("name")
    ids = columns.texts("id") if "id" in columns else _ids_without_column(columns)
    by_role = {
        role: TaskLookup([columns.texts(role)])
        for role in ("unique id", "wbs")
        if role in columns
        and {f"{role} predecessors", f"{role} successors"} & columns.places.keys()
    }
    if ids is None:
        return names, [""] * len(names), {"": TaskLookup([names]), **by_role}
    return ids, names, {"": TaskLookup([ids, names]), **by_role}


def check_ids(columns: TaskColumns, ids: Sequence[str], skipped: Collection[int]) -> None:
    seen: dict[str, int] = {}
    for row, label in enumerate(ids):
        if label and row not in skipped and seen.setdefault(label, row) != row:
            raise columns.error(
                row, f'two tasks are called "{label}".\nGive each task an id of its own.'
            )


def band_rows(columns: TaskColumns) -> set[int]:
    """Return the rows that look like the bands of Primavera's WBS, or of another grouping.

    A band has rolled-up durations, and its title in the first column alone.
    """
    if not columns.has_primavera_ids:
        return set()
    links = joined(columns, filter(is_link_role, columns.places))
    own = [columns.peek(role) for role in ("id", "name", "activity type") if role in columns]
    # These are never empty in the row of an activity.
    filled = [t for t in own if all(t[row] for row, text in enumerate(links) if text) and any(t)]
    unlinked = [row for row in range(len(columns) - 1) if not links[row]]
    bands = {row for row in unlinked if not all(texts[row] for texts in filled)}
    # The project's own band may have both an id and a name.
    indents = columns.indents("id")
    return bands and bands | {row for row in unlinked if indents[row] < indents[row + 1]}


def spanning_rows(columns: TaskColumns) -> set[int]:
    """Return the activities that take their duration from others, and so decide nothing."""
    return {row for row, kind in enumerate(row_types(columns)) if kind in _SPANNING}


def row_types(columns: TaskColumns) -> list[str]:
    """Return each row's type in plain form. "Type" may be about something else."""
    if "activity type" in columns:
        return columns.words("activity type")
    known = {*_SPANNING, "summary", "milestone"}
    is_typed = any(re.sub(r"\W", "", text.lower()) in known for text in set(columns.peek("type")))
    return columns.words("type") if is_typed else [""] * len(columns)


def joined(columns: TaskColumns, roles: Iterable[str]) -> list[str]:
    """Return each row's cells of these columns as one text, which is empty if all are."""
    texts = [columns.peek(role) for role in roles if role in columns]
    return list(map("".join, zip(*texts, strict=True))) if texts else [""] * len(columns)


def _ids_without_column(columns: TaskColumns) -> list[str] | None:
    """Infer the ids that the links use. Return None if the links use the tasks' names."""
    texts = [t for role in ("predecessors", "successors") for t in columns.peek(role) if t]
    parts = {part.strip() for text in texts for part in (text, *re.split("[,;]", text))}
    firsts = {re.split(r"[,;\s+]|[FS][FS]", part)[0] for part in parts} - {"", "-", "0"}
    names = TaskLookup([columns.peek("name")])
    if any(names.row(label) is not None for label in parts | firsts):
        return None
    lines = columns.table.lines
    numbers = [str(row + 1) for row in range(len(lines))]
    are_numbers = bool(firsts) and all(first.isdigit() for first in firsts)
    if "wbs" in columns and firsts <= set(columns.peek("wbs")):
        is_plain = all(map(str.isdigit, columns.peek("wbs")))
        if not are_numbers or is_plain or "name" not in columns:
            return columns.texts("wbs")
    if "unique id" in columns and (not are_numbers or columns.peek("unique id") == numbers):
        return columns.texts("unique id")
    if not are_numbers:
        return None
    # MS Project numbers its blank rows too, and the summary of the whole project is row 0.
    depths = _depths(columns)
    is_under_first = len(depths) > 1 and depths[0] < min(depths[1:])
    if is_under_first or lines[-1] - lines[0] >= len(lines) or "unique id" in columns:
        raise columns.error(
            list(map(bool, joined(columns, ["predecessors", "successors"]))).index(True),
            "the links name tasks by their numbers, but there is no column of those.\n"
            'Add the column "ID".' + ' "Unique ID" is another number.' * ("unique id" in columns),
        )
    columns.notes.append('There is no column "ID", so the numbers in links count the rows, from 1.')
    return numbers


def _depths(columns: TaskColumns) -> list[float]:
    if all(text.isdecimal() for text in columns.peek("outline level")):
        return [float(text) for text in columns.peek("outline level")]
    return list(columns.indents("name"))
