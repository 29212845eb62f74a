"""Problems of demand estimation, and how well a run of SUMO meets them."""

import csv
import io
import math
import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError
from simgrad._base.files import write_files
from simgrad.traffic._city.city import City
from simgrad.traffic._city.fitted_set import fitted_set
from simgrad.traffic._city.variants import between
from simgrad.traffic._counts.observations import Count, Observations, Site
from simgrad.traffic._demand.loading import open_scenario
from simgrad.traffic._demand.passages import Passages
from simgrad.traffic._demand.sumo_runs import PassageRuns
from simgrad.traffic._demand.writing import scenario_files
from simgrad.traffic._fit.gauges import Counters, Gauges, Window
from simgrad.traffic._fit_report.sites import CountedSites, rmsn
from simgrad.traffic._network.roads import Edges, Network
from simgrad.traffic._sumo.runner import SumoRunner

_QUARTER = 900.0
_ONE_HELD_OUT_IN = 4
_LEAST_PROBES = 10


@dataclass(frozen=True)
class Inputs:
    """The arguments of `fit_demand` that state a problem."""

    scenario: Path
    counts: Sequence[Path]
    speeds: Sequence[Path] = ()
    od: Path | None = None
    zones: Path | None = None
    begin: float | None = None
    end: float | None = None


class Truth:
    """A scenario with its own demand, as SUMO runs its files."""

    def __init__(self, city: City) -> None:
        begin, end = city.span
        if city.contents.config.end is None:
            end = begin + _QUARTER * math.ceil(city.busy_seconds / _QUARTER)
            city = between(city, begin, end)
        self.city, self._network = city, city.contents.network
        quarters = int((end - begin) / _QUARTER + 1e-9)
        self._bounds = begin + _QUARTER * np.arange(quarters + 1) if quarters else np.r_[begin, end]
        self._turns = sorted(
            {(c.origin.edge, c.target.edge) for c in self._network.connections if c.signal},
            key=self._ids,
        )
        if not self._turns:
            raise InputError(
                f"{city.name} has no signal at which turns could be counted.\n"
                "Give a scenario that has some, or pass --counts."
            )
        self._runs = PassageRuns(city, SumoRunner(city.contents.config, end))

    def run(self, seed: int, bounds: Floats) -> Passages:
        return finished(self._runs.run({}, seed, bounds))

    def observed(self, folder: Path, sumo_seed: int, seed: int) -> tuple[Inputs, list[Count]]:
        """Write what one run shows as a user's files. Return those, and the counts held out."""
        passages = self.run(sumo_seed, self._bounds)
        approaches = list(dict.fromkeys(turn[0] for turn in self._turns))
        hidden = random.Random(seed).sample(approaches, len(approaches) // _ONE_HELD_OUT_IN)
        given, held_out = [], []
        for window, count in self._counted(passages, self._turns):
            (turn,), span = window.paths, (window.begin, window.end)
            if turn[0] in hidden:
                site = Site(window.paths, " to ".join(self._ids(turn)))
                held_out.append(Count(site, *span, count, "held out"))
            else:
                given.append((*self._ids(turn), *span, round(count)))
        if not any(row[-1] for row in given):
            raise InputError(
                f"no vehicle of {self.city.name} passes a counted signal.\n"
                "Give a scenario with more traffic."
            )
        files = {"counts.csv": _csv("from to begin end count", given)}
        if speeds := self._speeds(passages):
            files["speeds.csv"] = _csv("edge begin end speed", speeds)
        write_files(folder, {**files, **self._without_demand(folder)})
        counts, *others = (folder / name for name in files)
        return Inputs(fitted_set(folder)[0], [counts], others), held_out

    def _without_demand(self, folder: Path) -> dict[str, str | bytes]:
        """The types of the route files go too, and so do the cars of additional files."""
        opened = open_scenario(self.city)
        setting = replace(opened, config=replace(opened.config, routes=())).setting(*self.city.span)
        cars = setting.prior
        nobody = replace(cars, route=cars.route[:0], depart=cars.depart[:0], kind=cars.kind[:0])
        return scenario_files(setting, [nobody], folder)

    def _speeds(self, passages: Passages) -> list[tuple[object, ...]]:
        roads = [(edge.number,) for edge in self._network.edges]
        rows: list[tuple[object, ...]] = []
        for window, count in self._counted(passages, roads):
            (road,), interval = window.paths, np.searchsorted(self._bounds, window.begin)
            if count >= _LEAST_PROBES and (seconds := passages.seconds[interval, road[0]]):
                speed = round(float(passages.metres[interval, road[0]] / seconds), 2)
                rows.append((*self._ids(road), window.begin, window.end, speed))
        return rows

    def _counted(self, passages: Passages, paths: Sequence[Edges]) -> list[tuple[Window, float]]:
        spans = list(pairwise(self._bounds.tolist()))
        windows = [Window((path,), *span) for path in paths for span in spans]
        counts = Counters(windows, len(self._network.edges)).count(passages)
        return list(zip(windows, counts.tolist(), strict=True))

    def _ids(self, path: Edges) -> tuple[str, ...]:
        return tuple(self._network.edges[edge].id for edge in path)


class Scorer:
    """Sets a run against the observations, and against counts that no method saw."""

    def __init__(self, network: Network, given: Observations, held_out: Sequence[Count]) -> None:
        self._gauges = Gauges(replace(given, counts=[*given.counts, *held_out]), network)
        self._given, self._held_out = CountedSites(given.counts), CountedSites(held_out)
        self._speeds = np.array([own.speed for own in given.speeds])
        self.bounds = self._gauges.bounds

    def __call__(self, passages: Passages) -> dict[str, Any]:
        """A figure for which there are no observations is NaN."""
        measured = self._gauges.read(passages)
        counts, held_out = np.split(measured.counts, [len(self._given.counted)])
        return {
            "geh_share": self._given.geh_share(counts),
            "rmsn": rmsn(counts, self._given.counted),
            "held_out_rmsn": rmsn(held_out, self._held_out.counted),
            "speed_rmsn": rmsn(measured.speeds, self._speeds),
            "mean_delay_s": measured.mean_delay_s,
            "vehicles": measured.vehicles,
        }


def finished(passages: Passages | None) -> Passages:
    """Only a run that is told to stop gives nothing."""
    assert passages is not None
    return passages


def _csv(columns: str, rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns.split(), *rows])
    return text.getvalue()
