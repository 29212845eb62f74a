"""One run of the exact engine."""

import os
import time
from dataclasses import dataclass

from simgrad.traffic._city.scenario import ScenarioLike, city_of


@dataclass(frozen=True)
class Simulated:
    vehicles: int
    """All that were due to depart, but for those that `max-depart-delay` drops."""
    mean_delay_s: float
    """Time lost against each driver's desired speed, plus the wait to enter."""
    seconds: float
    """The run alone, on one thread."""
    arrived: int
    never_inserted: int
    teleports: int
    warnings: tuple[str, ...]


def simulate(
    scenario: ScenarioLike, *, plan: str | os.PathLike[str] | None = None, seed: int = 0
) -> Simulated:
    """Run a scenario once, with today's signals or with those of a plan file."""
    city = city_of(scenario)
    if plan is not None:
        city = city.with_plan(plan)
    engine, x = city.simulation(threads=1), city.timing({})
    started = time.perf_counter()
    outputs = engine.run(x, [seed])
    seconds = time.perf_counter() - started
    return Simulated(
        vehicles=int(outputs["vehicles"][0]),
        mean_delay_s=float(outputs["mean_delay_s"][0]),
        seconds=seconds,
        arrived=int(outputs["arrived"][0]),
        never_inserted=int(outputs["never_inserted"][0]),
        teleports=int(outputs["teleports"][0]),
        warnings=city.warnings,
    )
