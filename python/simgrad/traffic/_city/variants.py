"""The same scenario with other weights, with no vehicle dropped, or for other hours."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simgrad._base.errors import InputError
from simgrad.traffic._city.city import City
from simgrad.traffic._network.demand import Flow, FlowTiming, WalkFlow

_MAX_WEIGHT = 10_000.0


def with_weights(city: City, weights: Mapping[str, float]) -> City:
    present = sorted(set(city.contents.classes.values()) - {"pedestrian"})
    present += ["pedestrian"] * bool(city.contents.walkers)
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
    """Return how many vehicles are due by each of these times, as a mean over the demands."""
    begin, end, period, most, _ = np.array([flow.timing for flow in city.contents.flows]).T
    since = times - city.contents.config.begin
    due = (((np.minimum(end, t) - begin) / period).clip(0, most).sum() for t in since)
    return np.array([own / city.rota.demands for own in due])


def between(city: City, begin: float, end: float) -> City:
    """Return the city from `begin` to `end`. It starts with empty roads."""
    contents = city.contents
    shift = begin - contents.config.begin

    def moved(timing: FlowTiming) -> FlowTiming:
        return timing._replace(begin=timing.begin - shift, end=timing.end - shift)

    def is_due(flow: Flow | WalkFlow) -> bool:
        return flow.timing.last >= shift and flow.timing.begin < shift + end - begin

    def shifted_walk(flow: WalkFlow) -> WalkFlow:
        legs = tuple(leg._replace(until=leg.until - shift) for leg in flow.legs)
        return WalkFlow(moved(flow.timing), legs, flow.types)

    def shifted(flow: Flow) -> Flow:
        options = [
            o._replace(route=o.route._replace(stops=tuple(s.shifted(shift) for s in o.route.stops)))
            for o in flow.options
        ]
        return Flow(moved(flow.timing), flow.entry, tuple(options))

    programs = contents.programs.copy()
    programs.skip_to(begin)
    return city.changed(
        [between(own, begin, end) for own in city.parts],
        config=replace(contents.config, begin=begin, end=end),
        programs=programs,
        flows=[shifted(flow) for flow in contents.flows if is_due(flow)],
        walkers=[shifted_walk(flow) for flow in contents.walkers if is_due(flow)],
        steps=math.ceil((end - begin) / contents.config.step - 1e-9),
    )
