"""The search for actuated signals, all on the exact engine, as the queue model knows no detectors.

Sweeps first try a few settings at all signals at once, and each signal keeps what was best near
it. SPSA refinement follows.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from simgrad import _core
from simgrad._base.arrays import Floats
from simgrad._optim.cluster import distribute
from simgrad._protocol.simulation import Outputs, twin_of
from simgrad.traffic._controllers.controller import Block
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._search.choice import best_near_each, tamed
from simgrad.traffic._search.engine import SearchEngine
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.migration import inherited_settings
from simgrad.traffic._search.penalty import Penalty
from simgrad.traffic._search.refinement import Refinable, Refinement

_SWEEPS = 2
# A signal takes other settings only for this share less delay near it.
_MARGIN = 0.02
# A run counts in full up to this many times the best of its point's runs of that demand.
_STEADY = 1.1
# Shares of the budget.
_SWEEPING, _SCORING = 0.08, 0.14
_AVERAGED_FROM = 0.7
_MAX_SEEDS = 16
# A signal's credit is cut off at this many times its usual size, which follows it at this rate.
_LARGEST_CREDIT, _ADAPTING = 2.0, 0.1


class Settings(Refinable, Protocol):
    """What the search tunes. Its `vector` holds the city's `blocks`."""

    signals: list[str]
    starts: list[Floats]
    blocks: tuple[Block, ...]

    def variants(self, sweep: int, x: Floats, volumes: Floats) -> list[Floats]:
        """Return the points that a sweep tries beside `x`. Each signal's part stands alone."""

    def projected(self, x: Floats) -> Floats: ...
    def plan(self, x: Floats) -> Plan: ...


class _Winsorized(Refinement):
    """A jam in one run of a pair must not outweigh all that the other pairs say of a signal."""

    def credit(self, changes: Floats, share: float) -> Floats:
        found = super().credit(changes, share)
        size = np.abs(found).mean(axis=0) + 1e-12
        usual = self._memory.get("usual_credit", size)
        seen = np.minimum(size, 3 * usual + 0.01 * size)
        self._memory["usual_credit"] = usual + _ADAPTING * (seen - usual)
        return np.asarray(np.clip(found / usual, -_LARGEST_CREDIT, _LARGEST_CREDIT))


class ActuatedSearch:
    def __init__(self, engine: SearchEngine, space: Settings, penalty: Penalty, seed: int) -> None:
        simulation = engine.city.simulation(threads=engine.threads, blocks=space.blocks)
        self._engine = twin_of(engine, simulation=distribute.over(simulation))
        self._space, self._penalty = space, penalty
        self._rng = np.random.default_rng([seed, 2])
        self._rota = rota = engine.city.rota
        self._seeds, self._last_seeds = (
            rota.drawn(self._rng, rota.about(_MAX_SEEDS)) for _ in range(2)
        )
        self._scored: list[tuple[float, Floats]] = []
        self._under_way: Refinement | None = None

    def best(self, count: int) -> list[Plan]:
        """Return the best two plans. After an interruption, the one under way comes before them."""
        ranked = [x for _, x in sorted(self._scored, key=lambda pair: pair[0])[:2]]
        found = [self._under_way.x, *ranked] if self._under_way else ranked
        return list(map(self._space.plan, found[:count]))

    def run(self) -> None:
        space, engine = self._space, self._engine
        loop, city = engine.loop, engine.city
        resumed = inherited_settings(loop, space.starts[0], len(space.signals))
        starts, width = [*space.starts, *map(space.projected, resumed)], engine.width() // 2 * 2
        (waiting,), first = self._score(space.starts[:1], self._rota.about(width), "start")
        batch_seconds = float(first["seconds"]) / math.ceil(self._rota.about(width) / width)
        core, whole = city.blueprint_for(space.blocks).core, space.vector(space.starts[0])
        volumes = _core.ChosenRoutes(core, whole, self._seeds[0]).volumes
        layout = Layout(city, volumes, space.signals)
        influence = layout.credit(waiting * (first["vehicles"].mean() / city.busy_seconds))

        def seeds(share: float, plans: int) -> int:
            runs = loop.budget.affords(share, batch_seconds) * width
            each = int(loop.journal.settled(np.clip(runs // plans // 2 * 2, 2, _MAX_SEEDS)))
            return self._rota.about(each)

        if len(starts) > 1:
            self._scored.clear()
            self._score(starts, seeds(_SWEEPING, len(starts)), "start")
        start = mixed = min(self._scored, key=lambda pair: pair[0])[1]
        for sweep in range(_SWEEPS):
            loop.progress("Trying gaps and greens", loop.budget.used)
            tried = [mixed, *space.variants(sweep, mixed, volumes)]
            mixed = self._mixed(tried, influence, seeds(_SWEEPING, len(tried)), "sweep")

        spsa = _Winsorized(engine, space, mixed, self._penalty, influence, self._rng, width // 2)
        self._under_way, until = spsa, 1 - _SCORING * loop.budget.is_timed
        mean = space.projected(spsa.run("Tuning actuated signals", until, _AVERAGED_FROM))
        # Noise leads some signals astray, so each may go back. What won on the seeds so far would
        # keep its luck on them.
        self._seeds, count = self._last_seeds, seeds(_SCORING, 4)
        self._scored.clear()
        mixed = self._mixed([mean, mixed, start], influence, count, "polish")
        self._score([mixed], count, "polish")
        self._under_way = None

    def _mixed(self, points: list[Floats], influence: Floats, seeds: int, stage: str) -> Floats:
        """Score the points, and return one with the settings that were best near each signal."""
        runs, owners = self._score(points, seeds, stage)[1], self._space.owners
        delays = runs["edge_delay_s"].reshape(len(points), seeds, -1)
        choices = best_near_each(delays, influence, _MARGIN, self._rota.demands)
        return np.asarray(np.array(points)[choices[owners], np.arange(len(owners))])

    def _score(self, points: Sequence[Floats], seeds: int, stage: str) -> tuple[Floats, Outputs]:
        """Return each point's mean delay on each edge, and the runs."""
        rows = np.repeat([self._space.vector(x) for x in points], seeds, axis=0)
        found = self._engine.scores(rows, (self._seeds * seeds)[:seeds] * len(points))
        means = found["edge_delay_s"].reshape(len(points), seeds, -1).mean(axis=1)
        for k, (x, delays) in enumerate(zip(points, means, strict=True)):
            runs = {
                name: own[k * seeds : (k + 1) * seeds] for name, own in found.items() if own.ndim
            }
            totals = self._rota.in_rounds(runs["edge_delay_s"].sum(axis=1))
            score = tamed(totals, _STEADY * totals.min(axis=0)).mean() + self._penalty.of_runs(runs)
            self._scored.append((float(score), x))
            self._engine.note(stage, delays.sum())
        return means, found
