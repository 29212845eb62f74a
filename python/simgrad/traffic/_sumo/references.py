"""Finds the files that SUMO's XML names: those that SUMO reads, and those that it writes."""

import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

from simgrad._base.files import is_file
from simgrad.traffic._sumo.xml import chunks_of, feed

# On these, `file` is more XML to load. On any other element, it is an output.
_LOADS_FILE = ("variableSpeedSign", "rerouter", "calibrator")
_OUTPUT_KEY = re.compile(r"(.*[.-])?(file|output)")
# Each starts with a literal, which is found many times faster than XML is parsed.
_HINTS = [
    *(re.compile(word + rb"\s*([=\"']|\Z)") for word in (b"ile", b"dest", b"output", b"href")),
    re.compile(rb"&#(?!10;|13;|xA;)"),  # A name may be spelled by its characters' numbers.
    re.compile(rb"\0"),  # The hints above cannot be seen in UTF-16.
]
_FLOW_HINT = re.compile(rb"low\s")
_OVERLAP = 16
ALL_FLOWS = ("flow", "personFlow", "containerFlow")
RATES = ("period", "probability", "perHour", "vehsPerHour", "personsPerHour", "containersPerHour")


@dataclass(frozen=True)
class References:
    """What one file names. Its includes have their own."""

    inputs: tuple[str, ...] = ()
    has_outputs: bool = False
    has_endless_flows: bool = False


def input_attribute(tag: str, attributes: Mapping[str, str]) -> str | None:
    """Return the attribute that names a file for SUMO to read, if there is one."""
    name = "href" if tag == "include" else "file" if tag in _LOADS_FILE else "edgesFile"
    return name if attributes.get(name) else None


def output_attributes(tag: str, attributes: Mapping[str, str]) -> list[str]:
    """Return the attributes that name where SUMO writes: a file, or a host and port."""
    if tag == "param":
        return ["value"] if _OUTPUT_KEY.fullmatch(attributes.get("key", "")) else []
    names = ("dest", "output") if tag in _LOADS_FILE else ("dest", "output", "file")
    return [name for name in names if name in attributes]


def is_endless_flow(tag: str, attributes: Mapping[str, str], parent: str) -> bool:
    """Whether this is a flow that takes its end from the scenario's."""
    if tag not in ALL_FLOWS or "end" in attributes or parent in ("interval", "calibrator"):
        return False
    return not ("number" in attributes and any(rate in attributes for rate in RATES))


def references_of(path: Path, *, with_flows: bool = False) -> References:
    """Endless flows are only looked for `with_flows`, as that parses any file that has flows."""
    status = path.stat()
    return _scan(path.absolute(), with_flows, (status.st_ino, status.st_size, status.st_ctime_ns))


def with_references(paths: Iterable[Path]) -> set[Path]:
    """Return those of the files that exist, and all that they make SUMO read, at any depth."""
    found: set[Path] = set()
    seen: set[tuple[Path, str]] = set()
    waiting = list(paths)
    while waiting:
        if is_file(path := waiting.pop().absolute()):
            found.add(path)
            if (place := (path.parent.resolve(), path.name)) not in seen:
                seen.add(place)
                waiting += [path.parent / name for name in references_of(path).inputs]
    return found


@functools.lru_cache(maxsize=4096)
def _scan(path: Path, with_flows: bool, version: object) -> References:
    """`version` makes the cache miss once the file has changed."""
    if not _has_hint(path, _HINTS + [_FLOW_HINT] * with_flows):
        return References()
    inputs: dict[str, None] = {}
    has_outputs = has_endless_flows = False
    tags = [""]

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal has_outputs, has_endless_flows
        if name := input_attribute(tag, attributes):
            inputs[attributes[name]] = None
        has_outputs = has_outputs or bool(output_attributes(tag, attributes))
        has_endless_flows |= with_flows and is_endless_flow(tag, attributes, tags[-1])
        tags.append(tag)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: tags.pop()
    feed(parser, path)
    return References(tuple(inputs), has_outputs, has_endless_flows)


def _has_hint(path: Path, hints: list[re.Pattern[bytes]]) -> bool:
    """Most networks and route files have none, and need no parsing. Nor does what is not XML."""
    tail = b""
    for chunk in chunks_of(path):
        if not tail and not chunk.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
            return False
        text, tail = tail + chunk, chunk[-_OVERLAP:]
        if any(hint.search(text) for hint in hints):
            return True
    return False
