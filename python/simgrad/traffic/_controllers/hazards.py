"""What is unsafe in a program as it is given."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from simgrad.traffic._controllers.sequence import PhaseSequence


@dataclass(frozen=True)
class Hazards:
    """Each mapping is by phase."""

    conflicts: dict[int, list[tuple[int, int]]]
    """Pairs of links that conflict, and both have priority green."""
    missing_yellows: dict[int, list[int]]
    """Links for vehicles that go from green straight to red as the phase ends."""

    def descriptions(self, only: int | None = None) -> list[str]:
        """Describe the hazards of all phases, or of `only` that one."""
        found = [
            f"phase {phase} gives priority green to links that conflict "
            f"({', '.join(f'{a} and {b}' for a, b in pairs)})"
            for phase, pairs in self.conflicts.items()
            if only in (None, phase)
        ]
        return found + [
            f"after phase {phase}, green turns red with no yellow "
            f"(link{'s' * (len(links) > 1)} {', '.join(map(str, links))})"
            for phase, links in self.missing_yellows.items()
            if only in (None, phase)
        ]


def hazards_of(
    sequence: PhaseSequence, foes: Mapping[int, Collection[int]], driven: Collection[int]
) -> Hazards:
    """`driven` are the links for vehicles."""
    conflicts, missing_yellows = {}, {}
    for index in sorted(sequence.in_use):
        state = sequence.phases[index].state
        priority = [link for link, letter in enumerate(state) if letter == "G"]
        if pairs := [(a, b) for a in priority for b in priority if a < b and b in foes.get(a, ())]:
            conflicts[index] = pairs
        later = [sequence.phases[i].state for i in sequence.following(index)]
        green = (link for link in sorted(driven) if state[link] in "Gg")
        if cut := [link for link in green if any(own[link] in "ru" for own in later)]:
            missing_yellows[index] = cut
    return Hazards(conflicts, missing_yellows)
