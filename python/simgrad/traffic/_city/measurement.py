"""How a plan did, on each of several seeds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import Interval, interval
from simgrad._optim.cluster import distribute
from simgrad._protocol.simulation import Outputs
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.program import Plan

SignalLog = dict[str, list[tuple[float, str]]]
"""For each signal, it lists the times of its switches with the states that followed."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """Each array has a row per seed. Only the engine gives `edge_delays`, and SUMO `logs`."""

    seeds: tuple[int, ...]
    delays: Floats
    vehicles: Floats
    stranded: Floats
    """Vehicles that were due and have not arrived at the end."""
    teleports: Floats
    edge_delays: Floats | None = None
    logs: tuple[SignalLog, ...] = ()
    """What the signals of the plan showed."""

    @classmethod
    def of(cls, seeds: Sequence[int], outputs: Outputs, logs: Sequence[SignalLog] = ()) -> Self:
        vehicles, edge_delays = outputs["vehicles"], outputs.get("edge_delay_s")
        counts = vehicles, vehicles - outputs["arrived"], outputs["teleports"]
        return cls(tuple(seeds), outputs["mean_delay_s"], *counts, edge_delays, tuple(logs))

    def joined(self, other: Self) -> Self:
        """Return the runs of both, without the delays by edge."""
        names = ("delays", "vehicles", "stranded", "teleports")
        arrays = {name: np.append(getattr(self, name), getattr(other, name)) for name in names}
        return type(self)(self.seeds + other.seeds, **arrays, logs=self.logs + other.logs)

    @property
    def delay(self) -> Interval:
        return interval(self.delays)

    def to_dict(self) -> dict[str, object]:
        delay = self.delay
        return {
            "mean_delay_s": delay.mean,
            "low_s": delay.low,
            "high_s": delay.high,
            "delay_per_seed_s": self.delays.tolist(),
            "seeds": list(self.seeds),
            "vehicles": float(np.mean(self.vehicles)),
            "stranded": float(np.mean(self.stranded)),
            "teleports": float(np.mean(self.teleports)),
        }


Evaluator = Callable[[Sequence[Plan], Sequence[int]], list[Measurement]]
"""Runs each plan on each seed. An empty plan is today's."""


def engine_evaluator(city: City, threads: int) -> Evaluator:
    def evaluator(plans: Sequence[Plan], seeds: Sequence[int]) -> list[Measurement]:
        ready = map(city.prepared, plans)
        return [
            Measurement.of(seeds, distribute.over(own.simulation(threads=threads)).run(x, seeds))
            for own, x in ready
        ]

    return evaluator
