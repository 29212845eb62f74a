"""Rows that look like summaries, in a table that has no outline."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.diagram import PrecedenceDiagram
from simgrad._schedule.outline import ROUNDING
from simgrad._schedule.project import Project, listed

# At most this many rows are searched for the subtasks of one summary.
_MAX_SUBTASKS = 200
_MIN_SHARE = 0.2


class _Suspect(NamedTuple):
    """A task that lasts as long as the `count_below` rows below it, and has no link with them.

    It `is_loose` if, as a task, it would leave them or itself without the links that tasks have.
    """

    place: int
    count_below: int
    is_loose: bool


def check_unmarked_summaries(columns: TaskColumns, project: Project, rows: Sequence[int]) -> None:
    """Raise an error if a coincidence is unlikely, or else add a note. `rows` are the tasks'."""
    tasks = project.tasks
    suspects = list(_suspects(project))
    loose = [own for own in suspects if own.is_loose]
    is_dated = "start" in columns and "finish" in columns
    is_likely = len(loose) > 1 or any(own.count_below > 2 or is_dated for own in loose)
    # In a long table a few rows match by chance. Real summaries hold much of it.
    held = {own.place + below for own in loose for below in range(own.count_below + 1)}
    is_likely &= len(held) >= _MIN_SHARE * len(tasks)
    if is_likely and columns.is_like_export:
        task = tasks[loose[0].place]
        raise columns.error(
            rows[loose[0].place],
            f'is "{task.name[:40]}" a summary? It lasts just as long as the '
            f"{loose[0].count_below} rows below it, and has no link with them.\n"
            'Add the column "Outline Level", or a column "Summary" of yes and no.',
        )
    if suspects:
        columns.notes.append(
            "These tasks last just as long as the rows below them: "
            f"{listed(tasks[own.place].name for own in suspects)}. If they are summaries, add the "
            'column "Outline Level".'
        )


def _suspects(project: Project) -> Iterator[_Suspect]:
    tasks = project.tasks
    pairs = {(other, place) for place, task in enumerate(tasks) for other in task.before}
    pairs.update(link[:2] for link in project.links if link.before >= 0)
    leaders, followers = ({pair[end] for pair in pairs} for end in (0, 1))
    linked = leaders | followers
    # The first subtask of a summary with links needs none of its own.
    places = [
        place
        for place, task in enumerate(tasks[:-2])
        if task.id.isdigit() and task.name and task.mean + task.done
        if place not in linked or place + 1 not in followers
    ]
    if not places:
        return
    plan = PrecedenceDiagram(project).critical_path()
    for place in places:
        first, last, length = math.inf, 0.0, tasks[place].mean + tasks[place].done
        below: list[int] = []
        # The first row may be the summary of the whole project.
        end = min(place + _MAX_SUBTASKS, len(tasks)) if place else len(tasks)
        for row in range(place + 1, end):
            span = max(last, plan.finishes[row]) - min(first, plan.starts[row])
            is_apart = place and row not in linked and place not in linked
            if is_apart or span > length + ROUNDING or {(place, row), (row, place)} & pairs:
                break
            first, last = min(first, plan.starts[row]), max(last, plan.finishes[row])
            below.append(row)
        if last - first < length - ROUNDING:
            continue
        # Rows after the last to finish may as well belong to the next summary.
        lasts = [row for row in below if plan.finishes[row] >= last - ROUNDING]
        below = below[: below.index(lasts[-1]) + 1]
        # A match with one task alone is too common to mean anything.
        if all(tasks[row].mean + tasks[row].done < length - ROUNDING for row in below):
            takes_over = place in followers or leaders.isdisjoint(lasts)
            yield _Suspect(place, len(below), place not in linked or takes_over)
