"""A scenario's files, for a worker that cannot see this machine's."""

import zlib
from dataclasses import replace
from pathlib import Path

from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.references import input_attribute, references_of
from simgrad.traffic._sumo.scratch import Scratch
from simgrad.traffic._sumo.staging import copy_xml
from simgrad.traffic._sumo.xml import Element


def bundled(config: Config) -> dict[Path, bytes]:
    paths = sorted(config.input_files() - {config.path.absolute()})
    return {path: zlib.compress(path.read_bytes(), 1) for path in paths}


def unbundled(config: Config, files: dict[Path, bytes], base: Path) -> tuple[Config, Scratch]:
    """The files keep their places relative to each other and to `base`, the sender's folder."""
    scratch = Scratch()
    # The root lies so deep that no ".." leads out of the scratch folder.
    root = scratch.folder.joinpath(*["_"] * max(path.parts.count("..") for path in files))

    def moved(path: Path) -> Path:
        return root.joinpath(*(base / path).parts[1:])

    def move_absolute_name(element: Element, _: Element) -> None:
        name = input_attribute(element.tag, element.attributes)
        if name and (path := Path(element.attributes[name])).is_absolute():
            element.attributes[name] = str(moved(path))

    for path, data in files.items():
        moved(path).parent.mkdir(parents=True, exist_ok=True)
        moved(path).write_bytes(zlib.decompress(data))
        if any(Path(name).is_absolute() for name in references_of(moved(path)).inputs):
            original = moved(path).replace(scratch.folder / ".original")
            copy_xml(original, moved(path), move_absolute_name)
    return replace(
        config,
        network=moved(config.network),
        routes=tuple(map(moved, config.routes)),
        additionals=tuple(map(moved, config.additionals)),
        option_files={name: tuple(map(moved, own)) for name, own in config.option_files.items()},
    ), scratch
