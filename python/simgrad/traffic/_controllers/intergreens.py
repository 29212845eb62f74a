"""Finds the phases that make up a link's intergreen: from the end of its green to the start of the
next green that conflicts with it."""

from collections.abc import Callable, Collection, Iterator, Mapping

from simgrad.traffic._controllers.sequence import PhaseSequence

_RANKS = {"g": 1, "G": 2}

_Links = frozenset[int]
_NO_LINKS: _Links = frozenset()


def intergreen_phases(
    sequence: PhaseSequence, foes: Mapping[int, Collection[int]], walks: Collection[int]
) -> set[int]:
    """Return the phases that lie in some link's intergreen, and are no whole stage there.

    A whole stage follows the end of a green for vehicles, and gives some link green, or priority,
    that both starts and ends within the intergreen. `walks` are the links for pedestrians.
    """
    cycle, found = _Cycle(sequence, walks), set[int]()
    for (before, after), ending in cycle.falls.items():
        for link in ending:
            rivals = frozenset(foes.get(link) or cycle.never_green_with(link))
            # A green that only yields must not hide a later one that has priority.
            for starts in (cycle.starts, cycle.gains_priority):
                found.update(_Intergreen(cycle, link, rivals, starts).phases(before, after))
    return found


def starts_a_green(sequence: PhaseSequence) -> list[bool]:
    """Return whether some link gains green or priority in each phase, however it is reached."""
    rises = _Cycle(sequence, ()).rises
    lacking = {after for (_, after), links in rises.items() if not links}
    return [index not in lacking for index in range(len(sequence.phases))]


class _Cycle:
    """What changes at each step from one phase to another."""

    def __init__(self, sequence: PhaseSequence, walks: Collection[int]) -> None:
        self.walks = frozenset(walks)
        self.onward = {i: set(sequence.following(i)) - {i} for i in sequence.in_use}
        self._ranks = {i: [_RANKS.get(c, 0) for c in sequence.phases[i].state] for i in self.onward}
        self.falls = self._links_where(lambda then, now: now < then)
        self.rises = self._links_where(lambda then, now: now > then)
        self.starts = self._links_where(lambda then, now: now > then == 0)
        self.gains_priority = self._links_where(lambda then, now: then < now == _RANKS["G"])

    def _links_where(self, changes: Callable[[int, int], bool]) -> dict[tuple[int, int], _Links]:
        return {
            (i, j): frozenset(
                link
                for link, ranks in enumerate(zip(self._ranks[i], self._ranks[j], strict=True))
                if changes(*ranks)
            )
            for i, later in self.onward.items()
            for j in later
        }

    def never_green_with(self, link: int) -> list[int]:
        """These stand in for the foes of a link to which the network gives none."""
        rows = [ranks for ranks in self._ranks.values() if ranks[link]]
        return [other for other in range(len(rows[0])) if not any(row[other] for row in rows)]


class _Intergreen:
    """The ways from the end of one link's green to a step at which one of its rivals `starts`."""

    def __init__(
        self, cycle: _Cycle, link: int, rivals: _Links, starts: Mapping[tuple[int, int], _Links]
    ) -> None:
        self._cycle, self._link, self._rivals, self._starts = cycle, link, rivals, starts

    def phases(self, before: int, after: int) -> Iterator[int]:
        cycle, seen = self._cycle, set()
        waiting = [((before, after), _NO_LINKS, False)]
        while waiting:
            step, begun, is_new_stage = waiting.pop()
            if self._starts[step] & self._rivals or self._link in cycle.rises[step]:
                continue
            phase, begun = step[1], begun - cycle.falls[step] | cycle.rises[step]
            is_new_stage = is_new_stage or not cycle.falls[step] <= cycle.walks
            if (phase, begun, is_new_stage) not in seen:
                seen.add((phase, begun, is_new_stage))
                waiting += [((phase, i), begun, is_new_stage) for i in cycle.onward[phase]]
                if self._meets_a_rival(phase, begun if is_new_stage else _NO_LINKS):
                    yield phase

    def _meets_a_rival(self, start: int, begun: _Links) -> bool:
        """Whether a rival can start before the green of any of the `begun` links has ended."""
        cycle, seen, waiting = self._cycle, {start}, [start]
        while waiting:
            phase = waiting.pop()
            for later in cycle.onward[phase]:
                if begun & cycle.falls[phase, later]:
                    continue
                if self._starts[phase, later] & self._rivals:
                    return True
                if later not in seen and self._link not in cycle.rises[phase, later]:
                    seen.add(later)
                    waiting.append(later)
        return False
