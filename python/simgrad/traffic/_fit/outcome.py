"""All that a fit found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from simgrad._base.arrays import Floats
from simgrad.traffic._counts.observations import Observations, Site
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.setting import Setting


class Suggestion(NamedTuple):
    """A site that was not counted. Flows are vehicles an hour."""

    site: Site
    flow: float
    deviation: float
    """The standard deviation that the data leave in its flow."""
    share: float
    """How much of the variance in all flows counting it removes, after those listed before it."""


@dataclass(frozen=True, eq=False)
class FitOutcome:
    setting: Setting
    observations: Observations
    demands: Sequence[Demand]
    """They fit about equally. The first is the best estimate."""
    measured: Sequence[Measured]
    """For each demand, the mean of runs on seeds that the fit did not see."""
    by_sumo: bool
    """Whether those runs were SUMO's, and not the engine's."""
    before: Measured | None
    """The scenario's own demand on the engine, if it has one."""
    held_out: Floats
    """For each count, what a trial fit gave that did not see its road's counts. NaN for none."""
    suggestions: Sequence[Suggestion]
    seed: int
    seconds: float
    engine_runs: int
    sumo_runs: int
    interrupted: bool = False
    sumo_failure: str | None = None
    warnings: tuple[str, ...] = ()
