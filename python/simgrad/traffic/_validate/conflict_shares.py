"""How much of its time an actuated signal spends in phases that have conflicting greens.

A fixed signal's shares are those on its sheet, and the safety rules cap them. Demand sets those of
an actuated one, so they are measured.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Plan, Program
from simgrad.traffic._safety import Rules

# A measured share must fall to this part of today's, for noise and for the engine's error.
_MARGIN = 0.95


class ConflictShares:
    def __init__(self, city: City, rules: Rules, seeds: Sequence[int], threads: int) -> None:
        self._city, self._rules, self._seeds, self._threads = city, rules, seeds, threads
        self._phases = {
            signal: list(rules[signal].hazards.conflicts)
            for signal in rules.retimable
            if rules.today[signal].uses_detectors and rules[signal].hazards.conflicts
        }

    def larger_under(self, plan: Plan) -> Iterator[str]:
        """Yield the signals at which the plan may give such a phase more of the time."""
        signals = [signal for signal in self._phases if signal in plan]
        measured = self._measured(plan) if signals else {}
        for signal in signals:
            new, old = (self._at_the_ends(signal, own[signal]) for own in (plan, self._city.plan))
            is_lower = measured[signal] <= _MARGIN * self._todays[signal]
            if not (is_lower.all() and (new <= old + 1e-9).all()):
                yield signal

    def _at_the_ends(self, signal: str, program: Program) -> Floats:
        """Return the shares with every phase at its least time, and with every one at its most."""
        controller = controller_of(program)
        ranges = np.array(controller.ranges)
        cycles = ranges[controller.in_use].sum(axis=0)
        return np.asarray(ranges[self._phases[signal]] / np.maximum(cycles, 1e-9))

    @cached_property
    def _todays(self) -> dict[str, Floats]:
        return self._measured({})

    def _measured(self, plan: Plan) -> dict[str, Floats]:
        """A share is NaN if the links that have traffic do not tell its phase from a safe one."""
        ready, x = self._city.prepared(plan)
        engine = ready.blueprint.engine()
        links = {(c.signal, c.link): i for i, c in enumerate(ready.connections)}
        links = {key: number for key, number in links.items() if key[0] in self._phases}

        def run(seed: int) -> str:
            return engine.tracks(x, seed, [], list(links.values()), 0.0, np.inf)[1]

        with ThreadPoolExecutor(self._threads) as pool:
            letters = "".join(pool.map(run, self._seeds))
        shown = np.frombuffer(letters.encode(), "S1").reshape(-1, max(len(links), 1))
        shares = {}
        for signal, unsafe in self._phases.items():
            columns = [i for i, (own, _) in enumerate(links) if own == signal]
            states = [
                [phase.state[link] for own, link in links if own == signal]
                for phase in self._rules.today[signal].phases
            ]
            safe = [state for i, state in enumerate(states) if i not in unsafe]
            shares[signal] = np.full(len(unsafe), np.nan)
            for place, state in enumerate(states[i] for i in unsafe):
                if columns and len(shown) and state not in safe:
                    is_shown = (shown[:, columns] == np.array(state, "S1")).all(axis=1)
                    shares[signal][place] = is_shown.mean()
        return shares
