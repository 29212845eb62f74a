"""The plans that a search has scored on the exact engine, and which of them leads."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from simgrad._protocol.simulation import Outputs
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._search.penalty import Penalty
from simgrad.traffic._search.space import FixedTimes, TimingSpace

_FIRST_SEEDS = 2
_LEADING_SEEDS, _PLANS_FOR_MORE_SEEDS, _MAX_SEEDS = 4, 40, 12
# A challenger gets more seeds until it is behind by this share of the delay, summed over its seeds.
_LEVEL = 0.02
# The leader looks better than it is by about this share, as it was picked on the same seeds.
_LUCK = 0.01


@dataclass(eq=False)
class Candidate:
    timing: FixedTimes
    runs: Outputs = field(default_factory=dict)
    """A row for each of the common seeds that it has had."""
    penalty: float = 0.0

    @property
    def delays(self) -> list[float]:
        return list(self.runs.get("mean_delay_s", ()))

    @property
    def delay(self) -> float:
        return statistics.fmean(self.delays)

    def behind(self, other: "Candidate") -> float:
        """Return the difference of the scores, on the seeds that both have had."""
        pairs = zip(self.delays, other.delays, strict=False)
        return statistics.fmean(a - b for a, b in pairs) + self.penalty - other.penalty

    def may_beat(self, leader: "Candidate") -> bool:
        """Return whether it is close, or the leader has jammed on seeds that it has not had."""
        level, count = _LEVEL * leader.delay, len(self.delays)
        jams = leader.delay - statistics.fmean(leader.delays[:count]) - level
        return self.behind(leader) - max(jams, 0.0) < level / count


class Pool:
    """Two seeds often miss that a plan jams on others, so the lead takes more.

    A plan always has whole rounds of seeds, so that every demand counts in each comparison.
    """

    def __init__(
        self, engine: SearchEngine, space: TimingSpace, penalty: Penalty, rng: np.random.Generator
    ) -> None:
        self._engine, self._space, self._penalty = engine, space, penalty
        self._rota = engine.city.rota
        self.seeds = self._rota.drawn(rng, self._rota.about(_MAX_SEEDS))
        self.first_seeds = self._rota.about(_FIRST_SEEDS)
        self.leader = Candidate(space.today)
        self._candidates = {space.vector(space.today).tobytes(): self.leader}
        self._start, self._aside = dict(self._candidates), dict[bytes, Candidate]()
        self._leaders: list[Candidate] = []

    @property
    def leading_seeds(self) -> int:
        """The more plans are tried, the luckier the best is, and the more seeds it needs."""
        more = _FIRST_SEEDS * (len(self._candidates) // _PLANS_FOR_MORE_SEEDS)
        return self._rota.about(min(_LEADING_SEEDS + more, _MAX_SEEDS))

    def ranked(self) -> list[Candidate]:
        others = (c for c in self._candidates.values() if c.delays and c is not self.leader)
        first = [self.leader] if self.leader.delays else []
        return first + sorted(others, key=lambda own: own.behind(self.leader))

    def set_aside(self) -> None:
        """Go on as if only the start were known, until `recall`."""
        self._aside |= self._candidates
        self._leaders.append(self.leader)
        self._candidates, (self.leader,) = dict(self._start), self._start.values()

    def recall(self) -> None:
        self._candidates = self._aside | self._candidates
        for own in self._leaders:
            self.leader = own if own.behind(self.leader) < 0 else self.leader
        self._aside, self._leaders = {}, []

    def admit(self, timings: Sequence[FixedTimes], seeds: int = 0) -> list[Candidate]:
        """Score the timings. One that is known already keeps its scores."""
        known, vector = self._candidates, self._space.vector
        found = [known.setdefault(vector(own).tobytes(), Candidate(own)) for own in timings]
        self.score(found, seeds or self.first_seeds)
        return found

    def race(self, width: int, deadline: float) -> None:
        """Give close challengers the leader's seeds, and then the leader all that it needs.

        A timed search stops racing at the share `deadline` of its budget.
        """
        journal, budget = self._engine.loop.journal, self._engine.loop.budget
        seeds = self.leading_seeds
        while True:
            leader, *others = self.ranked()
            count = len(leader.delays)
            if ahead := [c for c in others if len(c.delays) >= count and c.behind(leader) < -1e-9]:
                self.leader = ahead[0]
                continue
            due = [own for own in others if len(own.delays) < count and own.may_beat(leader)]
            due = due[: max(width // self.first_seeds, 1)] or [leader] * (count < seeds)
            if not due or journal.settled(budget.is_timed and budget.used > deadline):
                return
            more = self._rota.about(max(_FIRST_SEEDS, width // len(due)))
            self.score(due, min(len(due[0].delays) + more, max(count, seeds)))

    def prefer(self, own: Candidate) -> None:
        """Let it lead, unless it is behind by more than the leader's luck."""
        if own.behind(self.leader) < _LUCK * self.leader.delay:
            self.leader = own

    def score(self, candidates: Sequence[Candidate], seeds: int) -> float:
        """Bring each candidate up to this many of the common seeds, and return the time taken."""
        due = {own: self.seeds[len(own.delays) : seeds] for own in candidates}
        rows = [self._space.vector(own.timing) for own, more in due.items() for _ in more]
        if not rows:
            return 0.0
        found = dict(self._engine.scores(rows, [seed for more in due.values() for seed in more]))
        seconds, first = float(found.pop("seconds")), 0
        found.pop("clock", None)  # A checkpoint adds it.
        for own, more in due.items():
            for name, values in found.items():
                earlier = own.runs.get(name, values[:0])
                own.runs[name] = np.concatenate([earlier, values[first : first + len(more)]])
            own.penalty = self._penalty.of_runs(own.runs)
            first += len(more)
        return seconds
