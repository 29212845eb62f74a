"""The same scenario with other demand, other drivers, other weights, or for other hours."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simgrad._base.errors import InputError
from simgrad.traffic._city.scenario import Scenario
from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.demand import Flow, Option

# Together they take about a tenth off the saturation flow.
_SLOWER_REACTION, _SLOWER_ACCELERATION = 1.15, 0.9
_MAX_WEIGHT = 10_000.0


def with_demand(scenario: Scenario, factor: float) -> Scenario:
    """As in SUMO, flows get denser, and single vehicles are dropped or doubled at even steps."""
    flows, due = [], 0.5
    for flow in scenario._contents.flows:
        timing = flow.timing
        if timing.period < 1e-6:
            count, due = divmod(due + factor * timing.most, 1)
            timing = timing._replace(most=int(count))
        else:
            timing = timing._replace(
                period=timing.period / factor, most=min(round(timing.most * factor), 2**31 - 1)
            )
        flows.append(replace(flow, timing=timing))
    return scenario._changed(flows=flows)


def with_slower_discharge(scenario: Scenario) -> Scenario:
    def slower(option: Option) -> Option:
        own = option.type
        return option._replace(
            type=own._replace(
                tau=_SLOWER_REACTION * own.tau, accel=_SLOWER_ACCELERATION * own.accel
            )
        )

    return scenario._changed(
        flows=[
            replace(flow, options=tuple(map(slower, flow.options)))
            for flow in scenario._contents.flows
        ]
    )


def with_weights(scenario: Scenario, weights: Mapping[str, float]) -> Scenario:
    present = sorted(set(scenario._contents.classes.values()) & BITS.keys())
    for name, weight in weights.items():
        if name not in present:
            raise InputError(
                f'no vehicle has the class "{name}".\nThe scenario has: {", ".join(present)}.'
            )
        if not 1 / _MAX_WEIGHT <= weight <= _MAX_WEIGHT:
            raise InputError(f"a weight must be from 0.0001 to 10,000, not {weight:g}.")
    return scenario._changed(weights=dict(weights)) if weights else scenario


def without_dropping(scenario: Scenario) -> Scenario:
    """Lift `max-depart-delay`: a plan must not gain by keeping vehicles out until they vanish."""
    contents = scenario._contents
    if (patience := contents.config.max_depart_delay) is None:
        return scenario
    note = (
        f"The scenario's max-depart-delay of {patience:g} s is lifted, so that no plan gains by "
        "dropping vehicles. All who wait to enter are counted."
    )
    config = replace(contents.config, max_depart_delay=None)
    return scenario._changed(config=config, notes=(*contents.notes, note))


def departures_by(scenario: Scenario, times: np.ndarray) -> np.ndarray:
    """How many vehicles are due by each of these times of the scenario's clock."""
    begin, end, period, most, _ = np.array([flow.timing for flow in scenario._contents.flows]).T
    since = times - scenario._contents.config.begin
    return np.array([((np.minimum(end, t) - begin) / period).clip(0, most).sum() for t in since])


def between(scenario: Scenario, begin: float, end: float) -> Scenario:
    """It starts with empty roads."""
    contents = scenario._contents
    shift = begin - contents.config.begin

    def shifted(flow: Flow) -> Flow:
        timing = flow.timing._replace(begin=flow.timing.begin - shift, end=flow.timing.end - shift)
        options = [
            o._replace(route=o.route._replace(stops=tuple(s.shifted(shift) for s in o.route.stops)))
            for o in flow.options
        ]
        return Flow(timing, flow.entry, tuple(options))

    return scenario._changed(
        config=replace(contents.config, begin=begin, end=end),
        programs=contents.programs.copy(begin),
        flows=[
            shifted(f)
            for f in contents.flows
            if f.timing.last >= shift and f.timing.begin < shift + end - begin
        ],
        steps=math.ceil((end - begin) / contents.config.step - 1e-9),
    )
