"""Reads a .sumocfg."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from simgrad._base.errors import InputError
from simgrad._base.files import is_file
from simgrad.traffic._sumo.markup import document, xml_text
from simgrad.traffic._sumo.options import affects_traffic, is_passed_on, names_inputs, usual_name
from simgrad.traffic._sumo.osm import refuse_map
from simgrad.traffic._sumo.references import with_references
from simgrad.traffic._sumo.xml import Element, read_xml

_OWN_FILES = ("net-file", "route-files", "additional-files")
_VARIABLE = re.compile(r"\$\{(.+?)\}")
_ROUTING_MEMORY = 180.0


@dataclass(frozen=True)
class Config:
    path: Path
    network: Path
    routes: tuple[Path, ...]
    additionals: tuple[Path, ...]
    begin: float
    end: float | None
    step: float
    scale: float
    teleport_after: float
    max_depart_delay: float | None
    """SUMO drops a vehicle that has waited this long to enter."""
    jam_threshold: float
    skips_unroutable: bool
    needs_sorted_routes: bool
    defaults: Element
    """The `default.*` options, under the names of the attributes that they stand in for."""
    traffic_options: dict[str, str]
    """All options that bear on the traffic, under their usual names, for running SUMO itself."""
    option_files: dict[str, tuple[Path, ...]]
    """The files of the other options that name inputs, such as `weight-files`."""

    def file_lists(self) -> dict[str, tuple[Path, ...]]:
        """Return the files of each option that names inputs."""
        own = (self.network,), self.routes, self.additionals
        return dict(zip(_OWN_FILES, own, strict=True)) | self.option_files

    @property
    def is_mesoscopic(self) -> bool:
        option = Element("mesosim", self.traffic_options, self.path, 1)
        return option.flag("mesosim")

    def input_files(self) -> set[Path]:
        """Return every file that reading or running the scenario reads, as absolute paths."""
        named = with_references(path for paths in self.file_lists().values() for path in paths)
        return {self.path.absolute(), *named}


def read_config(path: Path, unmodelled: Counter[str]) -> Config:
    refuse_map(path)
    root = read_xml(path)
    if root.tag in ("net", "routes", "additional"):
        more = f" {demand_advice(path)}" if root.tag == "net" else ""
        root.fail("is not a configuration", f"Pass the .sumocfg that names this file.{more}")
    return config_of(root, unmodelled)


def config_xml(options: Mapping[str, str]) -> str:
    """Return a configuration with those of the options that have a value."""
    rows = (xml_text(name, {"value": value}) for name, value in options.items() if value)
    return document("configuration", rows)


def demand_advice(path: Path) -> str:
    command = f"simgrad demand {shlex.quote(str(path))} --counts FILE --out DIR"
    return f"If you have counts and no routes, run: {command}"


def config_of(root: Element, unmodelled: Counter[str], network: Path | None = None) -> Config:
    """With a `network`, the root need not name one."""
    path = root.path
    options = _Options(root)
    networks = (network,) if network else _files(options.take("net-file"))
    if len(networks) != 1:
        raise InputError(
            f"{path}: the configuration names {len(networks)} networks.\n"
            'Give it one <net-file value="..."/>.'
        )
    begin = options.take("begin").time("value", 0.0)
    end = options.take("end").time("value", -1.0)
    if 0 <= end <= begin:
        options.take("end").fail(f"is not after the begin, {begin:g} s", "Set a later end.")
    patience = options.take("max-depart-delay").time("value", -1.0)
    config = Config(
        path=path,
        network=networks[0],
        routes=_files(options.take("route-files")),
        additionals=_files(options.take("additional-files")),
        begin=begin,
        end=end if end >= 0 else None,
        step=_step_length(options.take("step-length")),
        scale=options.take("scale").number("value", 1.0, low=0),
        teleport_after=options.take("time-to-teleport").time("value", 300.0),
        max_depart_delay=patience if patience >= 0 else None,
        jam_threshold=options.take("tls.actuated.jam-threshold").number("value", -1.0),
        skips_unroutable=options.take("ignore-route-errors").flag("value"),
        needs_sorted_routes=options.take("route-steps").time("value", 200.0) > 0,
        defaults=_defaults(options, root),
        traffic_options=options.for_traffic(),
        option_files=options.other_files(),
    )
    options.take("junction-taz")
    samples = options.take("device.rerouting.adaptation-steps").number("value", _ROUTING_MEMORY)
    interval = options.take("device.rerouting.adaptation-interval").time("value", 1.0)
    if (memory := samples * interval) != _ROUTING_MEMORY:
        unmodelled[f"routes chosen by the speeds of the last {memory:g} s"] += 1
    unmodelled.update(f"the option {name}" for name in options.unread())
    return config


def _step_length(option: Element) -> float:
    step = option.time("value", 1.0)
    if not 0.001 <= step <= 10:
        option.refuse("value", "a step from 0.001 to 10 seconds")
    return step


def _defaults(options: "_Options", root: Element) -> Element:
    attributes = {}
    for name in ("departSpeed", "departLane", "speedDev", "carFollowModel"):
        if "value" in (option := options.take(f"default.{name.lower()}")):
            attributes[name] = option.text("value")
    return Element("configuration", attributes, root.path, root.line)


class _Options:
    def __init__(self, root: Element) -> None:
        self._root = root
        self._read: set[str] = set()
        self._options: dict[str, Element] = {}
        for option in _descendants(root):
            value = option.attributes.get("value", option.attributes.get("v", option.content))
            if value:
                name = usual_name(option.tag)
                if name in self._options:
                    option.fail("is set twice", "Keep one of the two.")
                value = _expanded(option, value) if is_passed_on(name) else value
                self._options[name] = Element(option.tag, {"value": value}, root.path, option.line)

    def take(self, name: str) -> Element:
        self._read.add(name)
        return self._options.get(name) or Element(name, {}, self._root.path, self._root.line)

    def other_files(self) -> dict[str, tuple[Path, ...]]:
        return {
            name: _files(option)
            for name, option in self._options.items()
            if names_inputs(name) and name not in _OWN_FILES
        }

    def for_traffic(self) -> dict[str, str]:
        return {n: own.text("value") for n, own in self._options.items() if is_passed_on(n)}

    def unread(self) -> list[str]:
        return [
            name
            for name, option in self._options.items()
            if name not in self._read and affects_traffic(name, option.text("value").strip())
        ]


def _expanded(option: Element, value: str) -> str:
    """SUMO would put nothing for a variable that is not set, and so run another scenario."""
    for name in _VARIABLE.findall(value):
        if name not in os.environ:
            option.fail(
                f"uses ${{{name}}}, which is not set",
                "Set that environment variable, or write its value in the file.",
            )
    return _VARIABLE.sub(lambda found: os.environ[found[1]], value)


def _descendants(element: Element) -> Iterator[Element]:
    for child in element.children:
        yield child
        yield from _descendants(child)


def _files(option: Element) -> tuple[Path, ...]:
    names = [part.strip() for part in re.split("[,;]", option.text("value", ""))]
    return tuple(_find(option, name) for name in names if name)


def _find(option: Element, name: str) -> Path:
    """SUMO saves a space as %20, and on Windows a backslash between folders."""
    if name.startswith(("~/", "~\\")):
        name = os.path.expanduser("~") + name[1:]  # noqa: PTH111
    for spelling in (name, unquote(name), unquote(name).replace("\\", "/")):
        if is_file(path := option.path.parent / spelling):
            refuse_map(path)
            return path
    problem = f"names {option.path.parent / name}, which is not a file"
    advice = "Names count from the configuration's folder, with commas between them."
    raise InputError(option.message(problem, advice))
