"""How SUMO scales demand whose type is drawn from a distribution with unequal `scale`s.

Each kind of demand draws the type, and with it the scale, at another point. So each has its own
mean scale and its own mix of types.
"""

import math
from collections import Counter

from simgrad.traffic._network.demand import FlowTiming, Spacing
from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.departures import flow_timing
from simgrad.traffic._sumo.vehicle_types import TypeChoice
from simgrad.traffic._sumo.xml import Element


def scaled_vehicle(types: list[TypeChoice]) -> tuple[float, list[TypeChoice]]:
    """Return the mean number of copies, and their types. Each but the first draws its type anew."""
    if (common := _common_scale(types)) is not None:
        return common, types
    redrawn = _mean(types, [max(c.scale - 1, 0.0) for c in types])
    mix = [c._replace(weight=c.weight * (min(c.scale, 1.0) + redrawn)) for c in types]
    return _mean(types, [c.scale for c in types]), mix


def scaled_flow(
    element: Element,
    begin: float,
    config: Config,
    types: list[TypeChoice],
    unmodelled: Counter[str],
) -> tuple[FlowTiming, list[TypeChoice]]:
    def timing(scale: float) -> FlowTiming:
        return flow_timing(element, begin, config, config.scale * scale)

    if (common := _common_scale(types)) is not None:
        return timing(common), types
    unmodelled["flows whose types differ in scale (run at their mean rate)"] += 1
    # A flow with a count ends as soon as the count is reached by the scale of any type.
    sparsest = timing(min(c.scale for c in types if c.weight > 0))
    if sparsest.spacing == Spacing.BERNOULLI:
        mix = [c._replace(weight=c.weight * c.scale) for c in types]
        own = timing(_mean(types, [c.scale for c in types]))
        return own._replace(most=sparsest.most if "number" in element else own.most), mix
    # A vehicle's scale divides the time until the next one.
    own = timing(1 / _mean(types, [1 / c.scale if c.scale else 0.0 for c in types]))
    if own.spacing == Spacing.EVEN and own.end < math.inf:
        own = own._replace(most=min(own.most, round(sparsest.expected())))
    elif "number" in element:
        own = own._replace(most=sparsest.most)
    return own, [c if c.scale else c._replace(weight=0.0) for c in types]


def _common_scale(types: list[TypeChoice]) -> float | None:
    scales = {choice.scale for choice in types if choice.weight > 0 or len(types) == 1}
    return scales.pop() if len(scales) == 1 else None


def _mean(types: list[TypeChoice], values: list[float]) -> float:
    total = sum(choice.weight for choice in types)
    return sum(c.weight * value for c, value in zip(types, values, strict=True)) / total
