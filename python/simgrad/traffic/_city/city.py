"""A network with its demand and its signals, ready to run."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from types import MappingProxyType
from typing import Any, Self

from simgrad import _core
from simgrad._base.arrays import Floats, concatenated
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import Parameter
from simgrad.traffic._city.blocks import (
    CitySimulation,
    checked_blocks,
    parameters_of,
    simulation_of,
)
from simgrad.traffic._city.blueprint import Blueprint, SharedTables
from simgrad.traffic._city.discharge import Discharge, discharge_of
from simgrad.traffic._city.foot_tables import (
    crossing_tables,
    edges_beside,
    used_crossings,
    walk_tables,
)
from simgrad.traffic._city.rota import Rota
from simgrad.traffic._city.signal_tables import signal_tables
from simgrad.traffic._city.source import Source
from simgrad.traffic._city.tables import demand_rows, demand_tables, road_tables, usable_connections
from simgrad.traffic._controllers.controller import Block
from simgrad.traffic._controllers.detectors import Sites
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Plan, Timetable
from simgrad.traffic._network.classes import BITS
from simgrad.traffic._network.demand import Flow, WalkFlow
from simgrad.traffic._network.roads import Connection, Crossing
from simgrad.traffic._sumo.omissions import Omitted
from simgrad.traffic._sumo.programs import SIGNAL_TAGS
from simgrad.traffic._sumo.scenario import Contents
from simgrad.traffic._sumo.vocabulary import count_unknown
from simgrad.traffic._sumo.xml import read_xml

_TIMING: tuple[Block, ...] = ("timing",)


class City:
    """What the package knows of a scenario. Users hold it through a `Scenario`."""

    def __init__(
        self,
        contents: Contents,
        generated: TemporaryDirectory[str] | None = None,
        source: Source | None = None,
        parts: Sequence["City"] = (),
    ) -> None:
        """A city of several demands has one of `parts` for each, and their flows in that order."""
        self.contents, config = contents, contents.config
        self.parts, self.rota = tuple(parts), Rota(len(parts) or 1)
        self.path, self.is_generated = (source or config).path, generated is not None
        name = self.path.name.removesuffix(".gz")
        name = config.path.resolve().parent.name if name == "net.xml" else name
        self.name = Path(name).stem if source else re.sub(r"\.(sumocfg|net\.xml)$", "", name)
        self.span = config.begin, config.begin + contents.steps * config.step
        self.plan: Plan = MappingProxyType(contents.programs.running)
        self._blueprints: dict[tuple[Block, ...], Blueprint] = {}
        # The folder of a generated scenario must last as long as the city.
        self._generated, self.source = generated, source

    @property
    def demands(self) -> Sequence["City"]:
        """A city for each demand alone."""
        return self.parts or (self,)

    @property
    def warnings(self) -> tuple[str, ...]:
        listed = "; ".join(f"{what}: {count:,}" for what, count in self._unmodelled.items())
        warning = f"Not modelled, so the engine may differ from SUMO: {listed}."
        return (warning, *self.contents.notes) if listed else self.contents.notes

    @property
    def omitted_traffic(self) -> tuple[str, ...]:
        """What the engine leaves out that keeps it from measuring a gain without SUMO."""
        counts = self._unmodelled.items()
        return tuple(f"{what}: {count:,}" for what, count in counts if isinstance(what, Omitted))

    @cached_property
    def _unmodelled(self) -> Counter[str]:
        counts, programs = self.contents.unmodelled.copy(), self.contents.programs
        for signal, program in self.plan.items():
            shown = [program]
            if signal in self.switched:
                schedule = programs.schedules[signal]
                shown += [programs.named(signal, name) for _, name in schedule.between(*self.span)]
                how = schedule.procedure, schedule.keeps_offsets
                if signal not in self.running and any(own.phases for own in shown):
                    counts[Omitted("signals that are switched on later")] += 1
                elif schedule.procedure and how != ("GSP", True):
                    counts["gradual changes of program (taken at once)"] += 1
            found = (controller_of(own).approximation() for own in shown)
            for what, is_close in dict.fromkeys(filter(None, found)):
                counts[what if is_close else Omitted(what)] += 1
        return counts

    def with_plan(self, path: str | os.PathLike[str]) -> Self:
        """Return this scenario with the programs of an additional file loaded last."""
        root = read_xml(Path(path))
        elements = [root] if root.tag == "tlLogic" else root.children
        logics = [element for element in elements if element.tag in SIGNAL_TAGS]
        if not logics and (root.children or root.tag != "additional"):
            root.fail("holds no <tlLogic>", "Pass a plan, such as plan.add.xml.")
        programs = self.contents.programs.copy()
        programs.load(logics)
        unmodelled = self.contents.unmodelled.copy()
        for element in logics:
            count_unknown(element, unmodelled)
        config = self.contents.config
        config = replace(config, additionals=(*config.additionals, Path(path)))
        return self.changed(config=config, programs=programs, unmodelled=unmodelled)

    def with_programs(self, plan: Plan) -> Self:
        if not plan:
            return self
        programs = self.contents.programs.copy()
        programs.add(plan)
        return self.changed(programs=programs)

    def with_contents(self, contents: Contents, parts: Sequence["City"] = ()) -> Self:
        """Return a city from the same files that shares no tables, so it may have any routes."""
        return type(self)(contents, self._generated, self.source, parts)

    def changed(self, parts: Sequence["City"] = (), **changes: Any) -> Self:
        """Return a copy that shares the tables which still hold. New flows need the same routes."""
        twin = self.with_contents(replace(self.contents, **changes), parts or self.parts)
        shared = ["connections", "crossings", "crossing_edges", "sites"]
        shared += ["_roads"] * (list(twin.running) == list(self.running))
        shared += [] if changes.keys() & {"flows", "walkers", "weights"} else ["_demand"]
        vars(twin).update({name: getattr(self, name) for name in shared})
        return twin

    def simulation(
        self, mode: Mode = exact, *, threads: int | None = None, blocks: Sequence[Block] = _TIMING
    ) -> CitySimulation:
        blocks = checked_blocks(blocks)
        return simulation_of(self.blueprint_for(blocks), self.parameters(blocks), mode, threads)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """The core's tables are built again, and a generated folder stays with its owner."""
        return type(self), (self.contents, None, None, self.parts)

    @cached_property
    def running(self) -> Plan:
        """The programs that the engine starts with. A signal that is off has none."""
        begin = self.span[0]
        return {s: controller_of(own).as_run(begin) for s, own in self.plan.items() if own.phases}

    def parameters(self, blocks: Sequence[Block] = _TIMING) -> list[Parameter]:
        return parameters_of(blocks, self.running, self.span[0])

    @cached_property
    def busy_seconds(self) -> float:
        """How long vehicles keep departing."""
        return self._departing(self.contents.flows)

    @cached_property
    def walking_seconds(self) -> float:
        """How long people keep setting off on foot."""
        return self._departing(self.contents.walkers)

    def _departing(self, flows: Sequence[Flow | WalkFlow]) -> float:
        last = max((flow.timing.last for flow in flows), default=0.0)
        return max(min(last, self.contents.steps * self.contents.config.step), 1.0)

    @cached_property
    def connections(self) -> list[Connection]:
        return usable_connections(self.contents.network, self.contents.flows)

    @cached_property
    def classes(self) -> list[str]:
        """The classes of the vehicles, in the order of the engine's outputs."""
        bits = {
            option.route.vehicle_class for flow in self.contents.flows for option in flow.options
        }
        return [name for name, bit in BITS.items() if bit in bits]

    @cached_property
    def crossings(self) -> list[Crossing]:
        """The crossings that someone may use, in the order of the engine's outputs."""
        return used_crossings(self.contents.walkers)

    @cached_property
    def crossing_edges(self) -> list[int]:
        """For each of the `crossings`, the edge whose delay takes in its weighted waits."""
        return edges_beside(self.crossings, self.connections, self.contents.flows)

    @cached_property
    def discharge(self) -> Discharge:
        return discharge_of(self.connections, self.contents.flows, self.contents.config.step)

    @cached_property
    def movement_rows(self) -> list[list[int]]:
        """For each way from one road to another, its places in `connections`."""
        found: dict[tuple[int, int], list[int]] = {}
        for row, way in enumerate(self.connections):
            found.setdefault((way.origin.edge, way.target.edge), []).append(row)
        return list(found.values())

    @cached_property
    def switched(self) -> frozenset[str]:
        """Signals that a schedule switches during the run.

        Even a switch to the program that runs would take the signal away from a new plan.
        """
        schedules = self.contents.programs.schedules.items()
        return frozenset(signal for signal, own in schedules if own.acts_in(*self.span))

    @cached_property
    def sites(self) -> Sites:
        return Sites(self.contents.network)

    @cached_property
    def _roads(self) -> SharedTables:
        ways, signals = self.connections, self.running
        on_foot = crossing_tables(self.crossings, self.crossing_edges, ways, signals)
        return SharedTables(road_tables(self.contents.network, ways, signals) | on_foot)

    @cached_property
    def _demand(self) -> SharedTables:
        on_foot = walk_tables(self.contents.walkers, self.crossings)
        sizes = [(len(own.contents.flows), len(own.contents.walkers)) for own in self.parts]
        driving = demand_tables(self.contents.flows, self.contents.weights)
        return SharedTables(driving | on_foot | demand_rows(sizes))

    @cached_property
    def blueprint(self) -> Blueprint:
        contents, patience = self.contents, self.contents.config.max_depart_delay
        own = signal_tables(self.sites, self.running, contents.programs, *self.span) | {
            "dt": contents.config.step,
            "steps": contents.steps,
            "ends_when_empty": contents.config.end is None,
            "teleport_after": contents.config.teleport_after,
            "max_depart_delay": -1.0 if patience is None else patience,
            "pedestrian_weight": contents.weights.get("pedestrian", 0.0),
        }
        return Blueprint(self._roads, self._demand, own)

    @property
    def core(self) -> _core.City:
        return self.blueprint.core

    def blueprint_for(self, blocks: tuple[Block, ...]) -> Blueprint:
        if blocks != _TIMING and blocks not in self._blueprints:
            self._blueprints[blocks] = replace(self.blueprint, blocks=blocks)
        return self._blueprints.get(blocks, self.blueprint)

    def prepared(self, plan: Plan) -> tuple["City", Floats]:
        """Return a city and a timing that run the plan. New fixed times need no new tables."""
        if not isinstance(plan, Timetable) and all(
            controller_of(program).differs_only_in_timing(controller_of(self.plan[signal]))
            for signal, program in plan.items()
        ):
            return self, self.timing(plan)
        city = self.with_programs(plan)
        return city, city.timing({})

    def timing(self, changes: Plan) -> Floats:
        """Return the block "timing", with these programs in place of today's."""
        programs = (changes.get(signal, now) for signal, now in self.running.items())
        return concatenated(controller_of(p).timing(self.span[0]) for p in programs)

    def volumes(self, plan: Plan, seed: int = 0) -> Floats:
        """Return the vehicles a second on each of the `connections`, as a mean over the demands."""
        city, x = self.prepared(plan)
        return _core.ChosenRoutes(city.core, x, seed).volumes

    def renamed(self, plan: Plan, suffix: str = "") -> Plan:
        """Give the programs an id that no file of the scenario uses: SUMO refuses a repeat."""
        taken = {name for _, name in self.contents.programs.known}
        names = itertools.chain(["simgrad"], (f"simgrad-{i}" for i in itertools.count(2)))
        name = next(name for name in names if name + suffix not in taken) + suffix
        return {signal: replace(program, program_id=name) for signal, program in plan.items()}

    def input_files(self) -> set[Path]:
        """Return every file that the scenario was made from, as absolute paths."""
        source = {self.source.path.absolute()} if self.source else set()
        return source.union(self.contents.config.input_files(), *map(City.input_files, self.parts))

    def generated_files(self) -> dict[str, str]:
        files = Path(self._generated.name).iterdir() if self._generated else ()
        texts = {path.name: path.read_text(encoding="utf-8") for path in files}
        for number, own in enumerate(self.parts[1:], 2):
            texts |= {f"{number}/{name}": text for name, text in own.generated_files().items()}
        return texts
