"""Which tasks are inactive, begun or finished, and how much of each is left."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.numbers import numbers_of
from simgrad._schedule.columns import TaskColumns
from simgrad._schedule.dates import is_marked_actual
from simgrad._schedule.project import Dependency, Status, listed, subtasks_of
from simgrad._schedule.units import Units

_INACTIVE = {"inactive", "cancelled", "canceled", "deleted", "dropped"}
_STATES = {
    word: state
    for state, words in (
        (Status.NOT_STARTED, "notstarted tknotstart futuretask planned todo pending no false"),
        (Status.STARTED, "inprogress started tkactive ongoing underway"),
        (Status.FINISHED, "complete completed done finished closed tkcomplete yes true x"),
    )
    for word in words.split()
}
_NO_STATE = {"", "active", "onschedule", "late", "open"}
_UNKNOWN = -1


def inactive_rows(columns: TaskColumns) -> set[int]:
    facts = zip(*map(columns.flags, ("active", "inactive")), columns.words("status"), strict=True)
    return {
        row
        for row, (is_active, is_inactive, status) in enumerate(facts)
        if is_active is False or is_inactive or status in _INACTIVE
    }


def under(rows: Collection[int], parents: Mapping[int, int]) -> set[int]:
    """Return these rows and all their subtasks, at any depth."""
    subtasks = subtasks_of(parents)
    found, waiting = set(rows), list(rows)
    while waiting:
        found.update(below := subtasks.pop(waiting.pop(), []))
        waiting += below
    return found


def with_inactive_outline(
    inactive: Collection[int], parents: Mapping[int, int], left_out: Collection[int]
) -> set[int]:
    """Add the subtasks of an inactive summary, and each summary that has no active task."""
    found = under(inactive, parents)
    active = Counter(p for row, p in parents.items() if row not in found and row not in left_out)
    waiting = [row for row in set(parents.values()) - found if not active[row]]
    while waiting:
        found.add(row := waiting.pop())
        if row in parents:
            active[parents[row]] -= 1
            waiting += [parents[row]] * (not active[parents[row]])
    return found.difference(left_out)


def progress_of(
    columns: TaskColumns, planned: Floats, units: Units, skipped: Collection[int]
) -> tuple[list[Status], Floats, Floats]:
    """Return each row's status, the time that it has taken, and the time that is left.

    A remaining duration counts first, then an actual one, and then the percentage done.
    """
    stated, shares = _stated_states(columns), _shares_done(columns)
    left, done, whole = (
        units.durations(columns.times(role, skipped))
        for role in ("remaining", "actual", "at completion")
    )
    whole = first_known(whole, done + left, planned)
    is_finished = (stated == Status.FINISHED) | (shares >= 1)
    is_waiting = (stated == Status.NOT_STARTED) & ~(shares > 0) | (shares == 0) & (stated < 0)
    is_unmeasured = (stated == Status.STARTED) & np.isnan(first_known(left, done, shares))
    left = first_known(left, np.maximum(whole - done, 0), whole * (1 - shares), whole)
    left = np.where(is_finished, 0.0, left)
    done = first_known(done, np.where(is_waiting, 0.0, np.maximum(whole - left, 0)), 0 * left)
    is_begun = (done > 0) | (stated == Status.STARTED) | (shares > 0)
    is_finished |= (done > 0) & (left == 0)
    if unmeasured := [row for row in np.flatnonzero(is_unmeasured) if row not in skipped]:
        columns.notes.append(
            'With no "Remaining Duration" or "% Complete", all the work of a task in progress '
            f"counts as left, as in line {columns.table.rows[unmeasured[0]][0]}."
        )
    return list(map(Status, np.where(is_finished, 2, is_begun).tolist())), done, left


def passed_milestones(
    states: Sequence[Status], links: Sequence[Dependency], timeless: Collection[int]
) -> Iterator[int]:
    """Yield each row that takes no time and whose successor has begun. Few files mark those."""
    before: dict[int, list[int]] = {}
    for link in links:
        if link.before in timeless and link.kind[1] == "S" and min(link.lag, link.share) >= 0:
            before.setdefault(link.after, []).append(link.before)
    begun = [row for row in before if states[row]]
    while begun:
        for row in before.pop(begun.pop(), ()):
            yield row
            begun.append(row)


def first_known(*choices: Floats) -> Floats:
    """Return for each row the first that is not NaN."""
    found = choices[0]
    for choice in choices[1:]:
        found = np.where(np.isnan(found), choice, found)
    return found


def _has_percentages(columns: TaskColumns) -> bool:
    """Return whether a column such as "Completed" holds numbers, and not words or dates."""
    return any(re.fullmatch(r"[\d.,]+ ?%?", text) for text in set(columns.peek("percent")))


def _stated_states(columns: TaskColumns) -> Floats:
    states = np.full(len(columns), float(_UNKNOWN))
    has_words = not _has_percentages(columns)
    for role in filter(columns.__contains__, ("status", *["percent"] * has_words)):
        words = columns.words(role)
        states = np.maximum(states, [_STATES.get(word, _UNKNOWN) for word in words])
        if unknown := set(words) - _STATES.keys() - _NO_STATE - _INACTIVE:
            pairs = zip(columns.texts(role), words, strict=True)
            texts = listed(dict.fromkeys(text for text, word in pairs if word in unknown))
            columns.notes.append(f'In "{columns.header(role)}", nothing is made of {texts}.')
    for end, state in (("start", Status.STARTED), ("finish", Status.FINISHED)):
        if f"actual {end}" in columns:
            states[[word != "" for word in columns.words(f"actual {end}")]] = state
        # Primavera writes an actual date as "05-Jan-26 A".
        if end in columns:
            is_actual = list(map(is_marked_actual, columns.peek(end)))
            states[is_actual] = np.maximum(states[is_actual], state)
    return states


def _shares_done(columns: TaskColumns) -> Floats:
    """Return the share done. A workbook holds 50% as 0.5, so bare numbers up to 1 are shares."""
    if not _has_percentages(columns):
        return np.full(len(columns), np.nan)
    cells = columns.cells("percent")
    values = numbers_of(columns.alone("percent", cells), 0, columns.decimal)
    is_signed = np.array([isinstance(cell, str) and cell.endswith("%") for cell in cells])
    header, bare = columns.header("percent"), np.nan_to_num(values[~is_signed])
    are_shares = 0 < bare.max(initial=0) <= 1
    if are_shares and (bare == 1).any():
        columns.notes.append(f'No number in "{header}" is over 1, so 1 is taken as 100%.')
    shares = values / np.where(is_signed | (not are_shares), 100, 1)
    for row in np.flatnonzero((shares < 0) | (shares > 1))[:1]:
        raise columns.cell_error(row, "percent", "must be from 0 to 100")
    return np.asarray(shares)
