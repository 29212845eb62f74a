"""A project's tasks and links, whichever file they came from."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from simgrad._base.errors import InputError
from simgrad.events._network import MAX_ACTIVITIES, CycleError, in_order

PROJECT_START = -1
"""A link that stands for a date comes from this place."""

_MAX_LISTED = 5


class Status(IntEnum):
    NOT_STARTED = 0
    STARTED = 1
    FINISHED = 2


class Dependency(NamedTuple):
    """A link of kind FS, SS, FF or SF, delayed by `lag` plus `share` of `before`'s duration."""

    before: int
    after: int
    kind: str = "FS"
    lag: float = 0.0
    share: float = 0.0


class Task(NamedTuple):
    """A task or a summary. A place is an index into a project's tasks and then its summaries.

    `done` is the time already spent, and `mean`, `three_points` and `least` describe the work left.
    `before` holds the places of its finish-to-start predecessors with no lag, and `parent` that of
    its summary. `cost` is per unit of time saved. It starts `delay` after its links allow, or else
    at `actual_start`.
    """

    id: str
    line: int
    mean: float
    before: tuple[int, ...] = ()
    name: str = ""
    three_points: tuple[float, float, float] | None = None
    cost: float | None = None
    least: float | None = None
    state: Status = Status.NOT_STARTED
    done: float = 0.0
    delay: float = 0.0
    parent: int | None = None
    actual_start: float | None = None


@dataclass(frozen=True)
class Project:
    """The tasks of a project, the summaries that group them, and the links between them.

    A summary takes no time of its own: its `mean` is only what the file states, or NaN. One with
    no subtasks passes its links on. `links` are those that `Task.before` cannot hold. No work that
    is left is done before `status_time`, or else before the `data_date` that the file implies.
    """

    source: str
    tasks: Sequence[Task]
    notes: Sequence[str] = ()
    summaries: Sequence[Task] = ()
    links: Sequence[Dependency] = ()
    unit: str = ""
    status_time: float | None = None
    data_date: float | None = None

    def __post_init__(self) -> None:
        check_count(self.source, len(self.tasks))

    @property
    def before(self) -> dict[int, Sequence[int]]:
        return {number: task.before for number, task in enumerate(self.tasks)}

    @property
    def is_finish_to_start(self) -> bool:
        """Return whether `before` and the durations alone determine all times."""
        is_planned = not any(task.state or task.delay for task in self.tasks)
        return is_planned and not self.links and self.status_time is None

    def in_order(self, before: Mapping[int, Sequence[int]]) -> list[int]:
        """Sort places so that each follows those `before` it. A cycle is an error that names it."""
        try:
            return in_order(before)
        except CycleError as error:
            raise self.cycle_error(error.nodes) from None

    def cycle_error(self, places: Sequence[int]) -> InputError:
        """Return the error for a cycle of `places`, whose last is the first again."""
        entries = [*self.tasks, *self.summaries]
        chain = " -> ".join(f'"{entries[place].id}"' for place in places)
        parents = {entry.parent for entry in entries}
        summary = next((entries[place].id for place in places if place in parents), None)
        hint = f' The links of the summary "{summary}" hold for its subtasks.' if summary else ""
        return InputError(
            f"{self.source}, line {entries[places[0]].line}: these tasks form a cycle: "
            f"{chain[:600]}.\nRemove one of those predecessors.{hint}"
        )


def project_of(
    source: str,
    rows: Sequence[Task],
    parents: Mapping[int, int],
    links: Iterable[Dependency],
    summaries: Collection[int],
    left_out: Collection[int],
) -> Project:
    """Build a project from a table's rows. `parents` and `links` refer to rows, not to places."""
    tasks = [row for row in range(len(rows)) if row not in summaries and row not in left_out]
    places = {row: place for place, row in enumerate([*tasks, *sorted(summaries)])}
    before: list[list[int]] = [[] for _ in places]
    others = []
    for link in dict.fromkeys(links):
        tail = PROJECT_START if link.before == PROJECT_START else places.get(link.before)
        if tail is None or (head := places.get(link.after)) is None:
            continue
        if link[2:] == ("FS", 0, 0) and 0 <= tail < len(tasks) and head < len(tasks):
            before[head].append(tail)
        else:
            others.append(link._replace(before=tail, after=head))
    entries = [
        rows[row]._replace(
            before=tuple(before[place]), parent=places[parents[row]] if row in parents else None
        )
        for row, place in places.items()
    ]
    return Project(source, entries[: len(tasks)], (), entries[len(tasks) :], others)


def subtasks_of(parents: Mapping[int, int]) -> dict[int, list[int]]:
    subtasks: dict[int, list[int]] = {}
    for row, parent in parents.items():
        subtasks.setdefault(parent, []).append(row)
    return subtasks


def check_count(source: str, tasks: int) -> None:
    if not 1 <= tasks <= MAX_ACTIVITIES:
        raise InputError(
            f"{source}: there are {tasks:,} tasks, and a project needs 1 to {MAX_ACTIVITIES:,}."
        )


def listed(labels: Iterable[str], limit: int = _MAX_LISTED) -> str:
    """Name the first few, for a note."""
    names = [f'"{label[:40]}"' for label in labels]
    return ", ".join(names[:limit]) + f" and {len(names) - limit:,} more" * (len(names) > limit)
