"""What the dates and calendars of an export mean for its tasks."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from simgrad._base.errors import InputError
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.dates import Dates, date_text
from simgrad._schedule.diagram import PrecedenceDiagram
from simgrad._schedule.project import PROJECT_START, Dependency, Project, Task, listed

_NONE = {"", "assoonaspossible", "asap"}
# Each constraint holds a task back as this kind of link from the project's start would.
_KINDS = {
    word: kind
    for kind, words in (
        ("SS", "startnoearlierthan snet startonorafter csmsoa"),
        ("SS", "muststarton mso starton csmso mandatorystart csmandstart"),
        ("SF", "finishnoearlierthan fnet finishonorafter csmeoa"),
        ("SF", "mustfinishon mfo finishon csmeo mandatoryfinish csmandfin"),
        ("", "startnolaterthan snlt startonorbefore csmsob aslateaspossible alap csalap"),
        ("", "finishnolaterthan fnlt finishonorbefore csmeob"),
    )
    for word in words.split()
}
_USUAL_CALENDAR = re.compile(r"|standard|projectcalendar|default|(standard)?5days?(work)?(week)?")


def has_usual_calendar(columns: TaskColumns, rows: Collection[int]) -> bool:
    """Return whether `rows` use the standard calendar. Mixed calendars are an error."""
    if "calendar" not in columns:
        return True
    texts = columns.texts("calendar")
    words = ["" if _USUAL_CALENDAR.fullmatch(w) else w for w in columns.words("calendar")]
    # An empty cell of MS Project stands for the project's calendar.
    firsts = {words[row]: row for row in sorted(rows, reverse=True)}
    if len(firsts) > 1:
        one, other, *_ = sorted(firsts.values())
        names = " and ".join(f'"{texts[row][:40] or "None"}"' for row in (one, other))
        raise columns.error(
            other,
            f"tasks have different calendars, {names}, and the file does not say when each works.\n"
            f'To count all in the same working days, pass --ignore "{columns.header("calendar")}".',
        )
    return not any(firsts)


def date_links(dates: Dates, ids: Sequence[str], rows: Sequence[int]) -> Iterator[Dependency]:
    """Yield a link from the project's start for each constraint that can delay one of `rows`."""
    columns = dates.columns
    for role in filter(columns.__contains__, ("constraint", "second constraint")):
        words, header = columns.words(role), columns.header(role)
        if not any(word in _KINDS or word in _NONE - {""} for word in words):
            columns.disown(role)
            continue
        for row in (row for row in rows if words[row] not in _NONE and words[row] not in _KINDS):
            raise columns.cell_error(row, role, "is no known constraint")
        if unmet := [ids[row] for row in rows if _KINDS.get(words[row]) == ""]:
            columns.notes.append(
                f'A latest date in "{header}", or "as late as possible", moves no task. Each '
                f"starts when it can: {listed(unmet)}."
            )
        if held := [row for row in rows if _KINDS.get(words[row])]:
            yield from _links_to_dates(dates, role, held, [_KINDS[words[r]] for r in held])
            columns.notes.append(
                f'By "{header}", these wait for their dates, and may run later: '
                f"{listed(ids[row] for row in held)}. The dates count in working days from "
                f"{dates.first_day}, with no holidays."
            )


def start_links(
    dates: Dates, rows: Sequence[Task], tasks: Sequence[int], free: Collection[int]
) -> Iterator[Dependency]:
    """Yield a link from the project's start for each of `tasks` that was put on its start date.

    No link leads to those that are `free`, or to their summaries.
    """
    columns = dates.columns
    starts, modes = columns.peek("start"), columns.words("task mode")
    waiting = [row for row in tasks if not rows[row].state and starts[row]]
    has_marks = "constraint" not in columns and columns.has_primavera_ids
    marked = [row for row in waiting if has_marks and starts[row].endswith("*")]
    manual = [row for row in waiting if row in free and modes[row].startswith("manual")]
    if manual:
        is_dated = dates.has("start")
        are_apart = len({starts[row] for row in free if is_dated[row]}) > 1
        manual = [row for row in manual if are_apart and is_dated[row]]
    for held, reason in (
        (marked, 'A "*" marks a constraint'),
        (manual, "They are manually scheduled, with no predecessor"),
    ):
        if held:
            yield from _links_to_dates(dates, "start", held, ["SS"] * len(held))
            columns.notes.append(
                f'These wait for their "{columns.header("start")}": '
                f"{listed(rows[row].id for row in held)}. {reason}."
            )


