"""Delay against the length of the cycle, for the report."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from simgrad._report.figures import BLUE, MUTED
from simgrad.traffic._city.city import City
from simgrad.traffic._city.measurement import engine_evaluator
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._report.outcome import SearchOutcome
from simgrad.traffic._search.space import TimingSpace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CYCLES = (40, 55, 70, 90, 120, 150)
_SEEDS = 2


def draw_cycle_curve(outcome: SearchOutcome, figure: "Figure") -> None:
    city = outcome.city.with_programs(dict(outcome.verdict.plan))
    plans = [_stretched(outcome, city, cycle) for cycle in _CYCLES]
    before, after = outcome.by_engine.before, outcome.by_engine.after
    runs = engine_evaluator(city, outcome.threads)(plans, before.seeds[:_SEEDS])
    delays = [run.delays.mean() for run in runs]
    axes = figure.subplots()
    axes.plot(_CYCLES, delays, "o-", color=BLUE, label="stretched to that cycle")
    axes.axhline(before.delays[:_SEEDS].mean(), color=MUTED, linestyle="--", label="today")
    if outcome.verdict.plan:
        axes.axhline(after.delays[:_SEEDS].mean(), color=BLUE, linestyle=":", label="new plan")
    axes.set(xlabel="cycle (s)", ylabel="mean delay (s)", ylim=0)
    figure.legend(loc="outside upper center", ncols=3)


def _stretched(outcome: SearchOutcome, city: City, cycle: float) -> Plan:
    """Greens keep their shares, within their safe ranges. Under actuation the most times do."""
    rules, plan = outcome.rules, {}
    for signal in rules.tuned(city.plan, "controller"):
        if bounds := rules.range_bounds(signal):
            own = controller_of(city.plan[signal])
            ranges, phases = own.ranges, list(own.phases)
            rest = sum(ranges[i][1] for i in own.in_use if i not in bounds)
            factor = (cycle - rest) / sum(ranges[i][1] for i in bounds)
            for i in bounds:
                least, most = ranges[i][0], max(factor * ranges[i][1], ranges[i][0] + 1)
                phases[i] = replace(phases[i], min_duration=least, max_duration=most)
            plan[signal] = replace(own.program, phases=tuple(phases))
    if rules.tuned(city.plan, "timing"):
        space = TimingSpace(city, rules)
        space.min_cycles, space.max_cycles = space.low.sum(axis=1), space.high.sum(axis=1)
        timing = space.with_cycles(space.today, np.full(len(space.signals), float(cycle)))
        plan |= space.plan(space.rounded(timing))
    return plan
