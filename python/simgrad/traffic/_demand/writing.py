"""Writes fitted demands as SUMO scenarios, which share the files that do not differ."""

import itertools
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from simgrad.traffic._city.fitted_set import fitted_name
from simgrad.traffic._demand.demand import Demand
from simgrad.traffic._demand.route_file import routes_xml
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._sumo.config import config_xml
from simgrad.traffic._sumo.markup import document, element_text
from simgrad.traffic._sumo.references import (
    input_attribute,
    output_attributes,
    references_of,
    with_references,
)
from simgrad.traffic._sumo.staging import PLAIN_PATH
from simgrad.traffic._sumo.xml import Element, read_xml

_KEPT = "kept.rou.xml"
_COPIES = "scenario"
_NOWHERE = ("NUL", "nul", "/dev/null", "stdout", "STDOUT", "stderr", "STDERR", "-")


def file_names(setting: Setting, count: int) -> list[str]:
    """Return the files that `scenario_files` gives for so many demands."""
    own = (fitted_name(i) + suffix for i in range(count) for suffix in (".sumocfg", ".rou.xml"))
    return [*own, *[_KEPT] * bool(setting.kept.travellers), *_copies(setting).values()]


def scenario_files(
    setting: Setting, demands: Sequence[Demand], folder: Path
) -> dict[str, str | bytes]:
    """Return the files by name. They refer to the scenario's own as seen from `folder`."""
    kept, config = setting.kept, setting.city.contents.config
    copies, outputs = _copies(setting), _Outputs()
    lists = {
        option: ",".join(copies.get(path) or _reference(path, folder) for path in paths)
        for option, paths in config.file_lists().items()
    }
    others = {name: text for name, text in config.traffic_options.items() if name not in lists}
    shared: dict[str, str | bytes] = {}
    # With no other traffic, each route file has the types too, and so stands by itself.
    first = [outputs.moved(element) for element in kept.definitions]
    if kept.travellers:
        elements = (*first, *map(outputs.moved, kept.travellers))
        shared[_KEPT], first = document("routes", map(element_text, elements)), []
    files: dict[str, str | bytes] = {}
    for place, demand in enumerate(demands):
        stem = fitted_name(place)
        routes = {"route-files": ",".join([*shared, f"{stem}.rou.xml"])}
        files[f"{stem}.sumocfg"] = config_xml(lists | routes | others)
        files[f"{stem}.rou.xml"] = routes_xml(setting, demand, first)
    copied = {name: _copy(setting, path, outputs) for path, name in copies.items()}
    return files | shared | copied


def _copies(setting: Setting) -> dict[Path, str]:
    """Name a copy for each file that changes, will vanish, or has a path that SUMO would mangle."""
    config = setting.city.contents.config
    generated = {config.path.parent / name for name in setting.city.generated_files()}
    lists = config.file_lists()
    del lists["route-files"]
    copies: dict[Path, str] = {}
    for path in itertools.chain(*lists.values()):
        is_plain = all(PLAIN_PATH.fullmatch(own) and own.isprintable() for own in _spellings(path))
        if path in generated or not is_plain or _changes(setting, path):
            name = path.name.removesuffix(".gz") if _is_rewritten(setting, path) else path.name
            copies[path] = _free_name(f"{_COPIES}/", name, copies.values())
    return copies


def _spellings(path: Path) -> tuple[str, str]:
    return str(path.absolute()), str(path.parent.resolve() / path.name)


def _changes(setting: Setting, path: Path) -> bool:
    """SUMO writes an output beside the file that asks for it."""
    has_outputs = (references_of(own).has_outputs for own in with_references([path]))
    return path in setting.kept.additionals or any(has_outputs)


def _is_rewritten(setting: Setting, path: Path) -> bool:
    return _changes(setting, path) or bool(references_of(path).inputs)


def _copy(setting: Setting, path: Path, outputs: "_Outputs") -> str | bytes:
    if not _is_rewritten(setting, path):
        return path.read_bytes()
    if path in setting.kept.additionals:
        root = Element("additional", {}, path, 1, list(setting.kept.additionals[path]))
    else:
        root = read_xml(path)
    root = outputs.moved(root)
    return document(root.tag, map(element_text, root.children), root.attributes)


def _free_name(start: str, name: str, taken: Collection[str]) -> str:
    """Some file systems take no notice of letter case."""
    name = re.sub(r"[^\w.-]", "_", name[-100:])
    names = (start + f"{number}-" * (number > 1) + name for number in itertools.count(1))
    lowered = {own.lower() for own in taken}
    return next(own for own in names if own.lower() not in lowered)


def _reference(path: Path, folder: Path) -> str:
    """A path within one project is relative, so that the project can move as a whole."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    common = Path(os.path.commonpath([path, folder]))
    home = Path(os.path.expanduser("~")).resolve()  # noqa: PTH111 - The other raises for no home.
    is_project = len(common.parts) > 2 and not home.is_relative_to(common)
    relative = os.path.relpath(path, folder)
    # SUMO takes a name with a colon for an absolute one.
    return relative if (is_project or common == folder) and ":" not in relative else str(path)


class _Outputs:
    """Gives each output a file beside the copy that names it."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}

    def moved(self, element: Element) -> Element:
        """Return the element for a file in another folder."""
        tag, attributes, folder = element.tag, dict(element.attributes), element.path.parent
        if name := input_attribute(tag, attributes):
            attributes[name] = str((folder / attributes[name]).resolve())
        for name in output_attributes(tag, attributes):
            if attributes[name] not in _NOWHERE:
                attributes[name] = self._name(folder / attributes[name])
        return replace(
            element, attributes=attributes, children=[*map(self.moved, element.children)]
        )

    def _name(self, path: Path) -> str:
        if (key := os.path.abspath(path)) not in self._names:  # noqa: PTH100
            name = path.name.removeprefix("output-")
            self._names[key] = _free_name("output-", name, self._names.values())
        return self._names[key]
