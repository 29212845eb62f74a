"""Runs SUMO on a demand, and reads where and when its vehicles drove."""

import itertools
import math
import threading
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simgrad._base.arrays import Floats, Ints
from simgrad.traffic._city.city import City
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._demand.passages import Passages
from simgrad.traffic._demand.route_file import routes_xml
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._sumo.markup import document, xml_text
from simgrad.traffic._sumo.plan_file import seconds_text
from simgrad.traffic._sumo.runner import Added, SumoRunner
from simgrad.traffic._validate.trip_info import read_trips

_ROUTES, _EDGES = "routes.xml", "edges.xml"
_OUTPUTS = {
    "vehroute-output": _ROUTES,
    "vehroute-output.exit-times": "true",
    "vehroute-output.last-route": "true",
    "vehroute-output.write-unfinished": "true",
    "precision": "3",
}
# Each <edgeData> slows every step, and each interval costs an output. So one serves all the
# bounds, unless that takes more than this many intervals beyond theirs.
_MAX_EXTRA_INTERVALS = 300


class SumoRuns:
    def __init__(self, setting: Setting) -> None:
        self._setting, city, kept = setting, setting.city, setting.kept
        config = city.contents.config
        # What is left of the route files goes into one, under the name of the first.
        routes = config.routes[:1] or (Path("kept.rou.xml"),)
        held = {**kept.additionals, routes[0]: [*kept.definitions, *kept.travellers]}
        self._runner = SumoRunner(replace(config, routes=routes), config.end or city.span[1], held)
        self._runs, self.sumo = PassageRuns(city, self._runner), self._runner.sumo

    def check(self) -> None:
        """Fail now, not after the fit, if SUMO cannot load the scenario."""
        routes = self._route_file(self._setting.prior)
        self._runner.check(routes, {"route-steps": "0"})  # It then reads all routes at once.

    def run(
        self,
        demand: Demand,
        seed: int,
        bounds: Sequence[float] | Floats,
        stop: threading.Event | None = None,
    ) -> Passages | None:
        """Return None only if `stop` is set. `bounds` rise, and are on the scenario's clock."""
        return self._runs.run(self._route_file(demand), seed, bounds, stop)

    def _route_file(self, demand: Demand) -> Added:
        return {"route-files": {"fitted.rou.xml": routes_xml(self._setting, demand)}}


class PassageRuns:
    """Runs whatever a runner holds. It has the network and the hours of the city."""

    def __init__(self, city: City, runner: SumoRunner) -> None:
        self._config, self._last_step = city.contents.config, city.contents.steps
        self._numbers = {edge.id: edge.number for edge in city.contents.network.edges}
        self._runner = runner

    def run(
        self,
        added: Added,
        seed: int,
        bounds: Sequence[float] | Floats,
        stop: threading.Event | None = None,
    ) -> Passages | None:
        steps = self._steps(np.asarray(bounds, float))
        added = {**added, "additional-files": {"probe.add.xml": self._probes(steps)}}
        options = _OUTPUTS | {"seed": str(seed % 2**31)}
        done = self._runner.run(lambda folder: self._read(folder, steps), added, options, stop)
        return done[0] if done else None

    def _steps(self, times: Floats) -> Ints:
        """Return the first step that does not start before each time."""
        steps = np.ceil((times - self._config.begin) / self._config.step - 1e-6)
        return np.asarray(steps.clip(0, self._last_step), int)

    def _probes(self, steps: Ints) -> str:
        bounds = np.unique(steps).tolist()
        lengths = np.diff(bounds).tolist()
        if lengths:
            common = math.gcd(*lengths)
            if (count := sum(lengths) // common) <= len(lengths) + _MAX_EXTRA_INTERVALS:
                lengths = [common] * count
        probes: list[str] = []
        step = self._config.step
        begin = self._config.begin + step * min(bounds, default=0)
        for length, equal in itertools.groupby(lengths):
            end = begin + step * sum(equal)
            times = {"begin": begin, "end": end, "period": step * length}
            attributes = {name: seconds_text(time) for name, time in times.items()}
            attributes |= {"id": f"simgrad-{len(probes)}", "file": _EDGES, "excludeEmpty": "true"}
            probes.append(
                xml_text("edgeData", attributes | {"writeAttributes": "sampledSeconds speed"})
            )
            begin = end
        return document("additional", probes)

    def _read(self, folder: Path, steps: Ints) -> Passages:
        vehicle, edge, left = self._read_routes(folder / _ROUTES)
        trips, _ = read_trips(folder, {}, {})
        return Passages(
            vehicle,
            edge,
            left,
            *self._read_edges(folder / _EDGES, steps),
            mean_delay_s=trips["mean_delay_s"],
            vehicles=trips["vehicles"],
            never_inserted=trips["vehicles"] - len(np.unique(vehicle)),
            teleports=trips["teleports"],
        )

    def _read_routes(self, path: Path) -> tuple[Ints, Ints, Floats]:
        lengths: list[int] = []
        edges: list[int] = []
        times: list[str] = []
        for _, element in ET.iterparse(path):
            if element.tag != "vehicle":
                continue
            route = element.findall(".//route")[-1]
            names, exits = route.attrib["edges"].split(), route.get("exitTimes", "").split()
            lengths.append(len(names))
            edges += map(self._numbers.__getitem__, names)
            times += (exits + ["-1"] * len(names))[: len(names)]
            element.clear()
        left = np.array(times, float)
        vehicle = np.repeat(np.arange(len(lengths)), lengths)
        return vehicle, np.array(edges, int), np.where(left < 0, np.inf, left)

    def _read_edges(self, path: Path, steps: Ints) -> tuple[Floats, Floats]:
        metres, seconds = np.zeros((2, max(len(steps) - 1, 0), len(self._numbers)))
        for _, interval in ET.iterparse(path) if len(np.unique(steps)) > 1 else ():
            if interval.tag != "interval":
                continue
            start = self._steps(np.array(float(interval.attrib["begin"])))
            row = np.searchsorted(steps, start, side="right") - 1
            for edge in interval:
                if "speed" in edge.attrib and edge.attrib["id"] in self._numbers:
                    place = row, self._numbers[edge.attrib["id"]]
                    seconds[place] += (time := float(edge.attrib["sampledSeconds"]))
                    metres[place] += time * float(edge.attrib["speed"])
            interval.clear()
        return metres, seconds
