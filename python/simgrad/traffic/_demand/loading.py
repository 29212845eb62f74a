"""Opens a scenario for a fit, and parts its cars from the traffic that stays."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._base.memory import collector_paused
from simgrad.traffic._city.city import City
from simgrad.traffic._city.fitted_set import fitted_set
from simgrad.traffic._city.scenario import Scenario, ScenarioLike, city_of, config_in
from simgrad.traffic._demand.prior import PriorReader
from simgrad.traffic._demand.setting import Kept, Setting
from simgrad.traffic._demand.staying import in_order, pinned, scaled, used_definitions
from simgrad.traffic._network.roads import Network
from simgrad.traffic._sumo.census import check_vehicles
from simgrad.traffic._sumo.config import Config, config_of, read_config
from simgrad.traffic._sumo.osm import refuse_map
from simgrad.traffic._sumo.plan_file import seconds_text
from simgrad.traffic._sumo.scenario import Files, Roads, read_contents, read_files, read_roads
from simgrad.traffic._sumo.xml import Element, root_tag
from simgrad.traffic._utdf.records import is_utdf

_WARM_UP = 300.0
"""A scenario with no begin of its own starts this long before the counts, to fill its roads."""


@dataclass(frozen=True, eq=False)
class OpenedScenario:
    """A scenario whose network is read. Its hours may still depend on the counts."""

    config: Config
    roads: Roads
    begin: float | None
    end: float | None
    notes: tuple[str, ...]
    city: City | None
    """The whole scenario, if it was loaded before. It holds the files of a generated one."""

    @property
    def network(self) -> Network:
        return self.roads.network

    @property
    def zone_files(self) -> tuple[Path, ...]:
        """The files that may hold zones or detectors."""
        config = self.config
        return (*[config.network] * bool(self.roads.zones), *config.additionals, *config.routes)

    def input_files(self) -> set[Path]:
        """Return every file that the scenario is made from, as absolute paths."""
        return (self.city or self.config).input_files()

    @collector_paused()
    def setting(self, first: float, last: float) -> Setting:
        """Return the setting for observations from `first` to `last`."""
        config = self._spanning(first, last)
        check_vehicles(config)
        written = read_files(config)
        files = [(path, [pinned(e, self.config, config) for e in own]) for path, own in written]
        reader = PriorReader(config, self.roads, files)
        prior, kinds = reader.prior()
        kinds += (bus := reader.bus(kinds[0]))

        left = [(path, list(scaled(reader.staying(own), config.scale))) for path, own in files]
        additionals = left[: len(config.additionals)]
        in_routes = [element for _, own in left[len(additionals) :] for element in own]
        travellers = in_order([*in_routes, *reader.drawn_to_stay], config)
        definitions = used_definitions(in_routes, travellers)
        # No route file has this path, so nothing is dropped again for its order.
        staying = [*additionals, (Path(), [*definitions, *travellers])]
        before = dict(written)
        kept = Kept(
            definitions,
            travellers,
            additionals={path: own for path, own in additionals if own != before[path]},
            ids=_ids(staying),
            types={kind.type_id: reader.types.defined[kind.type_id][0] for kind in kinds},
            params={number: kind.params for number, kind in enumerate(kinds) if kind.params},
        )
        city = self._city(config, staying, reader)
        read = [reader.kind(kind) for kind in kinds]
        return Setting(city, read, prior, kept, bus=len(kinds) - 1 if bus else None)

    def _city(self, config: Config, staying: Files, reader: PriorReader) -> City:
        """It also warns of what the engine does not model in the prior."""
        options = {name: text for name, text in config.traffic_options.items() if name != "scale"}
        config = replace(config, scale=1.0, traffic_options=options)
        contents = read_contents(config, self.roads, staying)
        contents = replace(
            contents,
            unmodelled=contents.unmodelled | reader.unmodelled,
            classes={**reader.types.classes(), **contents.classes},
            notes=(*self.notes, *reader.notes),
        )
        return self.city.with_contents(contents) if self.city else City(contents)

    def _spanning(self, first: float, last: float) -> Config:
        step, begin = self.config.step, self.begin
        if begin is None:
            begin = round(math.floor(max(first - _WARM_UP, 0.0) / step + 1e-9) * step, 3)
        end = last if self.end is None else self.end
        _check_span(self.config.path, begin, end)
        span = {"begin": seconds_text(begin), "end": seconds_text(end)}
        options = self.config.traffic_options | span
        return replace(self.config, begin=begin, end=end, traffic_options=options)


@collector_paused()
def open_scenario(
    scenario: ScenarioLike, *, begin: float | None = None, end: float | None = None
) -> OpenedScenario:
    """It may also be a network file, or a folder with one. `begin` and `end` replace its own."""
    city = None
    notes: tuple[str, ...] = ()
    if isinstance(scenario, Scenario | City) or is_utdf(Path(scenario)):
        city = city_of(scenario)
        config, roads, notes = city.contents.config, city.contents.roads, city.contents.notes
    else:
        unmodelled: Counter[str] = Counter()
        config = _config(Path(scenario), unmodelled)
        roads = read_roads(config, unmodelled)
        if config.path == config.network and Path(scenario).is_dir():
            notes = (f"{scenario} holds no .sumocfg, so only {config.network.name} is read.",)
    if begin is None and "begin" in config.traffic_options:
        begin = config.begin
    end = config.end if end is None else end
    _check_span(config.path, begin, end)
    return OpenedScenario(config, roads, begin, end, notes, city)


def _config(path: Path, unmodelled: Counter[str]) -> Config:
    path = _scenario_in(path) if path.is_dir() else path
    refuse_map(path)
    if root_tag(path) != "net":
        return read_config(path, unmodelled)
    return config_of(Element("configuration", {}, path, 1), unmodelled, network=path)


def _scenario_in(folder: Path) -> Path:
    """Of an earlier fit's demands, the best estimate is taken."""
    configs = set(folder.glob("*.sumocfg"))
    if configs and configs == set(fitted := fitted_set(folder)):
        return fitted[0]
    networks = [*folder.glob("*net.xml"), *folder.glob("*net.xml.gz")]
    return networks[0] if len(networks) == 1 and not configs else config_in(folder)


def _check_span(path: Path, begin: float | None, end: float | None) -> None:
    for name, time in (("begin", begin), ("end", end)):
        if time is not None and not (isinstance(time, Real) and 0 <= time < 1e15):
            raise InputError(f"{name} must be a number of seconds, 0 or more, not {time!r}.")
    if end is not None and end <= (begin or 0.0):
        raise InputError(
            f"{path}: the end, {end:g} s, is not after the begin, {begin or 0:g} s.\n"
            "Give a begin and an end around the hours that were counted."
        )


def _ids(files: Files) -> frozenset[str]:
    elements = (own for _, held in files for top in held for own in (top, *top.all("vType")))
    return frozenset(element.text("id") for element in elements if "id" in element)
