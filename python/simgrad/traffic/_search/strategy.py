"""Which signals get which kind of control, and how the searches share the budget."""

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._optim.loop import Loop
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.limits import Cycles
from simgrad.traffic._controllers.program import Plan, without_stale_params
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.actuated import ActuatedSearch, Settings
from simgrad.traffic._search.choice import best_near_each
from simgrad.traffic._search.common_cycle import CommonCycle
from simgrad.traffic._search.engine import SearchEngine, Trial
from simgrad.traffic._search.fixed import FixedSearch
from simgrad.traffic._search.layout import Layout
from simgrad.traffic._search.orders import OrderSearch
from simgrad.traffic._search.penalty import Penalty
from simgrad.traffic._search.ranges import Ranges
from simgrad.traffic._search.ring_search import RingSearch
from simgrad.traffic._search.ring_settings import RingSettings
from simgrad.traffic._search.ring_signals import RingSignals
from simgrad.traffic._search.space import TimingSpace
from simgrad.traffic._search.splits import Splits

CANDIDATES = 5

_SEEDS = 4
_SHARE_OF_A_PILOT = 0.15
# A signal gives up the kind that is better on the whole only for this share less delay near it.
_MIXING_MARGIN = 0.15
_SHARE_OF_STAND_INS = 0.4
_SHARE_OF_RING_PLANS, _MIN_RING_STEPS = 0.55, 200
# The shares of the budget by which today's orders have been retimed, and the orders chosen.
_REORDERING = (0.55, 0.7)
# The least share of the budget for the kind of signal that has less of the traffic.
_MIN_SHARE = 0.1
# A search that ends has used at least this share of its budget.
_SPENT = 0.8


