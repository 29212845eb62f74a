"""The search for actuated signals, all on the exact engine.

The queue model knows no detectors. So a sweep first tries a few settings at all signals at once,
and each signal keeps what was best near it. Adam then follows differences of pairs of runs, as the
polish does.
"""

import time
from collections.abc import Callable, Sequence

import numpy as np

from simgrad import _core
from simgrad._base.arrays import Floats
from simgrad._optim.adam import Adam
from simgrad._optim.budget import Budget
from simgrad.traffic._city.city import City
from simgrad.traffic._search.guard import Guard, Pressure
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.ranges import Ranges
from simgrad.traffic._search.search import Trial
from simgrad.traffic._search.space import learning_rate

# Of gaps, least times and most times: factors for the sweep, and on the scale of their logarithms
# a pair's moves and Adam's first step.
_SWEEP = ((0.6, 1, 1), (0.6, 1, 0.6), (0.7, 1, 0.35), (0.8, 1, 1), (1.3, 1, 1), (0.6, 3, 1))
_MOVES = np.array([0.15, 0.2, 0.2])
_STEPS = np.array([0.06, 0.1, 0.08])
_BETAS = (0.8, 0.99)
# Shares of the budget.
_SWEEPING, _SCORING = 0.08, 0.06
_AVERAGED_FROM = 0.7
_MAX_SEEDS = 16


class Tuning:
    def __init__(
        self,
        city: City,
        ranges: Ranges,
        guard: Guard,
        budget: Budget,
        seed: int,
        threads: int,
        progress: Callable[[str, float], None],
    ) -> None:
        self.history: list[Trial] = []
        self._city, self._ranges, self._guard = city, ranges, guard
        self._budget, self._progress = budget, progress
        self._width = max(threads // 2 * 2, 2) if budget.is_timed else 2
        self._rng = np.random.default_rng([seed, 2])
        self._seeds = self._rng.integers(2**62, size=_MAX_SEEDS).tolist()
        self._whole = ranges.vector(ranges.start)
        self._core = city.blueprint_for(("controller",)).core
        self._engine = city.simulation(threads=threads, blocks=["controller"])
        self._scored: list[tuple[float, Floats]] = []
        self._under_way: Floats | None = None
        self._vehicles = 0.0

    def best(self, count: int) -> list[Floats]:
        """After an interruption, the one that was under way comes first."""
        ranked = [x for _, x in sorted(self._scored, key=lambda pair: pair[0])]
        return ([] if self._under_way is None else [self._under_way]) + ranked[:count]

    def run(self) -> None:
        ranges, budget, started = self._ranges, self._budget, time.perf_counter()
        (waiting,) = self._score([ranges.start], self._width, "start")
        pair_seconds = time.perf_counter() - started
        volumes = _core.ChosenRoutes(self._core, self._whole, self._seeds[0]).volumes
        rate = self._vehicles / self._city.busy_seconds
        influence = Layout(self._city, volumes, ranges.signals).credit(waiting * rate)

        def seeds(share: float, plans: int) -> int:
            runs = budget.affords(share, pair_seconds) * self._width
            return int(np.clip(runs // plans // 2 * 2, 2, _MAX_SEEDS))

        self._progress("Trying gaps and greens", budget.used)
        tried = [
            ranges.projected(ranges.start * np.array(own)[ranges.kinds])
            for own in ((1, 1, 1), *_SWEEP)
        ]
        delays = self._score(tried, seeds(_SWEEPING, len(tried)), "sweep")
        choices = np.einsum("pe,se->ps", delays, influence).argmin(axis=0)
        mixed = np.array(tried)[choices[ranges.owners], np.arange(len(ranges.owners))]
        self._score([mixed], seeds(_SWEEPING, len(tried)), "sweep")
        first = self.best(1)[0]
        found = self._descend(first, influence)
        self._scored.clear()
        self._score([*found, first], seeds(_SCORING, 3), "polish")
        self._under_way = None

    def _descend(self, x: Floats, influence: Floats) -> list[Floats]:
        """The mean of the last points, and the last."""
        ranges, budget, pressure = self._ranges, self._budget, Pressure(self._guard)
        adam, begin, late = Adam(_STEPS[ranges.kinds], betas=_BETAS), budget.used, []
        end = 1 - _SCORING * budget.is_timed
        while (used := budget.used) < end:
            self._under_way, share = x, (used - begin) / (end - begin)
            self._progress("Tuning actuated signals", used)
            moves = _MOVES[ranges.kinds] * self._rng.choice([-1, 1], (self._width // 2, len(x)))
            trials = np.array(
                [ranges.projected(x * np.exp(sign * own)) for own in moves for sign in (1, -1)]
            )
            seeds = np.repeat(self._rng.integers(2**62, size=len(moves)), 2).tolist()
            delays = self._engine.run([ranges.vector(own) for own in trials], seeds)["edge_delay_s"]
            delays = delays * pressure.weights(delays.mean(axis=0))
            changes = np.einsum("pe,se->ps", delays[::2] - delays[1::2], influence)
            slopes = (changes[:, ranges.owners] * np.log(trials[::2] / trials[1::2] + 1e-300)).sum(
                axis=0
            )
            x = ranges.projected(x * np.exp(learning_rate(share) * adam.step(slopes)))
            if share >= _AVERAGED_FROM:
                late.append(x)
            budget.iterations += 1
        return [ranges.projected(np.mean(late or [x], axis=0)), x]

    def _score(self, points: Sequence[Floats], seeds: int, stage: str) -> Floats:
        """Gives each one's mean delay on each edge."""
        used = (self._seeds * seeds)[:seeds]
        rows = np.repeat([self._ranges.vector(x) for x in points], seeds, axis=0)
        found = self._engine.run(rows, used * len(points))
        self._vehicles = float(found["vehicles"].mean())
        means = found["edge_delay_s"].reshape(len(points), seeds, -1).mean(axis=1)
        for x, delays in zip(points, means, strict=True):
            self._scored.append((float(delays.sum()) + self._guard.penalty(delays), x))
            self.history.append(
                Trial(self._budget.seconds, self._budget.iterations, stage, float(delays.sum()))
            )
        return np.asarray(means)
