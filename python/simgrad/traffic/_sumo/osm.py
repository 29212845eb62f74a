"""Recognises an OpenStreetMap file, and says how to make a network of it."""

import bz2
import gzip
import itertools
import os
import re
import shlex
import zlib
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._base.files import is_file

_HEAD_BYTES = 1 << 14
_OSM_ROOT = re.compile(rb"[^<]*(?:(?><\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)\s*)*+<osm[\s>]", re.S)
_ENDINGS = re.compile(r"(\.(osm|xml|net|gz|bz2|pbf))+$", re.IGNORECASE)
_CLEANING = "--geometry.remove --junctions.join --tls.guess-signals --tls.discard-simple --tls.join"


def refuse_map(path: Path) -> None:
    """Only the first bytes are read, as a map may be far larger than any scenario."""
    packing = _packing_of_map(path) if is_file(path) else None
    if packing is None:
        return
    name, steps = shlex.quote(str(path)), []
    if packing in ("bz2", "pbf"):  # netconvert reads neither.
        plain = _free_name(path, ".osm")
        is_pbf = packing == "pbf"
        steps.append(f"osmium cat {name} -o {plain}" if is_pbf else f"bzcat {name} > {plain}")
        name = plain
    steps.append(f"netconvert --osm-files {name} -o {_free_name(path, '.net.xml')} {_CLEANING}")
    commands = "".join(f"  {step}\n" for step in steps)
    raise InputError(
        f"{path}: this is an OpenStreetMap map, not a SUMO file. Convert it to a network:\n"
        f"{commands}Then pass a .sumocfg that names that network and your route files."
    )


def _packing_of_map(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
        if head[6:15] == b"OSMHeader":
            return "pbf"
        packing = "bz2" if head.startswith(b"BZh") else "gz" if head[:2] == b"\x1f\x8b" else ""
        if packing:
            with bz2.BZ2File(path) if packing == "bz2" else gzip.GzipFile(path) as unpacked:
                head = unpacked.read(_HEAD_BYTES)
    except (OSError, EOFError, zlib.error):  # The XML reader explains these.
        return None
    return packing if _OSM_ROOT.match(head) else None


def _free_name(path: Path, ending: str) -> str:
    """The command must not write over a file either."""
    stem = _ENDINGS.sub("", path.name) or "map"
    numbers = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_name(stem + number + ending) for number in numbers)
    return shlex.quote(str(next(name for name in names if not os.path.lexists(name))))
