"""Reads a .sumocfg."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from simgrad._errors import InputError
from simgrad.traffic._sumo.xml import Element, read_xml

_SYNONYMS = {
    "n": "net-file",
    "net": "net-file",
    "r": "route-files",
    "routes": "route-files",
    "a": "additional-files",
    "additional": "additional-files",
    "b": "begin",
    "e": "end",
    "carfollow.model": "default.carfollowmodel",
}

# Options that change what SUMO writes or shows, or how fast it runs, but not the traffic. Scoring
# overrides the last few.
_HARMLESS = re.compile(
    r".*(output|dump|log|validation|warnings|threads|precision).*|v|verbose|W|l|H|gui.*|g|start|S"
    r"|quit-on-end|Q|delay|d|window-.*|tracker-.*|breakpoints.*|save-.*|print-options|language"
    r"|write-.*|human-readable-time|tripinfo|summary|vehroutes?|route-steps|s|remote-port"
    r"|num-clients|(person-)?device\.(emissions|tripinfo|fcd|vehroute|ssm|bt.*|battery)\..*"
    r"|emissions\..*|phemlight.*|pedestrian\..*|persontrip\..*|routing-algorithm|eager-insert"
    r"|default\.emergencydecel|emergencydecel\..*|ignore-accidents|collision\..*|tls\.actuated\..*"
    r"|seed|srand|random|thread-rngs|max-depart-delay|time-to-teleport\.remove"
)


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
    skips_unroutable: bool
    needs_sorted_routes: bool
    defaults: Element
    """The `default.*` options, under the names of the attributes that they stand in for."""


def read_config(path: Path, unmodelled: Counter[str]) -> Config:
    root = read_xml(path)
    if root.tag in ("net", "routes", "additional"):
        root.fail("is not a configuration", "Pass the .sumocfg that names this file.")
    options = _Options(root)
    networks = options.files("net-file")
    if len(networks) != 1:
        raise InputError(
            f"{path}: the configuration names {len(networks)} networks.\n"
            'Give it one <net-file value="..."/>.'
        )
    begin = options.take("begin").time("value", 0.0)
    end = options.take("end").time("value", -1.0)
    if 0 <= end <= begin:
        options.take("end").fail(f"is not after the begin, {begin:g} s", "Set a later end.")
    config = Config(
        path=path,
        network=networks[0],
        routes=options.files("route-files"),
        additionals=options.files("additional-files"),
        begin=begin,
        end=end if end >= 0 else None,
        step=_step_length(options.take("step-length")),
        scale=options.take("scale").number("value", 1.0, low=0),
        teleport_after=options.take("time-to-teleport").time("value", 300.0),
        skips_unroutable=options.take("ignore-route-errors").flag("value"),
        needs_sorted_routes=options.take("route-steps").time("value", 200.0) > 0,
        defaults=_defaults(options, root),
    )
    options.take("junction-taz")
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
                name = _SYNONYMS.get(option.tag, option.tag)
                if name in self._options:
                    option.fail("is set twice", "Keep one of the two.")
                self._options[name] = Element(option.tag, {"value": value}, root.path, option.line)

    def take(self, name: str) -> Element:
        self._read.add(name)
        return self._options.get(name) or Element(name, {}, self._root.path, self._root.line)

    def files(self, name: str) -> tuple[Path, ...]:
        option = self.take(name)
        names = [part.strip() for part in re.split("[,;]", option.text("value", ""))]
        return tuple(_find(option, name) for name in names if name)

    def unread(self) -> list[str]:
        return [
            name
            for name, option in self._options.items()
            if name not in self._read
            and not _HARMLESS.fullmatch(name)
            and option.text("value").lower() != "false"
        ]


def _descendants(element: Element) -> Iterator[Element]:
    for child in element.children:
        yield child
        yield from _descendants(child)


def _find(option: Element, name: str) -> Path:
    """SUMO saves a space as %20, and on Windows a backslash between folders."""
    for spelling in (name, unquote(name), unquote(name).replace("\\", "/")):
        if (path := option.path.parent / spelling).is_file():
            return path
    option.fail(
        f"names {option.path.parent / name}, which is not a file",
        "Names count from the configuration's folder, with commas between them.",
    )