class Strategy:
    def __init__(self, city: City, rules: Rules, loop: Loop, seed: int, threads: int) -> None:
        self.history: list[Trial] = []
        self._found: list[Plan] = []
        self._city, self._rules, self._loop = city, rules, loop
        self._seed, self._threads = seed, threads
        self._seeds = city.rota.drawn(np.random.default_rng([seed, 3]), city.rota.about(_SEEDS))
        self._baselines = [self._plain_actuation()] if rules.control == "best" else []

    @property
    def plans(self) -> list[Plan]:
        """The best plans so far, also after Ctrl-C, and the baselines that they must beat."""
        found = [plan for plan in self._found if plan not in self._baselines]
        return found[: max(CANDIDATES - len(self._baselines), 1)] + self._baselines

    def candidates(self, extends: bool = False) -> list[Plan]:
        """Run the search, and return its best plans, renamed and checked for safety."""
        if not self._rules.retimable:
            return []
        with self._loop.running():
            self.run()
            if extends:
                self._extend()
        plans = [self._as_written(plan) for plan in self.plans if plan]
        for plan in plans:
            self._rules.check(plan)
        return plans

    @property
    def plain_actuation(self) -> Plan | None:
        """The candidate that SUMO must always see, with the best of both kinds."""
        return self._as_written(self._baselines[0]) if self._rules.control == "best" else None

    def _as_written(self, plan: Plan) -> Plan:
        return self._city.renamed({s: without_stale_params(own) for s, own in plan.items()})

    def _plain_actuation(self) -> Plan:
        """Return SUMO's default actuated control, fitted into the cycle range."""
        if not (converted := self._rules.converted("actuated")):
            return {}
        ranges = Ranges(self._running(converted), self._rules)
        return {s: own for s, own in ranges.plan(ranges.start).items() if s in converted}

    def run(self) -> None:
        city, rules = self._city, self._rules
        self._layout = Layout(city, city.volumes({}, self._seeds[0]), rules.retimable)
        engine = self._engine(city, self._loop)
        today = engine.scores(city.timing({}), self._seeds)
        self._seconds_of_a_pair = 2 * float(today["seconds"]) / len(self._seeds)
        self._penalty = Penalty(city, self._layout, today, rules.limits.max_worsening)
        engine.note("today", today["mean_delay_s"].mean())
        self._vehicles_per_second = float(today["vehicles"].mean()) / city.busy_seconds
        is_open = rules.control == "best"
        self._finish(self._try_both_kinds() if is_open else rules.converted(rules.control))

    def _extend(self) -> None:
        """Search on from the best plan, if a finished search is resumed with a larger budget."""
        journal, budget, baselines = self._loop.journal, self._loop.budget, self._baselines
        while self._found and (journal.has_more or (journal.is_replaying and budget.used < _SPENT)):
            self._baselines = [*baselines, self._found[0]]
            self._improve(self._found[0], 1.0)

    def _try_both_kinds(self) -> Plan:
        rules, rota = self._rules, self._city.rota
        pilots = [
            self._improve(self._rules.converted(kind), until * _SHARE_OF_A_PILOT)
            for until, kind in enumerate(("actuated", "fixed"), 1)
        ]
        delays = [self._edge_delays(plan) for plan in pilots]
        # SUMO may rank the two kinds otherwise than the engine does.
        self._baselines += pilots
        means = np.mean(delays, axis=1)
        credit = self._layout.credit(means.min(axis=0) * self._vehicles_per_second)
        order = np.argsort(means.sum(axis=1))
        picks = order[best_near_each(np.array(delays)[order], credit, _MIXING_MARGIN, rota.demands)]
        choices = zip(rules.retimable, picks, strict=True)
        pilots.append({s: pilots[k][s] for s, k in choices if s in pilots[k]})
        delays.append(self._edge_delays(pilots[-1]))
        medians = np.median(rota.in_rounds(np.array(delays), axis=1), axis=1).mean(axis=1)
        scores = [own.sum() + self._penalty.of(own) for own in medians]
        return pilots[int(np.argmin(scores))]

    def _edge_delays(self, plan: Plan) -> Floats:
        city, x = self._city.prepared(self._city.renamed(plan))
        runs = self._engine(city, self._loop).scores(x, self._seeds)
        return np.asarray(runs["edge_delay_s"])

    def _engine(self, city: City, loop: Loop) -> SearchEngine:
        return SearchEngine(city, loop, self._threads, self.history)

    def _running(self, plan: Plan) -> City:
        return self._city.with_programs(self._city.renamed(plan))

    def _finish(self, plan: Plan) -> None:
        """Spend the rest of the budget. Orders are compared under times that are already good."""
        if any(map(self._rules.orders, self._rules.retimable)):
            used = self._loop.journal.settled(self._loop.budget.used)
            tuned, chosen = (used + share * (1 - used) for share in _REORDERING)
            plan = self._improve(plan, tuned)
            if changes := self._reordered(plan, self._part(chosen, 1.0)):
                self._baselines.append(plan)
                plan = {**plan, **changes}
        self._improve(plan, 1.0)

    def _reordered(self, plan: Plan, loop: Loop) -> Plan:
        city = self._running(plan)
        if not (search := OrderSearch(self._rules, city.plan, city.rota)).signals:
            return {}
        layout = Layout(city, city.volumes({}, self._seeds[0]), search.signals)
        influence = layout.influence(
            self._edge_delays(plan).mean(axis=0) * self._vehicles_per_second
        )

        def engine_of(changes: Plan) -> SearchEngine:
            return self._engine(self._running({**plan, **changes}), loop)

        return search.run(loop, engine_of, influence, self._seed)

    def _improve(self, plan: Plan, until: float) -> Plan:
        """Each signal keeps the kind and the order that `plan` gives it. Fixed ones come last."""
        city, rules = self._running(plan), self._rules.under(plan)
        fixed, splits = rules.tuned(city.plan, "timing"), Splits(city, rules)
        ranges = Ranges(city, rules)
        ringed = [signal for signal in rules.retimable if signal in rules.ringed]
        in_step = [signal for signal in ringed if rules.ringed[signal].today.is_coordinated]
        common = CommonCycle(rules, [in_step, splits.signals, fixed])
        if ringed:
            share = self._share(ringed, ranges.signals + splits.signals + fixed)
            plan = self._retime_rings(plan, common.rules, self._part(until, share))
            city = self._running(plan)
        if ranges.signals:
            loop = self._part(until, self._share(ranges.signals, splits.signals + fixed))
            plan = self._searched(plan, self._actuated(city, ranges, loop))
        rules = common.settle(plan, in_step)
        if splits.signals:
            loop = self._part(until, self._share(splits.signals, fixed))
            plan = self._coordinate(plan, rules, loop)
        rules = common.settle(plan, splits.signals)
        if fixed:
            loop = self._part(until, 1.0)
            plan = self._searched(plan, self._fixed(plan, rules, loop, rules.limits.cycles))
        self._found = [own for own in self._found if common.holds_in(own)] or self._found
        return plan

    def _share(self, signals: list[str], later: list[str]) -> float:
        """Return the signals' share of what is left of the budget, by their traffic."""
        traffic, known = self._layout.traffic() + 1e-9, self._rules.retimable
        own, others = (traffic[np.isin(known, group)].sum() for group in (signals, later))
        return float(np.clip(own / (own + others), _MIN_SHARE, 1 - _MIN_SHARE)) if later else 1.0

    def _retime_rings(self, plan: Plan, rules: Rules, loop: Loop) -> Plan:
        signals = RingSignals(city := self._running(plan), rules)
        if signals.space.is_tuned.any():
            # SPSA needs many steps. With too few, it is worth its time only for free signals.
            is_free = ~signals.space.is_coordinated[signals.space.is_movable]
            steps = loop.journal.settled(loop.budget.affords(1, self._seconds_of_a_pair))
            is_refined = steps >= _MIN_RING_STEPS or is_free.sum() > _MIN_SHARE * len(is_free)
            engine = self._engine(city, loop.part(_SHARE_OF_RING_PLANS if is_refined else 1.0))
            plan = self._searched(plan, RingSearch(engine, signals, rules.limits, self._seed))
            if not is_refined:
                return plan
            signals = RingSignals(city := self._running(plan), rules)
        rest = loop.part(max(1 - loop.budget.used, 0.0))
        return self._searched(plan, self._actuated(city, RingSettings(city, signals), rest))

    def _coordinate(self, plan: Plan, rules: Rules, loop: Loop) -> Plan:
        """Fixed programs stand in for coordinated actuated ones, to find a cycle and offsets."""
        city, fixed = self._running(plan), rules.converted("fixed")
        splits, cycles = Splits(city, rules), rules.limits.cycles
        if all(signal in fixed for signal in splits.signals):
            stand_ins = {**plan, **{signal: fixed[signal] for signal in splits.signals}}
            part = loop.part(_SHARE_OF_STAND_INS)
            search = self._fixed(stand_ins, rules, part, "shared" if cycles == "best" else cycles)
            known = len(self.history)
            try:
                search.run()
            finally:  # Stand-ins are no candidates, so the report must not draw them.
                del self.history[known:]
            for own in search.best(CANDIDATES):
                splits.start_also_from(own)
        rest = loop.part(max(1 - loop.budget.used, 0.0))
        return self._searched(plan, self._actuated(city, splits, rest))

    def _actuated(self, city: City, space: Settings, loop: Loop) -> ActuatedSearch:
        return ActuatedSearch(self._engine(city, loop), space, self._penalty, self._seed)

    def _fixed(self, plan: Plan, rules: Rules, loop: Loop, cycles: Cycles) -> FixedSearch:
        city = self._running(plan)
        space, engine = TimingSpace(city, rules), self._engine(city, loop)
        return FixedSearch(engine, space, self._penalty, self._seed, cycles)

    def _part(self, until: float, share: float) -> Loop:
        """Return a loop for that share of what is left, up to the share `until` of the whole."""
        return self._loop.part(max(until - self._loop.budget.used, 0.0) * share)

    def _searched(self, base: Plan, search: ActuatedSearch | FixedSearch | RingSearch) -> Plan:
        try:
            search.run()
        finally:
            plans = [{**base, **own} for own in search.best(CANDIDATES)]
            self._found = (plans + self._found)[:CANDIDATES]
        return self._found[0] if self._found else base