def check_finish_to_start(dates: Dates, rows: Sequence[Task], links: Sequence[Dependency]) -> None:
    """Refuse links of unknown kind if the dates show that some are not finish-to-start."""
    try:
        starts, finishes = (np.floor(dates.moments[end]) for end in ("start", "finish"))
    except InputError:
        return
    for before, after, *_ in links:
        if not rows[after].state and rows[after].mean > 0 and starts[after] < finishes[before]:
            raise dates.columns.error(
                after,
                f'"{rows[after].id}" starts before its predecessor "{rows[before].id}" ends, and '
                'the file has no kinds or lags of links.\nExport "Predecessor Details" too.',
            )


def date_notes(columns: TaskColumns, project: Project, rows: list[int]) -> Iterator[str]:
    """Name the tasks that only a date holds in place, as the links alone are simulated."""
    modes = columns.words("task mode")
    dated = {link.after for link in project.links if link.before == PROJECT_START}
    if manual := [
        task.id
        for place, task in enumerate(project.tasks)
        if modes[rows[place]].startswith("manual") and not (task.state or place in dated)
    ]:
        yield (
            f'Tasks whose "{columns.header("task mode")}" is manual start when their links allow, '
            f"whatever their dates: {listed(manual)}."
        )
    if "start" not in columns:
        return
    starts = columns.peek("start")
    linked = {link.after for link in project.links}
    # Subtasks of a summary with a link are held by that.
    has_held_summary = any(place >= len(project.tasks) for place in linked)
    free = {
        task.id: re.sub(r"[T ]\d\d?:\d\d.*| ?[A*]$", "", starts[rows[place]])
        for place, task in enumerate(project.tasks)
        if not (task.before or task.state or place in linked)
        and (task.parent is None or not has_held_summary)
    }
    if len(set(free.values()) - {""}) > 1:
        yield (
            f'Tasks with no predecessor differ in "{columns.header("start")}", but all start with '
            f"the project here: {listed(free)}. Link them, or export their constraints."
        )


def gap_notes(dates: Dates, project: Project, rows: list[int]) -> Iterator[str]:
    """Compare the result with an export's own dates, which show constraints that it left out."""
    if not dates.columns.has_current_dates or any(task.three_points for task in project.tasks):
        return
    if not (dates.has_start and dates.has("finish")[rows].all()):
        return
    if (week := dates.days_per_week()) is None:
        return
    try:
        day = dates.length_of_day("finish", rows[0], needs_evidence=True)
        finishes = dates.working_days(dates.moments["finish"][rows], True, week) * day
    except InputError:
        return
    plan = PrecedenceDiagram(project).critical_path()
    if abs(finishes.max() - plan.makespan) > day:
        is_off = abs(finishes - plan.finishes[: len(rows)]) > day
        first = project.tasks[int(np.argmin(np.where(is_off, finishes, np.inf)))]
        yield (
            f'By "{dates.columns.header("finish")}" the project takes {finishes.max():g}, and here '
            f'{plan.makespan:g}. The first task to differ is "{first.id}". Holidays, resources, or '
            "constraints and lags that were not exported may be the cause."
        )


def _links_to_dates(
    dates: Dates, role: str, held: Sequence[int], kinds: Sequence[str]
) -> Iterator[Dependency]:
    columns, source = dates.columns, role if role == "start" else f"{role} date"
    texts, week = columns.texts(source), dates.days_per_week()
    undated = [row for row in held if not date_text(texts[row])]
    columns.spare("start")
    lacks = {
        "its constraint's date": undated,
        'the column "Start", which says when the project starts': not dates.has_start,
        "a whole number for --days-per-week": week is None,
    }
    dates.require(source, held)
    for lack in (lack for lack, is_lacking in lacks.items() if is_lacking):
        row = (undated or held)[0]
        raise columns.error(
            row,
            f'"{columns.texts(role)[row][:40]}" can delay this task, and that needs '
            f'{lack}.\nAdd it, or do without constraints: --ignore "{columns.header(role)}".',
        )
    are_ends = np.equal(kinds, "SF").astype(float)
    days = dates.working_days(dates.moments[source][list(held)], are_ends, week or 0)
    times = (days * dates.length_of_day(source, held[0])).tolist()
    return map(Dependency, [PROJECT_START] * len(held), held, kinds, times)
