"""Which signals get which kind of control, and how the searches share the budget."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from simgrad import _core
from simgrad._base.arrays import Floats
from simgrad._optim.budget import Budget
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.guard import Guard
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.ranges import Ranges
from simgrad.traffic._search.search import Search, Trial
from simgrad.traffic._search.space import Space
from simgrad.traffic._search.tuning import Tuning

CANDIDATES = 5

_SEEDS = 4
_SHARE_OF_A_PROBE = 0.15
# Of the budget, for the kind of signal that has less of the traffic.
_MIN_SHARE = 0.1


class Strategy:
    def __init__(
        self,
        city: City,
        rules: Rules,
        budget: Budget,
        seed: int,
        threads: int,
        progress: Callable[[str, float], None],
    ) -> None:
        self._found: list[Plan] = []
        self.history: list[Trial] = []
        self._city, self._rules, self._budget = city, rules, budget
        self._seed, self._threads, self._progress = seed, threads, progress
        self._span = 0.0, 1.0
        self._seeds = np.random.default_rng([seed, 3]).integers(2**62, size=_SEEDS).tolist()
        self._references = [self._plain_actuation()] if rules.control == "best" else []

    @property
    def plans(self) -> list[Plan]:
        """The best so far, also after an interruption, and those that they must beat."""
        found = [plan for plan in self._found if plan not in self._references]
        return found[: CANDIDATES - len(self._references)] + self._references

    def _plain_actuation(self) -> Plan:
        """SUMO's usual actuation with no search, fitted into the cycle range."""
        converted = self._rules.converted("actuated")
        if not converted:
            return {}
        ranges = Ranges(self._city.with_programs(self._named(converted)), self._rules)
        return {s: own for s, own in ranges.plan(ranges.start).items() if s in converted}

    def run(self) -> None:
        city, rules = self._city, self._rules
        x = city.timing({})
        self._layout = Layout(
            city, _core.ChosenRoutes(city.core, x, self._seeds[0]).volumes, rules.retimable
        )
        today = city.simulation(threads=self._threads).run(x, self._seeds)
        self._guard = Guard(self._layout, city.busy_seconds, today, rules.limits.max_worsening)
        self.history.append(
            Trial(self._budget.seconds, 0, "today", float(today["mean_delay_s"].mean()))
        )
        if rules.control == "best":
            self._try_both_kinds(float(today["vehicles"].mean()) / city.busy_seconds)
        else:
            self._improve(self._rules.converted(rules.control), 1.0)

    def _try_both_kinds(self, vehicles_per_second: float) -> None:
        rules = self._rules
        probes = [
            self._improve(self._rules.converted(kind), until * _SHARE_OF_A_PROBE)
            for until, kind in enumerate(("actuated", "fixed"), 1)
        ]
        delays = [self._edge_delays(plan) for plan in probes]
        # SUMO may rank the two kinds otherwise than the engine does.
        self._references += probes
        credit = self._layout.credit(np.minimum(*delays) * vehicles_per_second)
        near = np.einsum("pe,se->ps", delays, credit)
        choices = zip(rules.retimable, near.argmin(axis=0), strict=True)
        probes.append({s: probes[k][s] for s, k in choices if s in probes[k]})
        delays.append(self._edge_delays(probes[-1]))
        self._improve(
            probes[int(np.argmin([own.sum() + self._guard.penalty(own) for own in delays]))], 1.0
        )

    def _edge_delays(self, plan: Plan) -> Floats:
        city, x = self._city.prepared(self._named(plan))
        return np.asarray(
            city.simulation(threads=self._threads).run(x, self._seeds)["edge_delay_s"].mean(axis=0)
        )

    def _named(self, plan: Plan) -> Plan:
        return self._city.renamed(plan)

    def _improve(self, plan: Plan, until: float) -> Plan:
        """Each signal keeps the kind that `plan` gives it. The actuated ones go first."""
        city, rules = self._city.with_programs(self._named(plan)), self._rules
        is_fixed = np.isin(rules.retimable, rules.tuned(city.plan, "timing"))
        ranges = Ranges(city, rules)
        if ranges.signals:
            traffic = self._layout.traffic() + 1e-9
            share = np.clip(traffic[~is_fixed].sum() / traffic.sum(), _MIN_SHARE, 1 - _MIN_SHARE)
            budget = self._part(until, float(share) if is_fixed.any() else 1.0)
            tuning = Tuning(
                city, ranges, self._guard, budget, self._seed, self._threads, self._told
            )
            try:
                tuning.run()
            finally:
                self._note(plan, [ranges.plan(x) for x in tuning.best(2)], tuning.history, budget)
            plan = self._found[0]
        if is_fixed.any():
            city = self._city.with_programs(self._named(plan))
            space, budget = Space(city, rules), self._part(until, 1.0)
            search = Search(city, space, self._guard, budget, self._seed, self._threads, self._told)
            try:
                search.run(rules.limits.cycles)
            finally:
                self._note(
                    plan, [space.plan(t) for t in search.best(CANDIDATES)], search.history, budget
                )
            plan = self._found[0] if self._found else plan
        return plan

    def _part(self, until: float, share: float) -> Budget:
        """That share of what is left, up to the share `until` of the whole."""
        self._span = self._budget.used, max(until - self._budget.used, 0.0) * share
        return self._budget.part(self._span[1])

    def _told(self, stage: str, share: float) -> None:
        self._progress(stage, self._span[0] + self._span[1] * share)

    def _note(
        self, base: Plan, plans: Sequence[Plan], history: Sequence[Trial], budget: Budget
    ) -> None:
        self._found = ([{**base, **own} for own in plans] + self._found)[:CANDIDATES]
        seconds, iterations = self._budget.seconds - budget.seconds, self._budget.iterations
        self.history += [
            replace(t, seconds=t.seconds + seconds, iterations=t.iterations + iterations)
            for t in history
        ]
        self._budget.iterations += budget.iterations
