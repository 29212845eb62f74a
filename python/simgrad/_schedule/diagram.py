"""A project as a network of events, by the precedence diagramming method.

With D a task's duration, S the latest time that the links to its start call for (0 at least), and
F the same for its finish,

    start = max(S, F - D)        finish = max(S + D, F).

A summary starts with its first subtask and finishes with its last, and a link to its start holds
for all of them. It has events of its own, so the network grows with the rows plus the links.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from simgrad import _core
from simgrad._backends.native.blocks import BlockSimulation
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import Parameter
from simgrad._schedule.project import PROJECT_START, Dependency, Project, Status, subtasks_of
from simgrad.events._network import CycleError, Spread, in_order, laws_of

_LATEST, _EARLIEST, _SUM = _core.Rule.latest, _core.Rule.earliest, _core.Rule.sum
_NO_PLACE = -1
# Paths that differ by less than this share of the makespan are equally long.
_TIE = 1e-10

Term = tuple[int, float, float]
"""A column, its weight and a lag. The columns are the durations, followed by the events."""


class CriticalPath(NamedTuple):
    """The times at mean durations, by place. A task on any longest path is `critical`."""

    makespan: float
    starts: list[float]
    finishes: list[float]
    critical: set[int]


class PrecedenceDiagram:
    def __init__(self, project: Project) -> None:
        self._project, self._count = project, len(project.tasks)
        self._entries = [*project.tasks, *project.summaries]
        self._events: dict[int, tuple[_core.Rule, int, list[Term]]] = {}
        self._zero = self._event(_SUM, _NO_PLACE)
        parents = {i: own.parent for i, own in enumerate(self._entries) if own.parent is not None}
        self._subtasks = subtasks_of(parents)
        self._states = self._states_by_place()

        # Links lead to these two events of each place. Once it has begun, the second is when the
        # rest of its work may go on.
        self._ready = [self._event(_LATEST, place) for place in range(len(self._entries))]
        self._resume = [
            self._event(_LATEST, place, (self._zero, 1, 0)) if state else self._ready[place]
            for place, state in enumerate(self._states)
        ]
        self._finish_links: dict[int, dict[bool, int]] = {}
        targets = [self._target_of(link) for link in project.links]
        ends = map(self._add_entry, range(len(self._entries)))
        self._starts, self._finishes = zip(*ends, strict=True)
        self._add_links(targets)
        last = [
            (self._finishes[place], 1.0, 0.0)
            for place, entry in enumerate(self._entries)
            if entry.parent is None and (place < self._count or place in self._subtasks)
        ]
        self._end = self._event(_LATEST, _NO_PLACE, *last)
        self._order = self._events_in_order()

    def critical_path(self) -> CriticalPath:
        times = [task.mean for task in self._project.tasks] + [0.0] * len(self._events)
        for column in self._order:
            rule, _, terms = self._events[column]
            values = [weight * times[other] + lag for other, weight, lag in terms]
            times[column] = (max if rule is _LATEST else sum if rule is _SUM else min)(values)
        tie, on_path, critical = _TIE * times[self._end], {self._end}, set()
        for column in filter(on_path.__contains__, reversed(self._order)):
            rule, place, terms = self._events[column]
            critical.add(place)
            on_path.update(
                other
                for other, weight, lag in terms
                if weight > 0 and (rule is _SUM or abs(times[other] + lag - times[column]) <= tie)
            )
        starts, finishes = ([times[c] for c in own] for own in (self._starts, self._finishes))
        return CriticalPath(times[self._end], starts, finishes, critical)

    def simulation(
        self, means: Parameter, spreads: Sequence[Spread], threads: int | None, *, critical: bool
    ) -> BlockSimulation:
        """Return a simulation of "makespan" and, if asked, of which tasks are "critical"."""
        columns = {own: new for new, own in enumerate([*range(self._count), *self._order])}
        events = [
            # At a tie the later event gets the derivative, as a milestone does after a task.
            (
                rule,
                place if place < self._count else _NO_PLACE,
                sorted(((columns[own], weight, lag) for own, weight, lag in terms), reverse=True),
            )
            for rule, place, terms in map(self._events.__getitem__, self._order)
        ]

        def build() -> _core.BlockModel:
            return _core.precedence_diagram(laws_of(spreads), events, critical)

        return BlockSimulation(build, [means], exact, threads)

    def _event(self, rule: _core.Rule, place: int, *terms: Term) -> int:
        column = self._count + len(self._events)
        self._events[column] = rule, place, list(terms)
        return column

    def _add(self, event: int, other: int, lag: float = 0.0) -> None:
        self._events[event][2].append((other, 1.0, lag))

    def _states_by_place(self) -> list[Status]:
        """Return the status of each place. That of a summary follows from its subtasks."""
        states = [entry.state for entry in self._entries]
        for place in filter(self._subtasks.__contains__, self._project.in_order(self._subtasks)):
            own = {states[member] for member in self._subtasks[place]}
            states[place] = own.pop() if len(own) == 1 else Status.STARTED
        return states

    def _is_overtaken(self, link: Dependency) -> bool:
        """Return whether the successor began out of sequence, so the link delays only the rest."""
        if link.before == PROJECT_START or not self._states[link.after]:
            return False
        reached = Status.FINISHED if link.kind[0] == "F" else Status.STARTED
        return self._states[link.before] < reached and min(link.lag, link.share) >= 0

    def _target_of(self, link: Dependency) -> int:
        is_overtaken = self._is_overtaken(link)
        if link.kind[1] == "S":
            return (self._resume if is_overtaken else self._ready)[link.after]
        events = self._finish_links.setdefault(link.after, {})
        if is_overtaken not in events:
            events[is_overtaken] = self._event(_LATEST, link.after)
        return events[is_overtaken]

    def _add_entry(self, place: int) -> tuple[int, int]:
        """Return the events of its start and its finish."""
        ready, parent = self._ready[place], self._entries[place].parent
        self._add(ready, self._zero if parent is None else self._ready[parent])
        if parent is not None and self._states[parent]:
            self._add(self._resume[place], self._resume[parent])
        held = [(event, 1.0, 0.0) for event in self._finish_links.get(place, {}).values()]
        if place < self._count:
            return self._add_task(place, held)
        if place not in self._subtasks:
            return ready, self._event(_LATEST, place, (ready, 1, 0), (self._resume[place], 1, 0))
        return self._event(_EARLIEST, place), self._event(_LATEST, place, *held)

    def _add_task(self, place: int, held: list[Term]) -> tuple[int, int]:
        task, now = self._entries[place], self._project.status_time
        now = self._project.data_date if now is None else now
        if task.actual_start is not None:
            return self._add_dated_task(place, task.actual_start, now, held)
        start = resume = self._ready[place]
        if task.delay:
            start = resume = self._event(_SUM, place, (start, 1, task.delay))
        if task.state:
            resume, worked = self._resume[place], self._event(_SUM, place, (start, 1, task.done))
            if now is not None:
                # What is done lies in the past, even if it was planned for later.
                start, worked = (
                    self._event(_EARLIEST, place, (own, 1, 0), (self._zero, 1, now))
                    for own in (start, worked)
                )
            self._add(resume, worked)
        if now is not None and task.state < Status.FINISHED:
            self._add(self._resume[place], self._zero, now - (0 if task.state else task.delay))
        finish = self._event(_SUM, place, (resume, 1, 0), (place, 1, 0))
        if held:
            finish = self._event(_LATEST, place, (finish, 1, 0), *held)
        if (latest := self._finish_links.get(place, {}).get(False)) is not None:
            in_time = self._event(_SUM, place, (latest, 1, -task.done), (place, -1, 0))
            start = self._event(_LATEST, place, (start, 1, 0), (in_time, 1, 0))
        return start, finish

    def _add_dated_task(
        self, place: int, began: float, now: float | None, held: list[Term]
    ) -> tuple[int, int]:
        """Add a task with an actual start. Its links hold only for the work that is left."""
        task = self._entries[place]
        start = self._event(_SUM, place, (self._zero, 1, began))
        if task.state == Status.FINISHED:
            return start, self._event(_SUM, place, (start, 1, task.done), (place, 1, 0))
        resume = self._resume[place]
        # The work that is done lies before today, however long it was planned to take.
        self._add(resume, start, task.done if self._project.status_time is None else 0.0)
        if now is not None:
            self._add(resume, self._zero, now)
        finish = self._event(_SUM, place, (resume, 1, 0), (place, 1, 0))
        return start, self._event(_LATEST, place, (finish, 1, 0), *held)

    def _add_links(self, targets: Sequence[int]) -> None:
        for summary, subtasks in self._subtasks.items():
            for place in subtasks:
                self._add(self._starts[summary], self._starts[place])
                self._add(self._finishes[summary], self._finishes[place])
        for place, task in enumerate(self._project.tasks):
            for other in task.before:
                is_overtaken = task.state and self._is_overtaken(Dependency(other, place))
                target = (self._resume if is_overtaken else self._ready)[place]
                self._add(target, self._finishes[other])
        for link, target in zip(self._project.links, targets, strict=True):
            ends = self._finishes if link.kind[0] == "F" else self._starts
            source = self._zero if link.before == PROJECT_START else ends[link.before]
            if link.share:
                source = self._event(_SUM, _NO_PLACE, (source, 1, 0), *self._share_of(link))
            self._add(target, source, link.lag)

    def _share_of(self, link: Dependency) -> Iterator[Term]:
        place, share = link.before, link.share
        if place < self._count:
            yield place, share, share * self._entries[place].done
        else:
            yield self._finishes[place], share, 0.0
            yield self._starts[place], -share, 0.0

    def _events_in_order(self) -> list[int]:
        before = {
            column: [term[0] for term in terms if term[0] >= self._count]
            for column, (_, _, terms) in self._events.items()
        }
        try:
            order = in_order(before)
        except CycleError as error:
            owners = (self._events[own][1] for own in error.nodes)
            places = [place for place, _ in itertools.groupby(p for p in owners if p != _NO_PLACE)]
            if len(places) == 1 or places[0] != places[-1]:
                places.append(places[0])
            raise self._project.cycle_error(places) from None
        return [*(own for own in order if own != self._end), self._end]
