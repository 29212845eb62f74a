"""The same scenario with other demand, other drivers, other weights, or for other hours."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simgrad._base.errors import InputError
from simgrad.traffic._city.city import City
from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.demand import Flow, Option

# Together they take about a tenth off the saturation flow.
_SLOWER_REACTION, _SLOWER_ACCELERATION = 1.15, 0.9
_MAX_WEIGHT = 10_000.0


def with_demand(city: City, factor: float) -> City:
    """As in SUMO, flows get denser, and single vehicles are dropped or doubled at even steps."""
    flows, due = [], 0.5
    for flow in city.contents.flows:
        timing = flow.timing
        if timing.period < 1e-6:
            count, due = divmod(due + factor * timing.most, 1)
            timing = timing._replace(most=int(count))
        else:
            timing = timing._replace(
                period=timing.period / factor, most=min(round(timing.most * factor), 2**31 - 1)
            )
        flows.append(replace(flow, timing=timing))
    return city.changed(flows=flows)


def with_slower_discharge(city: City) -> City:
    def slower(option: Option) -> Option:
        own = option.type
        return option._replace(
            type=own._replace(
                tau=_SLOWER_REACTION * own.tau, accel=_SLOWER_ACCELERATION * own.accel
            )
        )

    return city.changed(
        flows=[
            replace(flow, options=tuple(map(slower, flow.options))) for flow in city.contents.flows
        ]
    )


def with_weights(city: City, weights: Mapping[str, float]) -> City:
    present = sorted(set(city.contents.classes.values()) & BITS.keys())
    for name, weight in weights.items():
        if name not in present:
            raise InputError(
                f'no vehicle has the class "{name}".\nThe scenario has: {", ".join(present)}.'
            )
        if not 1 / _MAX_WEIGHT <= weight <= _MAX_WEIGHT:
            raise InputError(f"a weight must be from 0.0001 to 10,000, not {weight:g}.")
    return city.changed(weights=dict(weights)) if weights else city


def without_dropping(city: City) -> City:
    """Lift `max-depart-delay`: a plan must not gain by keeping vehicles out until they vanish."""
    contents = city.contents
    if (patience := contents.config.max_depart_delay) is None:
        return city
    note = (
        f"The scenario's max-depart-delay of {patience:g} s is lifted, so that no plan gains by "
        "dropping vehicles. All who wait to enter are counted."
    )
    config = replace(contents.config, max_depart_delay=None)
    return city.changed(config=config, notes=(*contents.notes, note))


def departures_by(city: City, times: np.ndarray) -> np.ndarray:
    """How many vehicles are due by each of these times of the scenario's clock."""
    begin, end, period, most, _ = np.array([flow.timing for flow in city.contents.flows]).T
    since = times - city.contents.config.begin
    return np.array([((np.minimum(end, t) - begin) / period).clip(0, most).sum() for t in since])


def between(city: City, begin: float, end: float) -> City:
    """It starts with empty roads."""
    contents = city.contents
    shift = begin - contents.config.begin

    def shifted(flow: Flow) -> Flow:
        timing = flow.timing._replace(begin=flow.timing.begin - shift, end=flow.timing.end - shift)
        options = [
            o._replace(route=o.route._replace(stops=tuple(s.shifted(shift) for s in o.route.stops)))
            for o in flow.options
        ]
        return Flow(timing, flow.entry, tuple(options))

    return city.changed(
        config=replace(contents.config, begin=begin, end=end),
        programs=contents.programs.copy(begin),
        flows=[
            shifted(f)
            for f in contents.flows
            if f.timing.last >= shift and f.timing.begin < shift + end - begin
        ],
        steps=math.ceil((end - begin) / contents.config.step - 1e-9),
    )
