"""A project from a table with a row for each task."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._io.data.table import Notation, Table
from simgrad._schedule import constraints, progress
from simgrad._schedule.actuals import Actuals
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.costs import costs_of
from simgrad._schedule.dates import Dates
from simgrad._schedule.headings import DURATION_ROLES
from simgrad._schedule.link_columns import LinkColumn, link_columns, link_sheet
from simgrad._schedule.links import lacks_kinds, links_of
from simgrad._schedule.outline import Outline
from simgrad._schedule.project import (
    Dependency,
    Project,
    Status,
    Task,
    check_count,
    listed,
    project_of,
)
from simgrad._schedule.rows import (
    band_rows,
    check_ids,
    drop_other_rows,
    join_repeated_rows,
    joined,
    labels_of,
    row_types,
    spanning_rows,
)
from simgrad._schedule.sheets import read_columns
from simgrad._schedule.units import Units, WorkingCalendar
from simgrad._schedule.unmarked import check_unmarked_summaries
from simgrad.events._network import MAX_ACTIVITIES

# Summaries, and a row for each link, can make the rows many more than the tasks.
_MAX_ROWS = 10 * MAX_ACTIVITIES
_MAX_LISTED_COLUMNS = 40


@dataclass(frozen=True)
class TableOptions(Notation):
    """The options for reading a table of tasks. Costs are read only if `needs_costs` is true."""

    calendar: WorkingCalendar = field(default_factory=WorkingCalendar)
    ignore: Collection[str] = ()
    needs_costs: bool = False


def read_task_table(tables: Sequence[Table], options: TableOptions) -> Project:
    columns, sheets = read_columns(tables, options.decimal, options.ignore)
    if len(columns) > _MAX_ROWS:
        check_count(columns.table.name, len(columns))
    return _TaskTable(columns, options).project(sheets)


class _TaskTable:
    """Turns a table into a project, working with row numbers until the last step.

    A row that is left out loses its links, while an inactive row passes them on.
    """

    def __init__(self, columns: TaskColumns, options: TableOptions) -> None:
        self._columns, self._options, self._notes = columns, options, columns.notes
        drop_other_rows(columns)
        check_count(columns.table.name, min(len(columns), 1))
        self._link_rows, self._owners = join_repeated_rows(columns)
        self._ids, self._names, self._lookups = labels_of(columns)
        self._left_out: set[int] = set()
        self._inactive: set[int] = set()

    def project(self, sheets: Sequence[TaskColumns]) -> Project:
        columns, notes = self._columns, self._notes
        bands = band_rows(columns)
        check_ids(columns, self._ids, bands)
        sources = self._link_sources(sheets)
        linked = {row for own in sources for link in own.links for row in link[:2]}
        self._leave_out(bands := bands - linked, "These are bands of the WBS, and no tasks")
        self._leave_out(
            spanning_rows(columns),
            "Level-of-effort and WBS summary activities last as long as others, and are left out",
        )
        self._inactive = progress.inactive_rows(columns) - self._left_out
        units, points = self._durations()
        links = links_of(sources, units, self._left_out | self._inactive)
        if links and lacks_kinds(sources):
            notes.append(
                "Primavera's list of predecessors has no kinds or lags, so all links are taken "
                'as finish-to-start. If some are not, export "Predecessor Details".'
            )

        stated = points[:, 1].tolist()
        rows = [
            Task(self._ids[row] or self._names[row], line, stated[row], (), self._names[row])
            for row, line in enumerate(columns.table.lines)
        ]
        outline = Outline(columns, rows, links, self._left_out)
        parents, unplaced = outline.read(self._lookups[""], bool(bands))
        self._left_out |= unplaced
        empty = {r for r, text in enumerate(joined(columns, DURATION_ROLES)) if not text}
        empty -= {*linked, *parents.values(), *self._inactive, *self._left_out}
        self._leave_out(
            {row for row in empty if math.isnan(rows[row].mean)},
            "These rows have no duration and no links, and are taken for no tasks",
        )
        self._inactive = progress.with_inactive_outline(self._inactive, parents, self._left_out)
        links, bridges = self._bridged(links)
        self._left_out |= self._inactive - bridges
        summaries = set(parents.values()) - self._left_out - bridges
        parents = {r: p for r, p in parents.items() if p in summaries and r not in bridges}

        active = [r for r in range(len(rows)) if r not in self._left_out and r not in bridges]
        tasks = [row for row in active if row not in summaries]
        rows = self._filled_in(rows, tasks, points, units)
        lengths = np.full(len(rows), math.nan)
        lengths[tasks] = [rows[row].done + rows[row].mean for row in tasks]
        dates = Dates(columns, self._inactive, lengths, units, self._options.day_first)
        if lacks_kinds(sources):
            kept = [link for link in links if self._left_out.isdisjoint(link[:2])]
            constraints.check_finish_to_start(dates, rows, kept)
        rows, data_date = Actuals(dates, rows, tasks).placed(links)
        movable = [r for r in active if rows[r].actual_start is None or rows[r].mean]
        links += constraints.date_links(dates, self._ids, movable)
        free = set(tasks) - progress.under({link.after for link in links}, parents)
        links += constraints.start_links(dates, rows, tasks, free)
        timeless = bridges | {r for r in active if rows[r].mean + rows[r].done == 0}
        for row in progress.passed_milestones([own.state for own in rows], links, timeless):
            rows[row] = rows[row]._replace(state=Status.FINISHED)
        name = columns.table.name
        project = project_of(name, rows, parents, links, summaries | bridges, self._left_out)
        project = replace(project, unit=units.unit, data_date=data_date)
        if not (summaries or bands or outline.is_stated):
            check_unmarked_summaries(columns, project, tasks)
        notes += [*units.notes(), *constraints.date_notes(columns, project, tasks)]
        notes += constraints.gap_notes(dates, project, tasks)
        if unused := [name for own in (columns, *sheets) for name in own.unused()]:
            notes.append(f"These columns are not used: {listed(unused, _MAX_LISTED_COLUMNS)}.")
        return replace(project, notes=notes)

    def _link_sources(self, sheets: Sequence[TaskColumns]) -> list[LinkColumn]:
        sources = [*link_columns(self._link_rows, self._owners, self._lookups)]
        sources += [link_sheet(sheet, self._lookups[""]) for sheet in sheets]
        if not sources:
            raise InputError(
                f"{self._columns.table.name}: the links name tasks by a column that is not there.\n"
                'Add "Unique ID" or "WBS", or export "ID" and "Predecessors".'
            )
        return sources

    def _listed(self, rows: Collection[int]) -> str:
        return listed(self._ids[row] or self._names[row] for row in sorted(rows))

    def _leave_out(self, rows: set[int], reason: str) -> None:
        self._left_out |= rows
        if rows:
            self._notes.append(f"{reason}: {self._listed(rows)}.")

    def _durations(self) -> tuple[Units, Floats]:
        """Return the units, and each row's optimistic, most likely and pessimistic time or NaN."""
        columns = self._columns
        written = [columns.times(role, self._left_out | self._inactive) for role in DURATION_ROLES]
        working = {own.rows[term] for own in written for term in np.flatnonzero(own.values > 0)}
        could_be_export = "id" in columns or any(self._names) or columns.is_export
        may_assume = constraints.has_usual_calendar(columns, working) and could_be_export
        units = Units(written, self._options.calendar, may_assume)
        single, low, likely, high, whole, left, done = map(units.durations, written)
        # MS Project writes 0 for an estimate that nobody gave.
        is_empty = (high == 0) & (low == 0) & (single > 0) & ~(likely > 0)
        low, likely, high = np.where(is_empty, math.nan, [low, likely, high])
        marks = zip(columns.flags("milestone"), row_types(columns), strict=True)
        zeros = np.array([0.0 if flag or "mile" in kind else math.nan for flag, kind in marks])
        likely = progress.first_known(likely, single, whole, left + done, left, zeros)
        return units, np.column_stack([low, likely, high])

    def _bridged(self, links: Sequence[Dependency]) -> tuple[list[Dependency], set[int]]:
        """Return the links that count, and the inactive rows that stand between two of them."""
        inactive = self._inactive
        links = [
            link if inactive.isdisjoint(link[:2]) else Dependency(*link[:2])
            for link in links
            if link.kind == "FS" or inactive.isdisjoint(link[:2])
        ]
        bridges = inactive & {link.before for link in links} & {link.after for link in links}
        if inactive:
            self._notes.append(f"Inactive tasks are left out: {self._listed(inactive)}.")
        if bridges:
            self._notes.append(
                "The finish-to-start successors of an inactive task wait for its predecessors, as "
                "they do since MS Project 2013."
            )
        return links, bridges

    def _filled_in(
        self, rows: Sequence[Task], tasks: Sequence[int], points: Floats, units: Units
    ) -> list[Task]:
        """Give each of `tasks` its progress, the durations of the rest, and its costs."""
        columns, skipped = self._columns, self._left_out | self._inactive
        self._check(tasks, points)
        low, likely, _ = points.T
        means = np.where(np.isnan(low), likely, points.mean(axis=1))
        states, done, left = progress.progress_of(columns, likely, units, skipped)
        leasts, delays = (units.durations(columns.times(r, skipped)) for r in ("least", "delay"))
        costs = np.full(len(rows), math.nan)
        if self._options.needs_costs:
            costs = costs_of(columns, means - leasts, units)
        else:
            columns.spare("slope", "cost", "crash cost")
        shares = np.divide(left, likely, out=np.ones(len(rows)), where=likely > 0)
        shares[np.array(states) == Status.FINISHED] = 0.0
        means = np.where(np.isnan(low), left, means * shares)
        table = np.column_stack([means, costs, leasts * shares, done, np.nan_to_num(delays)])
        numbers, triples = table.tolist(), (points * shares[:, None]).tolist()
        filled = [
            own._replace(state=state) if state else own
            for own, state in zip(rows, states, strict=True)
        ]
        for row in tasks:
            own, (mean, cost, least, spent, delay) = rows[row], numbers[row]
            filled[row] = Task(
                own.id,
                own.line,
                mean,
                (),
                own.name,
                None if math.isnan(low[row]) else tuple(triples[row]),
                None if math.isnan(cost) else cost,
                None if math.isnan(least) else least,
                states[row],
                spent,
                delay,
            )
        return filled

    def _check(self, tasks: Sequence[int], points: Floats) -> None:
        table = self._columns.table
        for row in (row for row in tasks if not self._ids[row]):
            raise table.error(row, "this task has no id.\nGive each task an id of its own.")
        low, likely, high = points[tasks].T
        faults = {
            "has no duration.\nGive one; a milestone's is 0.": np.isnan(likely),
            "has only one end of its three-point estimate.\nGive both, or neither.": (
                np.isnan(low) != np.isnan(high)
            ),
            "needs optimistic <= most likely <= pessimistic.\nCorrect them.": (
                (low > likely) | (likely > high)
            ),
        }
        for fault, are_wrong in faults.items():
            for row in (tasks[place] for place in np.flatnonzero(are_wrong)):
                raise table.error(row, f'task "{self._ids[row]}" {fault}')
