"""The search for coordinated dual-ring signals: the flow-profile model proposes plans, and the
exact engine corrects the model.

Each plan that the engine runs shows the delay of every movement, to which the model is then fitted,
as in Osorio and Bierlaire, "A Simulation-Based Optimization Framework for Urban Transportation
Problems". So one run of a large network tells of all its signals, and a few runs are enough.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad._optim.checkpoint import Memory
from simgrad.traffic._city.approaches import survey
from simgrad.traffic._controllers.limits import Limits
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._search.ring_fit import Observed, RingFit
from simgrad.traffic._search.ring_model import RingModel
from simgrad.traffic._search.ring_plans import RingPlanner, loss_of
from simgrad.traffic._search.ring_signals import RingSignals
from simgrad.traffic._search.ring_slopes import Slopes, pair_around
from simgrad.traffic._search.ring_space import CYCLE

# The shares of the budget for the runs of one plan, for those of today's, and for the scan's.
_SHARE_OF_A_PLAN, _SHARE_OF_TODAY, _SHARE_OF_THE_SCAN = 0.013, 0.06, 0.06
_MAX_SEEDS, _MAX_GROUPS, _MAX_ROUNDS, _MIN_DRAWN_CYCLES = 8, 4, 10, 3
# In the first rounds the cycles are chosen afresh, and the offsets may jump.
_BOLD_ROUNDS = 2
_MIN_PAIRS, _PAIRS = 4, 10
_FITTED_PLANS = 5
# Each second past a bound counts, in a plan's rank, as one for this many vehicles a second.
_RANKING_PRICE = 0.3
# This share of the luck that today's plan had on some seeds is taken off another's delays on them.
_SHARED_LUCK = 0.6
_MEANS = ("delays", "demand", "greens")


@dataclass(frozen=True, eq=False)
class _Measured:
    observed: Observed
    delay: float
    score: float
    """The mean delay, with the constraint penalty."""
    is_of_scan: bool


class RingSearch:
    """The rounds take turns with several groups of seeds, so that no plan is fitted to one."""

    def __init__(
        self, engine: SearchEngine, signals: RingSignals, limits: Limits, seed: int
    ) -> None:
        self._engine, self._loop, self._signals = engine, engine.loop, signals
        self._limits, self._seed = limits, seed
        rng, rota = np.random.default_rng([seed, 4]), engine.city.rota
        self._seeds = np.array(
            [rota.drawn(rng, rota.about(_MAX_SEEDS)) for _ in range(_MAX_GROUPS)]
        )
        self._measured: list[_Measured] = []
        self._unscored: list[Floats] = []

    def best(self, count: int) -> list[Plan]:
        """Return the best plans. After an interruption, one that was under way follows the best."""
        ranked = [own.observed.x for own in sorted(self._measured, key=attrgetter("score"))]
        distinct = {x.tobytes(): x for x in ranked[:1] + self._unscored[:1] + ranked}
        return [self._signals.plan(x) for x in [*distinct.values()][:count]]

    def run(self) -> None:
        self._measure_today()
        budget = self._loop.budget
        for finished in range(_MAX_ROUNDS):
            if not self._fit.movements.links or (finished and not self._affords(1 - budget.used)):
                return
            if finished < _BOLD_ROUNDS:
                found = self._loop.journal.once(partial(self._proposed, finished))
                self._unscored = list(found["plans"])
            else:
                self._unscored = [self._adjusted(finished)]
            while self._unscored:
                self._measure(self._unscored[0], finished % len(self._todays))
                del self._unscored[0]
            if not finished and "scan" in found:
                count = max(self._affords(_SHARE_OF_THE_SCAN), _MIN_DRAWN_CYCLES)
                for x, cycle in [*zip(found["scan"], found["cycles"], strict=True)][:count]:
                    self._measure(x, 0, float(cycle))

    def _measure_today(self) -> None:
        """Settle how many seeds a plan gets, and set the bounds by today's delays on all."""
        city, signals, self._width = self._engine.city, self._signals, self._engine.width()
        self._seconds = float(self._engine.scores(city.timing({}), [0])["seconds"])
        batches = self._affords(_SHARE_OF_A_PLAN) if self._loop.budget.is_timed else 1
        self._seeds = self._seeds[:, : city.rota.about(self._width * max(batches, 1))]
        self._todays = [self._runs(signals.today, self._seeds[0])]
        groups = min(self._affords(_SHARE_OF_TODAY), _MAX_GROUPS)
        self._todays += [self._runs(signals.today, seeds) for seeds in self._seeds[1:groups]]
        self._mean = {k: np.mean([own[k] for own in self._todays], axis=0) for k in self._todays[0]}
        self._today = _observed(signals.today, self._seeds[: len(self._todays)].size, self._mean)
        limit = self._limits.max_worsening
        self._fit = RingFit(city, signals.space, signals.signals, self._today, limit, self._tick)
        self._engine.note("start", float(self._mean["delay"]))

    def _tick(self) -> None:
        self._loop.progress("Fitting cycles, splits and offsets", self._loop.budget.used)

    def _affords(self, share: float) -> int:
        """Return how many plans can be measured in that share of the budget."""
        return int(self._loop.journal.settled(self._loop.budget.affords(share, self._seconds)))

    def _corrected(self, last: Sequence[Observed]) -> RingModel:
        descents = [own.observed for own in self._measured if not own.is_of_scan]
        others = [own for own in descents if all(own is not other for other in last)]
        return self._fit.corrected([self._today, *others[-_FITTED_PLANS:], *last])

    def _proposed(self, finished: int) -> Memory:
        """Descend from the best plans so far, and from cycles that are chosen afresh."""
        cycles, space = self._limits.cycles, self._signals.space
        # The plans of the scan have had no time to come within their bounds.
        best = [min(self._measured, key=attrgetter(key)) for key in ("delay", "score") if finished]
        bases = [own.observed for own in dict.fromkeys(best)]
        rng = np.random.default_rng([self._seed, 5, finished])
        planner, found = RingPlanner(self._corrected(bases), rng), {}
        starts = [space.rounded(x) for x in [own.x for own in bases] or [self._signals.start]]
        if cycles != "keep":
            scan, plans = planner.scan(starts[0], cycles == "shared")
            if cycles == "shared" and np.ptp(starts[0][space.is_tuned, CYCLE]):
                starts = []
            starts = [planner.chosen(scan, plans, cycles), *starts]
            if cycles != "own":
                order = np.argsort([loss_of(own) for own in plans])
                found = {
                    "scan": np.array([plans[i].x for i in order]),
                    "cycles": scan.cycles[order],
                }
        orders = self._signals.orders() if self._limits.reorder else None
        return found | {"plans": np.array([planner.improved(own, orders) for own in starts])}

    def _adjusted(self, finished: int) -> Floats:
        """Go on from the last plan, with the model's slopes measured there if there is time."""
        latest = self._measured[-1:] if finished > _BOLD_ROUNDS else self._measured
        centre = min(latest, key=attrgetter("score")).observed
        model, rng = self._corrected([centre]), np.random.default_rng([self._seed, 5, finished])
        if finished == _BOLD_ROUNDS:
            self._slopes = Slopes(model, centre.x)
        # A plan's seeds come in several batches, and a pair needs two.
        batches = max(self._seeds.shape[1] // self._width, 1)
        count = min((self._affords(1 - self._loop.budget.used) - 1) * batches // 2, _PAIRS)
        pairs = []
        for pair in range(count if count >= _MIN_PAIRS else 0):
            turn = (finished + pair) * self._width
            seeds = np.array(self._engine.city.rota.drawn(rng, self._width, turn))
            timings = pair_around(model, centre.x, rng)
            pairs.append([_observed(x, len(seeds), self._runs(x, seeds)) for x in timings])
            self._loop.advance(centre.x.ravel(), self._measured[-1].delay)
        if pairs:
            self._slopes.learn(model, centre, pairs)
        return RingPlanner(model, rng).adjusted(centre.x, self._slopes)

    def _measure(self, x: Floats, group: int, cycle: float | None = None) -> None:
        found = self._runs(x, self._seeds[group])
        for name in ("delay", "delays"):
            luck = _SHARED_LUCK * (self._todays[group][name] - self._mean[name])
            found[name] = np.maximum(found[name] - luck, 0)
        delay, own = float(found["delay"]), _observed(x, self._seeds.shape[1], found)
        over = self._fit.excess(own).clip(0).sum() * self._engine.city.busy_seconds
        penalty = float(_RANKING_PRICE * over / found["vehicles"])
        self._measured.append(_Measured(own, delay, delay + penalty, cycle is not None))
        self._engine.note("descent" if cycle is None else "scan", delay, penalty, cycle)
        self._loop.advance(x.ravel(), delay)

    def _runs(self, x: Floats, seeds: NDArray[np.int64]) -> Memory:
        def work() -> Memory:
            city, started = self._engine.city, time.perf_counter()
            plan = city.renamed(self._signals.plan(x))
            found = survey(city, plan, seeds.tolist(), self._engine.threads)
            self._loop.budget.spend(1)
            return {name: getattr(Observed.of(x, found), name) for name in _MEANS} | {
                "delay": np.asarray(found.outputs["mean_delay_s"].mean()),
                "vehicles": np.asarray(max(found.outputs["vehicles"].mean(), 1.0)),
                "seconds": np.asarray(time.perf_counter() - started),
            }

        found = self._loop.journal.once(work)
        self._seconds = float(found["seconds"]) * self._seeds.shape[1] / len(seeds)
        return {name: found[name] for name in (*_MEANS, "delay", "vehicles")}


def _observed(x: Floats, seeds: int, found: Memory) -> Observed:
    return Observed(x, seeds, *(found[name] for name in _MEANS))
