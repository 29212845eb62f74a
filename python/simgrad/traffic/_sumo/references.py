"""Finds the files that SUMO's XML names: those that SUMO reads, and those that it writes."""

import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

from simgrad._files import is_file
from simgrad.traffic._sumo.xml import chunks_of, feed

# On these, `file` is more XML to load. On any other element, it is an output.
_LOADS_FILE = ("variableSpeedSign", "rerouter", "calibrator")
_OUTPUT_KEY = re.compile(r"(.*[.-])?(file|output)")
# Each starts with a literal, which is found many times faster than XML is parsed.
_HINTS = [
    *(re.compile(word + rb"\s*([=\"']|\Z)") for word in (b"ile", b"dest", b"output", b"href")),
    re.compile(rb"&#(?!10;|13;|xA;)|\0"),
]
_OVERLAP = 16


@dataclass(frozen=True)
class References:
    """What one file names. Its includes have their own."""

    inputs: tuple[str, ...] = ()
    has_outputs: bool = False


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


def references_of(path: Path) -> References:
    status = path.stat()
    return _scan(path.absolute(), (status.st_ino, status.st_size, status.st_ctime_ns))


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
def _scan(path: Path, version: object) -> References:
    """`version` makes the cache miss once the file has changed."""
    if not _may_name_files(path):
        return References()
    inputs: dict[str, None] = {}
    has_outputs = False

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal has_outputs
        if name := input_attribute(tag, attributes):
            inputs[attributes[name]] = None
        has_outputs = has_outputs or bool(output_attributes(tag, attributes))

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    feed(parser, path)
    return References(tuple(inputs), has_outputs)


def _may_name_files(path: Path) -> bool:
    """Most networks and route files name none. Files that are not XML never do."""
    tail = b""
    for chunk in chunks_of(path):
        if not tail and not chunk.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
            return False
        text, tail = tail + chunk, chunk[-_OVERLAP:]
        if any(hint.search(text) for hint in _HINTS):
            return True
    return False
