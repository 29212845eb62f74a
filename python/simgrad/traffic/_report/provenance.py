"""What a plan was made from: the date, the files and the versions."""

import datetime
import hashlib
import os
import platform
from dataclasses import dataclass
from pathlib import Path

from simgrad._base.files import is_file
from simgrad._version import __version__
from simgrad.traffic._city.city import City
from simgrad.traffic._sumo.installation import Sumo


@dataclass(frozen=True)
class FileRecord:
    name: str
    """An input has its path from the scenario's folder, which is the same in any copy."""
    sha256: str
    bytes: int


@dataclass(frozen=True)
class Provenance:
    date: str
    """It has no time of day, so that two runs with the same seed agree."""
    inputs: tuple[FileRecord, ...]
    versions: dict[str, str | None]


def provenance_of(city: City, with_sumo: bool) -> Provenance:
    """Call this before the search, since a file may be edited while that runs."""
    main = city.path.absolute()
    listed = dict.fromkeys(path for own in city.demands for path in _inputs_of(own))
    uses_sumo = (with_sumo or city.source) and Sumo.is_installed()
    return Provenance(
        datetime.date.today().isoformat(),
        tuple(record_of(os.path.relpath(path, main.parent), path.read_bytes()) for path in listed),
        {
            "simgrad": __version__,
            "sumo": Sumo().version() if uses_sumo else None,
            "python": platform.python_version(),
        },
    )


def _inputs_of(city: City) -> list[Path]:
    """Return the files of one demand, with the one that was named first."""
    files, main = city.input_files(), city.path.absolute()
    if city.source:
        # The files that were made from the source are outputs.
        made = city.contents.config.path.absolute().parent
        files = {path for path in files if path.parent != made}
    return sorted(filter(is_file, files | {main}), key=lambda path: (path != main, path))


def record_of(name: str, contents: bytes) -> FileRecord:
    return FileRecord(name, hashlib.sha256(contents).hexdigest(), len(contents))
