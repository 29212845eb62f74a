"""The choice between leading and lagging turns, by runs of the exact engine.

Each trial gives every signal one of its orders at random. A signal is credited with the delay near
it, so all of them are measured in the same runs.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.loop import Loop
from simgrad.traffic._city.rota import Rota
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Plan, Program
from simgrad.traffic._controllers.stages import Order
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.engine import SearchEngine

_MAX_SEEDS = 16
# A signal changes its order only for this share less delay near it.
_MARGIN = 0.03


class OrderSearch:
    def __init__(self, rules: Rules, running: Plan, rota: Rota) -> None:
        """The programs that are `running` have today's orders, and any times."""
        self._options: dict[str, list[Program]] = {}
        for signal in rules.retimable:
            carried = (carried_over(running[signal], order) for order in rules.orders(signal))
            if safe := [own for own in carried if not rules.violation(signal, own)]:
                self._options[signal] = [running[signal], *safe]
        self.signals, self._rota = list(self._options), rota

    def run(
        self, loop: Loop, engine_of: Callable[[Plan], SearchEngine], influence: Floats, seed: int
    ) -> Plan:
        """Return the programs whose order changes. `influence` has a row for each of `signals`."""
        counts, memory = [len(own) for own in self._options.values()], loop.journal.memory()
        width, columns = max(counts), np.arange(len(counts))
        rota = self._rota
        for _ in loop.stage("Trying leading and lagging turns"):
            # In a round, each order of a signal comes at least once, and all have the same seeds.
            rounds = memory.get("rounds", np.zeros(()))
            rng, delays = (
                np.random.default_rng([seed, 4, int(rounds)]),
                np.full((width, len(counts)), np.inf),
            )
            picks = np.array([rng.permutation(width) % count for count in counts]).T
            seeds = rota.drawn(rng, rota.about(_MAX_SEEDS))
            for row in picks:
                engine = engine_of(self._plan(row))
                x, count = engine.city.timing({}), max(engine.threads * loop.budget.is_timed, 2)
                runs = engine.simulation.run(x, seeds[: rota.about(count)])
                edges = runs["edge_delay_s"].mean(axis=0)
                delays[row, columns] = np.einsum("e,se->s", edges, influence)
            memory.update(rounds=rounds + 1, sums=memory.get("sums", 0.0) + delays)
            loop.budget.spend(width)
            loop.advance(x, float(edges.sum()))
        sums = memory.get("sums", np.zeros((1, len(counts))))
        best = self._plan(np.vstack([(1 - _MARGIN) * sums[:1], sums[1:]]).argmin(axis=0))
        return {signal: own for signal, own in best.items() if own is not self._options[signal][0]}

    def _plan(self, picks: Iterable[int]) -> Plan:
        return {s: self._options[s][k] for s, k in zip(self.signals, picks, strict=True)}


def carried_over(program: Program, order: Order) -> Program:
    """Return the program in that order. It keeps its cycle, and the start of its longest green."""
    old, rows = controller_of(program), zip(order.controller.phases, order.sources, strict=True)
    phases = [own if i is None else replace(program.phases[i], next=()) for own, i in rows]
    new = controller_of(replace(program, phases=tuple(phases)))
    excess, times = round(new.longest_cycle - old.longest_cycle), new.longest_times
    if new.has_offset:
        floors = {i: rule.low for i, rule in enumerate(order.rules.phases) if rule.low < rule.high}
    else:
        floors = {i: new.ranges[i][0] + 1 for i in order.controller.range_bounds(order.rules)}
    for i in sorted(floors, key=lambda i: floors[i] - times[i]):
        cut = min(excess, max(math.floor(times[i] - floors[i]), 0))
        if new.has_offset:
            phases[i] = replace(phases[i], duration=times[i] - cut)
        elif cut > 0:
            phases[i] = replace(phases[i], max_duration=math.floor(times[i] - cut))
        excess -= cut
    program = replace(program, phases=tuple(phases))
    if not new.has_offset:
        return program
    main = max((i for i in new.in_use if order.sources[i] is not None), key=times.__getitem__)
    shift = sum(old.longest_times[: order.sources[main]]) - sum(p.duration for p in phases[:main])
    return replace(program, offset=(program.offset + round(shift)) % max(round(program.cycle), 1))
