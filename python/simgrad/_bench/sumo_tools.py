"""SUMO's own tools for signals and for demand, and its actuation, as baselines."""

import subprocess
import sys
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from simgrad._base.errors import SimgradError
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Phase, Plan
from simgrad.traffic._counts.observations import Count
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._network.roads import Edges, Network
from simgrad.traffic._sumo.installation import Sumo
from simgrad.traffic._sumo.markup import document, xml_text
from simgrad.traffic._sumo.plan_file import plan_xml, seconds_text
from simgrad.traffic._sumo.staging import copy_xml
from simgrad.traffic._sumo.xml import Element
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator

TOOLS = ("tlsCycleAdaptation.py", "tlsCoordinator.py")
_RANDOM_TRIPS, _FRINGE_FACTOR = 5000, 10


def plain_actuation(scenario: City) -> Plan:
    """Actuate each fixed signal, with netconvert's greens of 5 to 50 s and none of our rules."""

    def ranged(phase: Phase) -> Phase:
        if "y" in phase.state or "g" not in phase.state.lower():
            return phase
        least, most = phase.min_duration or 5.0, phase.max_duration or 50.0
        return replace(phase, min_duration=least, max_duration=most)

    return scenario.renamed(
        {
            signal: replace(program, kind="actuated", phases=tuple(map(ranged, program.phases)))
            for signal, program in scenario.plan.items()
            if controller_of(program).control == "fixed"
        }
    )


def tool_plans(scenario: City, sumo: SumoEvaluator) -> Iterator[tuple[str, Plan | str]]:
    """Yield each tool's plan, with its default settings, or why it has none."""
    config = scenario.contents.config
    with tempfile.TemporaryDirectory(prefix="simgrad-") as name:
        folder = Path(name)
        # The tools take neither trips nor flows, so they get the routes that SUMO drove.
        routes = {"vehroute-output": str(folder / "routes.xml"), "vehroute-output.sorted": "true"}
        flags = ("last-route", "write-unfinished", "intended-depart")
        sumo.run({}, 0, options=routes | {f"vehroute-output.{flag}": "true" for flag in flags})
        running = scenario.renamed({s: p for s, p in scenario.plan.items() if p.phases})
        (folder / "today.xml").write_text(plan_xml(running), encoding="utf-8")
        extras = {TOOLS[0]: ["-b", str(config.begin)], TOOLS[1]: ["-a", "today.xml"]}
        for tool in TOOLS:
            files = ["-n", str(config.network.resolve()), "-r", "routes.xml", "-o", "plan.xml"]
            try:
                _run_tool(tool, [*files, *extras[tool]], folder)
                yield tool, _changes(scenario, folder, sets_offsets=tool == TOOLS[1])
            except (SimgradError, ET.ParseError) as error:
                yield tool, str(error).splitlines()[0]


def _changes(scenario: City, folder: Path, *, sets_offsets: bool) -> Plan:
    base = scenario.with_plan(folder / "today.xml") if sets_offsets else scenario
    loaded = base.with_plan(folder / "plan.xml").plan
    return scenario.renamed(
        {s: program for s, program in loaded.items() if program != base.plan[s]}
    )


def random_routes(city: City, seed: int) -> list[Edges]:
    """Return the routes of randomTrips.py, most of which start and end at the network's edge."""
    with tempfile.TemporaryDirectory(prefix="simgrad-") as name:
        folder = Path(name)
        copy_xml(city.contents.config.network, folder / "net.xml", _give_priority)
        flags = [f"--end={_RANDOM_TRIPS}", f"--fringe-factor={_FRINGE_FACTOR}", f"--seed={seed}"]
        _run_tool("randomTrips.py", ["-n", "net.xml", "-r", "pool.xml", *flags], folder)
        return list(_demand_in(folder / "pool.xml", city.contents.network).routes)


def _give_priority(element: Element, _: Element) -> None:
    """SUMO runs roads that have none, such as the built-in grid's, but duarouter refuses them."""
    if element.tag == "edge":
        element.attributes.setdefault("priority", "-1")


def sampled_demand(
    network: Network, pool: Sequence[Edges], counts: Sequence[Count], seed: int, *flags: str
) -> Demand:
    """Return the vehicles that routeSampler.py draws from the pool.

    It knows no count of several paths together, so it does not get those.
    """
    intervals: dict[tuple[float, float], list[str]] = {}
    for count in (own for own in counts if len(own.site.paths) == 1):
        first, *rest = (network.edges[edge].id for edge in count.site.paths[0])
        number = str(round(count.vehicles))
        if rest:
            via = {"via": " ".join(rest[:-1])} if rest[:-1] else {}
            row = xml_text("edgeRelation", {"from": first, "to": rest[-1], "count": number} | via)
        else:
            row = xml_text("edge", {"id": first, "entered": number})
        intervals.setdefault((count.begin, count.end), []).append(row)
    data = (
        xml_text("interval", {"begin": seconds_text(begin), "end": seconds_text(end)}, rows)
        for (begin, end), rows in sorted(intervals.items())
    )
    routes = (
        xml_text("route", {"edges": " ".join(network.edges[edge].id for edge in route)})
        for route in pool
    )
    with tempfile.TemporaryDirectory(prefix="simgrad-") as name:
        folder = Path(name)
        (folder / "counts.xml").write_text(document("data", data), encoding="utf-8")
        (folder / "pool.xml").write_text(document("routes", routes), encoding="utf-8")
        files = ["-r", "pool.xml", "-t", "counts.xml", "-d", "counts.xml", "-o", "sampled.xml"]
        _run_tool("routeSampler.py", [*files, f"--seed={seed}", *flags], folder)
        return _demand_in(folder / "sampled.xml", network)


def _demand_in(path: Path, network: Network) -> Demand:
    """Each vehicle has a route of its own."""
    vehicles = ET.parse(path).findall("vehicle")
    routes = [
        tuple(network.edge_by_id[name].number for name in route.attrib["edges"].split())
        for vehicle in vehicles
        for route in vehicle.findall("route")
    ]
    depart = np.array([vehicle.attrib["depart"] for vehicle in vehicles], float)
    return Demand(routes, np.arange(len(routes)), depart, np.zeros(len(routes), int))


def _run_tool(tool: str, arguments: Sequence[str], folder: Path) -> None:
    environment = Sumo().environment
    script = Path(environment.get("SUMO_HOME", ""), "tools", tool)
    command = [sys.executable, str(script), *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"{tool} failed"]
        # A tool's traceback may only follow from the error of a program that it ran.
        raise SimgradError(next((own for own in lines if own.startswith("Error")), lines[-1]))
