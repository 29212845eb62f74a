"""Where actual dates put the work that has begun, whatever its links say."""

import math
from collections.abc import Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._schedule.dates import Dates, date_text, is_marked_actual
from simgrad._schedule.project import Dependency, Status, Task

_ENDS = (("start", Status.STARTED), ("finish", Status.FINISHED))


class Actuals:
    """Places begun work at its dates. `tasks` are the rows that are no summaries and are kept."""

    def __init__(self, dates: Dates, rows: Sequence[Task], tasks: Sequence[int]) -> None:
        self._columns, self._dates, self._rows, self._tasks = dates.columns, dates, rows, tasks
        self._roles = {end: self._roles_of(end, state) for end, state in _ENDS}
        self._dated = sorted({row for roles in self._roles.values() for row in roles})
        self._used = sorted({role for roles in self._roles.values() for role in roles.values()})

    def placed(self, links: Sequence[Dependency]) -> tuple[list[Task], float | None]:
        """Return the rows with their actual times, and when the file takes up the work left."""
        dates, rows = self._dates, list(self._rows)
        if not self._dated:
            return rows, None
        if not dates.has_start:
            problem = "nothing says when the project started"
            raise self._question(self._dated[0], problem, 'Add "Actual Start"')
        moments = np.full((len(_ENDS), len(rows)), np.nan)
        for end, roles in enumerate(self._roles.values()):
            for row, role in roles.items():
                moments[end, row] = dates.moments[role][row]
        self._check_order(*moments)
        self._check_first(moments[0], links)
        if (week := dates.days_per_week()) is None:
            raise self._week_question(self._dated[0], "actual dates count in working days")
        day = dates.length_of_day(self._used[-1], self._dated[0], needs_evidence=True)
        if dates.is_week_assumed:
            self._check_week(moments, day)
        starts, finishes = times = dates.working_times(moments, week) * day
        self._check_spans(finishes - starts + day)
        self._within_days(times, moments, links, day)
        for row in self._dated:
            own, start, finish = rows[row], float(starts[row]), float(finishes[row])
            if math.isnan(start):
                start = max(finish - own.done, 0.0)
            done = own.done if math.isnan(finish) else max(finish - start, 0.0)
            rows[row] = own._replace(actual_start=start, done=done)
        headers = " and ".join(f'"{self._columns.header(role)}"' for role in self._used[::-1])
        self._columns.notes.append(
            f"Work that has begun lies where {headers} put it, whatever its links say. Dates count "
            f"in working days from {dates.first_day}, with no holidays."
        )
        data_date = self._data_date(rows, week, day)
        self._columns.spare("start", *["finish"] * bool(data_date))
        return rows, data_date

    def _roles_of(self, end: str, state: Status) -> dict[int, str]:
        """Return the column that has this actual date, for each task with one."""
        columns, actual = self._columns, f"actual {end}"
        begun = [row for row in self._tasks if self._rows[row].state >= state]
        if not begun:
            return {}
        stated, texts = columns.peek(actual), columns.peek(end)
        roles = {row: end for row in begun if is_marked_actual(texts[row])}
        # A planning tool moves a task's start and finish to the actual ones.
        if actual not in columns and not roles and columns.has_current_dates:
            is_dated = self._dates.has(end)
            roles = {row: end for row in begun if is_dated[row]}
        roles |= {row: actual for row in begun if date_text(stated[row])}
        for role in sorted(set(roles.values())):
            self._dates.require(role, (row for row, own in roles.items() if own == role))
        return roles

    def _within_days(
        self, times: Floats, moments: Floats, links: Sequence[Dependency], day: float
    ) -> None:
        """Choose the hour of each date that has none, from the links and the durations."""
        starts, finishes = times
        before: dict[int, list[int]] = {}
        for link in (link for link in links if link.kind == "FS" and link.before >= 0):
            before.setdefault(link.after, []).append(link.before)
        lengths = [own.done + own.mean for own in self._rows]
        for row in sorted(self._roles["start"], key=lambda r: (starts[r], lengths[r] == 0)):
            if moments[0][row] % 1 == 0:
                # Only a milestone can follow a task that takes up the whole of its day.
                evening = starts[row] + day * (1 + (1e-9 if lengths[row] == 0 else -1e-9))
                ends = [finishes[own] for own in before.get(row, ()) if finishes[own] < evening]
                starts[row] = max([starts[row], *ends])
            short = finishes[row] - starts[row] - lengths[row]
            is_same_day = lengths[row] == 0 and moments[0][row] == moments[1][row]
            if is_same_day or (moments[1][row] % 1 == 0 and 0 < short < day * (1 - 1e-9)):
                finishes[row] = starts[row] + lengths[row]

    def _data_date(self, rows: Sequence[Task], week: int, day: float) -> float | None:
        """Return the earliest time at which an export plans any of the work that is left."""
        dates = self._dates
        planned, actual = dates.moments["start"], dates.moments["actual start"]
        if not self._columns.has_current_dates or (abs(planned - actual) >= 1).any():
            return None
        starts, finishes = dates.working_times([planned, dates.moments["finish"]], week) * day
        times = []
        for row, own in ((row, rows[row]) for row in self._tasks):
            if own.state and own.done and own.actual_start is None:
                return None
            if own.state == Status.STARTED:
                # The task may end at any hour of its last day.
                times.append(math.floor(np.nan_to_num(finishes[row] - own.mean) / day + 1e-9) * day)
            elif not own.state and own.mean:
                times.append(np.nan_to_num(starts[row]))
        return float(max(min(times, default=0.0), 0.0)) or None

    def _check_order(self, starts: Floats, finishes: Floats) -> None:
        for row in np.flatnonzero(np.floor(finishes) < np.floor(starts))[:1]:
            raise self._question(row, "this task finished before it started", "Correct its dates")
        for row in np.flatnonzero(np.floor(finishes) < math.floor(self._dates.first))[:1]:
            if self._rows[row].done:
                problem = "this task finished before the first start"
                raise self._question(row, problem, "Give its actual start")

    def _check_first(self, starts: Floats, links: Sequence[Dependency]) -> None:
        """Refuse undated work before the first date, which leaves the project's start unknown."""
        is_dated = self._dates.has("start") | self._dates.has("actual start")
        for link in links:
            own = self._rows[link.before]
            is_undated = link.before >= 0 and own.done > 0 and not is_dated[link.before]
            if is_undated and link.kind == "FS" and starts[link.after] == self._dates.first:
                raise self._question(
                    link.before,
                    f'task "{own.id}" comes before the first date, so the project\'s start is '
                    "unknown",
                    "Give its actual start",
                )

    def _check_spans(self, longest: Floats) -> None:
        """Refuse a finished task whose dates cannot hold its duration. MS Project's always can."""
        if self._columns.has_primavera_ids:
            return
        for row, role in self._roles["finish"].items():
            if role == "finish" and self._rows[row].done > longest[row]:
                raise self._question(
                    row,
                    "this finished task's dates are too close together for its duration",
                    'If they are right, call them "Actual Start" and "Actual Finish"',
                )

    def _check_week(self, moments: Floats, day: float) -> None:
        """Ask if the dates speak against the week of five days that is assumed."""
        weekdays = (np.floor(moments) - 1) % 7
        for row in np.flatnonzero((weekdays >= 5).any(axis=0))[:1]:
            raise self._week_question(row, "this task has an actual date on a weekend")
        times = (self._dates.working_times(moments, week) for week in (5, 6, 7))
        five, six, seven = (finishes - starts for starts, finishes in times)
        rows = np.flatnonzero(seven > five + 0.5)
        lengths = np.array([self._rows[row].done / day for row in rows])
        if rows.size and any(np.allclose(spans[rows], lengths) for spans in (six, seven)):
            raise self._week_question(rows[0], "this task's duration fits its dates with weekends")

    def _week_question(self, row: int, problem: str) -> InputError:
        remedy = "Give the whole number of working days with --days-per-week"
        return self._question(row, f"{problem}, and the file has no working week", remedy)

    def _question(self, row: int, problem: str, remedy: str) -> InputError:
        columns = self._columns
        ends = ["start", "finish"] * columns.has_current_dates
        roles = dict.fromkeys([*self._used[::-1], *filter(columns.__contains__, ends)])
        flags = " ".join(f'--ignore "{columns.header(role)}"' for role in roles)
        return columns.error(row, f"{problem}.\n{remedy}, or do without dates: {flags}.")
