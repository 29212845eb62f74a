"""Reads a whole scenario: the configuration, and each file that it names."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from simgrad._base.errors import InputError
from simgrad._base.memory import collector_paused
from simgrad.traffic._network.demand import Flow, WalkFlow
from simgrad.traffic._network.roads import Network
from simgrad.traffic._sumo.census import check_vehicles
from simgrad.traffic._sumo.config import Config, demand_advice, read_config
from simgrad.traffic._sumo.demand import DemandReader
from simgrad.traffic._sumo.departures import FLOWS, WAITS_FOR_LOAD
from simgrad.traffic._sumo.network import read_network
from simgrad.traffic._sumo.omissions import Omitted, describe, has_riders, mark_options
from simgrad.traffic._sumo.people import PEOPLE, PeopleReader
from simgrad.traffic._sumo.programs import SIGNAL_TAGS, Programs
from simgrad.traffic._sumo.stops import STOPPING_PLACES
from simgrad.traffic._sumo.vocabulary import count_unknown
from simgrad.traffic._sumo.xml import WRAPPERS, Element, read_xml

MAX_STEPS = 10_000_000
VEHICLES = ("vehicle", "trip", "flow")
TRAVELLERS = (*VEHICLES, *PEOPLE)

# A scenario with no end is cut off this long after its last departure, should it never empty.
_LONGEST_TAIL = 6 * 3600.0
_TYPES = ("vType", "vTypeDistribution")
_PLACES = ("route", "routeDistribution", "taz")
_DEFINITIONS = frozenset((*SIGNAL_TAGS, *_PLACES, *STOPPING_PLACES, "type"))
_OBSERVERS = frozenset(
    (
        *("e1Detector", "e2Detector", "e3Detector", "inductionLoop", "instantInductionLoop"),
        *("laneAreaDetector", "entryExitDetector", "edgeData", "laneData", "routeProbe"),
        *("vTypeProbe", "timedEvent", "poly", "poi", "param", "location", "metadata"),
    )
)


Files = Sequence[tuple[Path, list[Element]]]
"""The additional files and then the route files, each with what it holds."""


class Roads(NamedTuple):
    """What is known before the additional files and the route files are read."""

    network: Network
    logics: list[Element]
    zones: list[Element]
    unmodelled: Counter[str]


@dataclass(frozen=True, eq=False)
class Contents:
    config: Config
    roads: Roads
    programs: Programs
    flows: list[Flow]
    steps: int
    unmodelled: Counter[str]
    classes: Mapping[str, str]
    """The vehicle class of each type, by the type's id."""
    weights: Mapping[str, float] = field(default_factory=dict)
    """The weight of each class whose delay does not count once."""
    notes: tuple[str, ...] = ()
    """Warnings about how this differs from what its files say."""
    walkers: Sequence[WalkFlow] = ()

    @property
    def network(self) -> Network:
        return self.roads.network


@collector_paused()
def read_scenario(path: Path) -> Contents:
    unmodelled: Counter[str] = Counter()
    config = read_config(path, unmodelled)
    check_vehicles(config)
    contents = read_contents(config, read_roads(config, unmodelled), read_files(config))
    if not contents.flows:
        skipped = f" Not modelled: {', '.join(contents.unmodelled)}." if contents.unmodelled else ""
        raise InputError(
            f"{path}: no vehicle departs between the scenario's begin and its end.{skipped}\n"
            f"Check its route-files, begin and end. {demand_advice(path)}"
        )
    return contents


def read_roads(config: Config, unmodelled: Counter[str]) -> Roads:
    root = read_xml(config.network)
    return Roads(read_network(root, unmodelled), root.all("tlLogic"), root.all("taz"), unmodelled)


def read_files(config: Config) -> Files:
    return [(file, list(elements_of(file))) for file in (*config.additionals, *config.routes)]


def read_contents(config: Config, roads: Roads, files: Files) -> Contents:
    """It may have no vehicles."""
    network, unmodelled = roads.network, roads.unmodelled.copy()
    programs = Programs(network, config.begin, config.jam_threshold)
    programs.load(roads.logics, defines_signals=True)
    everything = [element for _, elements in files for element in elements]
    for element in (element for element in everything if element.tag not in TRAVELLERS):
        if element.tag in _DEFINITIONS:
            count_unknown(element, unmodelled)
        elif element.tag not in _TYPES and element.tag not in _OBSERVERS:
            unmodelled[describe(element)] += 1
        if element.tag in SIGNAL_TAGS:
            programs.load([element])

    demand = read_vehicles(config, roads, files, unmodelled)
    flows = [own.flow for own in demand.routed()]
    triggered = {
        element.text(name, "")
        for element in everything
        if element.tag in VEHICLES and element.text("depart", "") in WAITS_FOR_LOAD
        for name in ("id", "line")
    }
    people = PeopleReader(config, network, demand, triggered, unmodelled).flows(everything)
    if (on_demand := demand.stops.on_demand) and has_riders(everything):
        unmodelled[Omitted("stops on demand (passed, as no one rides)")] += on_demand
    mark_options(unmodelled, config, has_given_routes=demand.has_given_routes)
    steps = _steps(config, [*flows, *people])
    classes = demand.types.classes()
    return Contents(config, roads, programs, flows, steps, unmodelled, classes, walkers=people)


def read_vehicles(
    config: Config, roads: Roads, files: Files, unmodelled: Counter[str]
) -> DemandReader:
    """Return a reader that has seen the vehicles, and all that they refer to."""
    demand = DemandReader(config, roads.network, unmodelled)
    for element in itertools.chain(roads.zones, *(elements for _, elements in files)):
        if element.tag in _TYPES:
            demand.types.define(element)
        elif element.tag in _PLACES:
            demand.places.define(element)
        elif element.tag in STOPPING_PLACES:
            demand.stops.define(element)
    for file, elements in files:
        vehicles = [element for element in elements if element.tag in VEHICLES]
        demand.read(vehicles, must_be_sorted=config.needs_sorted_routes and file in config.routes)
    return demand


def elements_of(path: Path) -> Iterator[Element]:
    """Yield what an additional file or a route file holds, with its includes."""
    root = read_xml(path)
    is_alone = root.tag in ("tlLogic", *_TYPES, *TRAVELLERS)
    return _unwrapped([root] if is_alone else root.children)


def _unwrapped(elements: list[Element]) -> Iterator[Element]:
    for element in elements:
        if element.tag not in ("interval", *WRAPPERS):
            yield element
            continue
        times = {name: element.text(name) for name in ("begin", "end") if name in element}
        for child in _unwrapped(element.children):
            if child.tag in FLOWS:
                child.attributes = times | child.attributes
            yield child


def _steps(config: Config, flows: list[Flow | WalkFlow]) -> int:
    if config.end is None:
        seconds = max((flow.timing.last for flow in flows), default=0.0) + _LONGEST_TAIL
    else:
        seconds = config.end - config.begin
    if seconds / config.step > MAX_STEPS:
        raise InputError(
            f"{config.path}: the scenario lasts more than the limit of {MAX_STEPS:,} steps.\n"
            "Set its begin and end around the hours that you want to retime."
        )
    return math.ceil(seconds / config.step - 1e-9)
