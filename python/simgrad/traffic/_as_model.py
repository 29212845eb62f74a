"""What the adapter makes of a scenario: its timing, bounded so that any search keeps it safe."""

import math

import numpy as np

from simgrad._protocol.adapter import Options, adjusted, built
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import Simulation, twin_of
from simgrad.traffic._city.scenario import Scenario, city_of
from simgrad.traffic._controllers.limits import SHORTEST_GREEN, Limits
from simgrad.traffic._controllers.signal_rules import SignalRules
from simgrad.traffic._safety import Rules


@built.register
def _(scenario: Scenario, options: Options) -> Simulation:
    simulation, rules = scenario.simulation(), Rules(city_of(scenario), Limits())
    tuned = set(rules.tuned(scenario.plan, "timing"))
    parameters = tuple(
        _bounded(p, rules[p.name]) if p.name in tuned else Parameter(p.name, *[p.start] * 3)
        for p in simulation.parameters
    )
    return adjusted(twin_of(simulation, parameters=parameters), options)


def _bounded(timing: Parameter, rules: SignalRules) -> Parameter:
    today = timing.start[1:]
    low, high = np.array([(rule.low, rule.high) for rule in rules.phases]).T
    high = np.minimum(high, rules.cycle_range()[1] - (low.sum() - low))
    if min(rules.max_shares()) < 1:  # Bounds cannot cap the share of conflicting greens.
        low = high = today
    low, high = np.minimum(low, today), np.maximum(high, today)
    # An offset has no bounds to take its scale from, and matters over a whole cycle.
    scale = [today.sum(), *(2 * np.maximum(today, SHORTEST_GREEN))]
    return Parameter(timing.name, timing.start, [-math.inf, *low], [math.inf, *high], scale=scale)
