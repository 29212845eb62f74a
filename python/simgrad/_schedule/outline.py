"""Which rows are summaries, and of which others.

An outline's levels or numbers settle that. Indents and codes such as 1.2 only suggest it, so a row
is then a summary only if its links allow that, and its duration or its dates bear it out.
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence

from simgrad._base.errors import InputError
from simgrad._io.data.numbers import is_number, numbers_of
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.dates import date_text
from simgrad._schedule.diagram import PrecedenceDiagram
from simgrad._schedule.link_cells import TaskLookup
from simgrad._schedule.project import Dependency, Task, listed, project_of, subtasks_of
from simgrad._schedule.rows import row_types

Parents = dict[int, int]
"""Maps each row that has a summary to that summary's row."""

ROUNDING = 0.011
"""An export writes durations with two decimals."""


def are_alike(stated: float, span: float) -> bool:
    """Return whether two durations differ by no more than an export's rounding."""
    return math.isclose(stated, span, rel_tol=0.005, abs_tol=ROUNDING)


class Outline:
    """Finds each row's summary. The `mean` of each of `rows` is its stated duration, or NaN."""

    def __init__(
        self,
        columns: TaskColumns,
        rows: Sequence[Task],
        links: Sequence[Dependency],
        left_out: Collection[int],
    ) -> None:
        self._columns, self._rows, self._links = columns, rows, links
        self._left_out, self._notes = left_out, columns.notes
        self._kept = [row for row in range(len(rows)) if row not in left_out]
        self._linked = {row for link in links for row in link[:2]}
        flags, types = columns.flags("summary"), row_types(columns)
        self._has_flags = any(flag is not None for flag in flags) or "summary" in types
        self._flagged = {row for row in self._kept if flags[row] or types[row] == "summary"}
        self.is_stated = self._has_flags
        """This is true if a column says which rows are summaries, if only that there are none."""

    def read(self, names: TaskLookup, has_bands: bool) -> tuple[Parents, set[int]]:
        """Return the parents, and the summaries whose subtasks are unknown and do not matter."""
        if not self._kept:
            return {}, set()
        parents = self._stated(names)
        self.is_stated |= parents is not None
        if parents is None and not has_bands:
            parents = self._suggested()
        if parents is None and self._flagged:
            parents = self._from_flags()
            return parents, self._flagged - set(parents.values())
        parents = self._under_row_zero(parents or {})
        if collapsed := sorted(self._flagged - set(parents.values())):
            self._notes.append(
                "A summary with no subtasks in the file counts as a task: "
                f"{listed(self._rows[row].id for row in collapsed)}."
            )
        return parents, set()

    def _stated(self, names: TaskLookup) -> Parents | None:
        columns = self._columns
        if any(text and names.row(text) is not None for text in columns.peek("parent")):
            return dict(self._named_parents(names))
        codes = columns.peek("outline number")
        if len({codes[row] for row in self._kept} - {""}) == len(self._kept):
            columns.spare("outline level")
            return self._by_codes(columns.texts("outline number"))
        # A column "Outline" may hold levels.
        role = "outline level" if "outline level" in columns else "outline number"
        if any(columns.peek(role)) and (role == "outline level" or "." not in "".join(codes)):
            return self._by_levels(self._levels(role))
        return None

    def _named_parents(self, names: TaskLookup) -> Iterator[tuple[int, int]]:
        texts, words = self._columns.texts("parent"), self._columns.words("parent")
        for row in self._kept:
            parent = names.row(texts[row]) if words[row] else None
            if parent is not None and parent >= 0 and parent not in self._left_out:
                yield row, parent
            elif words[row] not in ("", "0"):
                raise self._columns.error(
                    row, f'there is no one task "{texts[row][:80]}".\nCorrect this row\'s parent.'
                )

    def _levels(self, role: str) -> list[float]:
        columns = self._columns
        levels: list[float] = numbers_of(columns.alone(role, columns.cells(role)), 0, ".").tolist()
        for row in (row for row in self._kept if math.isnan(levels[row])):
            if not math.isnan(self._rows[row].mean) or row in self._linked:
                raise columns.cell_error(row, role, "is empty")
        return levels

    def _by_levels(self, levels: Sequence[float]) -> Parents:
        parents, open_rows = {}, list[int]()
        for row in (row for row in self._kept if not math.isnan(levels[row])):
            while open_rows and levels[open_rows[-1]] >= levels[row]:
                open_rows.pop()
            if open_rows:
                parents[row] = open_rows[-1]
            if row in self._flagged or not self._has_flags:
                open_rows.append(row)
        return parents

    def _by_codes(self, texts: Sequence[str], separators: str = ".") -> Parents:
        """Put 1.2.3 under 1.2, or else under 1. The code 1.0 is the same as 1."""
        split = {row: re.split(f"[{separators}]", texts[row][:500]) for row in self._kept}
        for parts in split.values():
            while len(parts) > 1 and not parts[-1].strip("0"):
                parts.pop()
        owners = {
            tuple(split[row]): row
            for row in reversed(self._kept)
            if texts[row] and (row in self._flagged or not self._has_flags)
        }
        parents = {}
        for row, parts in split.items():
            above = (tuple(parts[:count]) for count in range(len(parts) - 1, 0, -1))
            if code := next(filter(owners.__contains__, above), None):
                parents[row] = owners[code]
        return parents

    def _suggested(self) -> Parents | None:
        columns = self._columns
        for role, parents, needs_evidence in self._suggestions():
            if not parents:
                continue
            refuted = set(self._refuted(parents)) - self._flagged
            if needs_evidence and not self._has_flags and (refuted or not self._fits(parents)):
                continue
            columns.spare(role)
            what = f'"{columns.header(role)}" suggests'
            refuted |= self._unconfirmed(role, _without(parents, refuted))
            if refuted:
                self._notes.append(
                    f"{what} that these are summaries, but their links or durations do not bear "
                    f"that out, so they are tasks: {listed(map(self._label, sorted(refuted)))}."
                )
            if parents := _without(parents, refuted):
                summaries = listed(map(self._label, sorted(set(parents.values()))))
                self._notes.append(f"{what} an outline, and these are its summaries: {summaries}.")
                return parents
        return None

    def _unconfirmed(self, role: str, parents: Parents) -> set[int]:
        """Return the supposed summaries that stay tasks, or ask where either reading may hold."""
        summaries = set(parents.values())
        stated = {
            row
            for row in summaries - self._flagged - self._spanning_by_dates(parents)
            if self._rows[row].mean > 0 or (self._rows[row].mean == 0 and row in self._linked)
        }
        # A cycle that the tasks have in any case gets its own message.
        if not stated or ((times := self._times(parents)) is None and self._times({}) is None):
            return set()
        spans = {row: times[row][1] - times[row][0] if times else math.nan for row in stated}
        mismatched = {row for row in stated if not are_alike(self._rows[row].mean, spans[row])}
        # People number a task that they put in later as 1.1, too.
        is_numbering = role == "id" and not any(self._columns.indents(role))
        if not mismatched or (is_numbering and mismatched == summaries):
            return mismatched
        row = min(mismatched)
        why = f"it lasts {self._rows[row].mean:g} and the rows under it {spans[row]:g}"
        raise self._columns.error(
            row,
            f'is "{self._label(row)[:40]}" a summary, or a task? "{self._columns.header(role)}" '
            f"suggests a summary, but {why if times else 'links would then form a cycle'}.\n"
            'Add the column "Outline Level", or a column "Summary" of yes and no.',
        )

    def _spanning_by_dates(self, parents: Parents) -> set[int]:
        """Return the rows that start with one of their subtasks, and finish with one."""
        found = set(parents.values())
        for end in ("start", "finish"):
            dates = list(map(date_text, self._columns.peek(end)))
            found &= {p for row, p in parents.items() if dates[p] and dates[row] == dates[p]}
        return found

    def _suggestions(self) -> Iterator[tuple[str, Parents, bool]]:
        """Yield a role, its outline, and whether the summaries' durations must bear that out."""
        columns = self._columns
        for role in filter(columns.__contains__, ("outline number", "wbs")):
            texts = columns.peek(role)
            # In Primavera, the code is that of the band which an activity is in.
            is_shared = columns.has_primavera_ids or len(set(texts)) < len(texts)
            yield role, self._by_codes(texts, "-./"), is_shared and role == "wbs"
        for role in filter(columns.__contains__, ("name", "id")):
            indents = columns.indents(role)
            # Numbers are aligned to the right, and a single space is often a slip.
            is_text = not all(map(is_number, columns.peek(role)))
            if any(indents) and is_text and indents[self._kept[0]] == min(indents):
                is_slight = bool(columns.table.separator) and max(indents) - min(indents) < 2
                yield role, self._by_levels(indents), is_slight
        if any("." in text for text in columns.peek("id")):
            yield "id", self._by_codes(columns.peek("id")), False
        levels = columns.peek("level")
        if all(levels[row].isdecimal() for row in self._kept):
            numbers = [float(text) if text.isdecimal() else math.nan for text in levels]
            yield "level", self._by_levels(numbers), True

    def _refuted(self, parents: Parents) -> Iterator[int]:
        """Yield the supposed summaries that are shorter than a subtask, or linked with one."""
        subtasks = subtasks_of(parents)
        order, waiting = [], [row for row in subtasks if row not in parents]
        while waiting:
            order.append(waiting.pop())
            waiting += subtasks.get(order[-1], ())
        # In this order, the rows under a summary follow it without a gap.
        places = {row: place for place, row in enumerate(order)}
        sizes, longest = dict.fromkeys(order, 1), dict.fromkeys(order, 0.0)
        for row in filter(parents.__contains__, reversed(order)):
            sizes[parents[row]] += sizes[row]
            longest[parents[row]] = max(longest[parents[row]], longest[row], self._rows[row].mean)
        for row in subtasks:
            stated = self._rows[row].mean
            if 0 < stated < longest[row] and not are_alike(stated, longest[row]):
                yield row
        for link in self._links:
            for row, other in (link[:2], link[1::-1]):
                if row in subtasks and 0 < places.get(other, 0) - places[row] < sizes[row]:
                    yield row

    def _times(self, parents: Parents) -> dict[int, tuple[float, float]] | None:
        """Return each row's start and finish under this outline, or None if it has a cycle."""
        rows = [
            own._replace(line=row, mean=own.mean if own.mean > 0 else 0.0)
            for row, own in enumerate(self._rows)
        ]
        summaries = set(parents.values())
        left_out = {*self._left_out, *(self._flagged - summaries)}
        try:
            project = project_of("", rows, parents, self._links, summaries, left_out)
            plan = PrecedenceDiagram(project).critical_path()
        except InputError:
            return None
        lines = [entry.line for entry in (*project.tasks, *project.summaries)]
        return dict(zip(lines, zip(plan.starts, plan.finishes, strict=True), strict=True))

    def _fits(self, parents: Parents) -> bool:
        """Return whether each summary's stated duration is the span of its subtasks."""
        times = self._times(parents)
        return times is not None and all(
            math.isnan(stated := self._rows[row].mean)
            or are_alike(stated, times[row][1] - times[row][0])
            for row in set(parents.values())
        )

    def _from_flags(self) -> Parents:
        """Give each summary with links the rows below it, as far as its duration reaches."""
        if not (linked := self._flagged & self._linked):
            return {}
        pairs = {frozenset(link[:2]) for link in self._links}
        parents, summary = {}, None
        for row in self._kept:
            if row in self._flagged:
                summary = row if row in self._linked else None
            elif summary is not None and frozenset((row, summary)) not in pairs:
                parents[row] = summary
            else:
                summary = None
        times, ended = self._times(parents) or {}, set()
        for row, summary in list(parents.items()) if times else ():
            stated, span = self._rows[summary].mean, times[row][1] - times[summary][0]
            if summary in ended or (span > stated and not are_alike(stated, span)):
                ended.add(summary)
                del parents[row]
        is_stated = not any(math.isnan(self._rows[row].mean) for row in linked)
        if not (is_stated and linked == set(parents.values()) and self._fits(parents)):
            row = min(linked - set(parents.values()) or linked)
            raise self._columns.error(
                row,
                f'the summary "{self._label(row)}" has links, but nothing says which tasks are '
                'under it.\nAdd the column "Outline Level".',
            )
        self._notes.append(
            'With no "Outline Level", a summary holds the rows below it that fit in its duration.'
        )
        return parents

    def _under_row_zero(self, parents: Parents) -> Parents:
        """Put all rows under row 0, if that is MS Project's summary of the whole project."""
        columns, first = self._columns, self._rows[0]
        is_exported = columns.is_export or not is_number(columns.peek("duration")[0].split(" ")[-1])
        if first.id != "0" or not first.name or not is_exported or self._kept[:1] != [0]:
            return parents
        if 0 in self._linked or 0 in parents or 0 in parents.values() or len(self._kept) < 2:
            return parents
        whole = dict.fromkeys(self._kept[1:], 0) | parents
        if 0 not in self._flagged and (self._has_flags or "outline level" in columns):
            return parents
        label = f'Row 0, "{first.name[:40]}",'
        is_coded = "0" in (columns.peek("outline number")[0], columns.peek("wbs")[0])
        if not (is_coded or 0 in self._flagged or self._fits(whole)):
            self._notes.append(f"{label} is a task. Remove it if it is a summary.")
            return parents
        self._notes.append(f"{label} is taken as the summary of the project.")
        return whole

    def _label(self, row: int) -> str:
        return self._rows[row].name or self._rows[row].id


def _without(parents: Parents, refuted: Collection[int]) -> Parents:
    """Give the subtasks of each refuted summary to the one above it."""
    lifted: dict[int, int | None] = {}
    for row in refuted:
        chain: list[int] = []
        above: int | None = row
        while above is not None and above in refuted and above not in lifted:
            chain.append(above)
            above = parents.get(above)
        lifted |= dict.fromkeys(chain, None if above is None else lifted.get(above, above))
    moved = {row: lifted.get(parent, parent) for row, parent in parents.items()}
    return {row: parent for row, parent in moved.items() if parent is not None}
