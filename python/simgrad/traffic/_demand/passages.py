"""What a run shows of its vehicles' ways, whether the engine or SUMO made it."""

from typing import NamedTuple

from simgrad._base.arrays import Floats, Ints


class Passages(NamedTuple):
    """The first three have a row for each edge of each vehicle that entered, in driving order."""

    vehicle: Ints
    """A number that differs from one vehicle to the next."""
    edge: Ints
    left: Floats
    """When it left the edge or arrived on it, on the scenario's clock. Infinity if it never did."""
    metres: Floats
    """How far vehicles drove, by interval and edge, as SUMO's edgeData counts it ..."""
    seconds: Floats
    """... and how long that took them: its `sampledSeconds`. Their ratio is its `speed`."""
    mean_delay_s: float
    vehicles: float
    """All that were due."""
    never_inserted: float
    teleports: float
