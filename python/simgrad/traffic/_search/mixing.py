"""Recombines plans patch by patch. A patch is a few signals with much traffic between them.

A descent improves all signals at once, so it ends with some of them better and some worse than in
the best plan. Here each patch tries the times that other plans gave it, and shifts of its offsets,
which no gradient finds. Patches lie apart, so one run of the queue model tests a change in each.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from simgrad._base.arrays import Floats
from simgrad.traffic._search.descent import Work
from simgrad.traffic._search.space import FixedTimes, Indices

_MAX_PLANS, _TRIALS = 8, 6
# A pass over the patches costs as much as this many fine steps, and counts so. Each further demand
# adds one.
_STEPS_IN_A_PASS = 4
_PASSING_SHARE = 0.65
# What the engine measured beyond the model is partly luck, so only this share of it is believed.
_TRUST = 0.7
# The chance that a patch takes in one more signal.
_GROWTH = 0.6
# Signals are neighbours if their tie has this share of the strongest of either.
_NEAR = 0.25
# The standard deviation of the logarithm of a factor on a patch's cycle.
_STRETCH = 0.25

_Patches = NDArray[np.bool_]
"""Patches by signals."""
_Sourced = tuple[FixedTimes, Indices]
"""A timing, and the number of the plan from which each signal's times came."""


@dataclass(frozen=True, eq=False)
class Mix:
    plans: list[FixedTimes]
    """The first is the one to improve."""
    local: Floats
    """The engine's delay at each signal (a column) under each plan (a row), on the `seeds`."""
    seeds: list[int]
    ties: Floats
    own: Floats
    influence: Floats
    """The last three are those of the `Layout`."""
    storage: float
    frees_cycles: bool

    stage = "mix"
    cycle = None

    def run(self, work: Work) -> FixedTimes:
        space, model = work.space, work.surrogate.whole(work.routes)
        rows = np.repeat([space.vector(plan) for plan in self.plans], len(self.seeds), axis=0)
        runs = model.run(rows, self.seeds * len(self.plans))["edge_delay_s"]
        modelled = runs.reshape(len(self.plans), len(self.seeds), -1).mean(axis=1)
        errors = _TRUST * (self.local - np.einsum("pe,se->ps", modelled, self.own))
        signals = np.arange(len(self.ties))

        def losses(trials: list[_Sourced], patches: _Patches, seeds: list[int]) -> Floats:
            """A signal keeps the model's error under the plan that its times came from."""
            reach = np.einsum("ks,se->ke", patches, self.influence) + 1e-9
            x = [space.vector(timing) for timing, _ in trials]
            runs = model.run(np.repeat(x, len(seeds), axis=0), seeds * len(x))["edge_delay_s"]
            delays = runs.reshape(len(x), len(seeds), -1).mean(axis=1)
            kept = np.array([errors[sources, signals] for _, sources in trials])
            near = np.einsum("te,ke->tk", delays, reach / reach.sum(axis=0))
            return np.asarray(near + np.einsum("ts,ks->tk", kept, patches))

        now = self.plans[0], np.zeros_like(signals)
        demands = work.rota.demands
        for _ in work.steps(_PASSING_SHARE, _STEPS_IN_A_PASS + demands - 1):
            patches = self._patches(work.rng)
            trials = [now, *(self._trial(now, patches, work) for _ in range(_TRIALS))]
            first = losses(trials, patches, [next(work.seeds)])
            if (best := first.argmin(axis=0)).any():
                # The best of several is lucky on its seed, so a second round counts for more.
                seeds = work.rota.drawn(work.rng, demands)
                before, after = losses([now, _joined(trials, best @ patches)], patches, seeds)
                gains = before - after + 0.5 / demands * (first[0] - first.min(axis=0))
                now = _joined(trials, (best * (gains > 0)) @ patches)
        return work.descend(space.rounded(now[0]), self.storage, is_rough=False)

    def _patches(self, rng: np.random.Generator) -> _Patches:
        """Return patches that have grown along the ties, of which no two are neighbours."""
        ties, found = self.ties, []
        strongest = ties.max(axis=1)
        near = ties > _NEAR * np.maximum(strongest[:, None], strongest)
        free = np.ones(len(ties), bool)
        for first in rng.permutation(len(ties)):
            if not free[first]:
                continue
            patch = np.arange(len(ties)) == first
            while rng.random() < _GROWTH:
                if total := (pull := ties[patch].sum(axis=0) ** 2 * (free & ~patch)).sum():
                    patch[rng.choice(len(ties), p=pull / total)] = True
            free &= ~(patch | near[patch].any(axis=0))
            found.append(patch)
        return np.array(found)

    def _trial(self, now: _Sourced, patches: _Patches, work: Work) -> _Sourced:
        """Each patch takes the times of a plan that did well there, or changes its own."""
        rng, count, local = work.rng, len(patches), self.local
        ranked = np.einsum("ps,ks->kp", local, patches).argsort(axis=1)
        picks = ranked[np.arange(count), np.minimum(rng.geometric(0.4, count), len(local)) - 1]
        takes = (rng.random(count) < 0.5) & (picks > 0)
        others = ((plan, np.full_like(now[1], i)) for i, plan in enumerate(self.plans))
        timing, sources = _joined([now, *others], (takes * (picks + 1)) @ patches)
        longest = (patches * timing.cycles).max(axis=1)
        stretches = ~takes & (rng.random(count) < 0.5) & self.frees_cycles
        if stretches.any():
            factors = stretches * np.exp(rng.normal(0, _STRETCH, count))
            wishes = np.round(factors * longest) @ patches
            timing = work.space.with_cycles(timing, np.where(wishes > 0, wishes, timing.cycles))
        shifts = np.round(rng.random(count) * longest) * (~takes | (rng.random(count) < 0.5))
        return replace(timing, offsets=timing.offsets + shifts @ patches), sources


def donors(local: Floats) -> list[int]:
    """Return the first plan, and those that add most to the best two that each signal has so far.

    `local` is the delay at each signal (a column) under each plan (a row).
    """
    kept = [0]
    while len(kept) < min(_MAX_PLANS, len(local)):
        gains = (np.sort(local[kept], axis=0)[:2].mean(axis=0) - local).clip(0).sum(axis=1)
        gains[kept] = -1
        kept.append(int(gains.argmax()))
    return kept


def _joined(options: list[_Sourced], choices: Indices) -> _Sourced:
    """Give each signal the times and the source that it has in the option of its choice."""
    at = choices, np.arange(len(choices))
    durations = np.array([timing.durations for timing, _ in options])[at]
    offsets = np.array([timing.offsets for timing, _ in options])[at]
    return FixedTimes(durations, offsets, at[1]), np.array([own for _, own in options])[at]
