"""Runs SUMO on a scenario in a scratch folder, so that nothing is written beside the scenario."""

import contextlib
import threading
import time
import xml.etree.ElementTree as ET
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from simgrad._base.errors import SumoError
from simgrad._base.files import NO_ROOM
from simgrad.traffic._sumo.config import Config, config_xml
from simgrad.traffic._sumo.installation import Sumo
from simgrad.traffic._sumo.scratch import Scratch
from simgrad.traffic._sumo.staging import STAGED, Held, StagedFiles

Added = Mapping[str, Mapping[str, str]]
"""For options such as "route-files", the names and the texts of files to load last."""

_Read = TypeVar("_Read")

# No vehicle may be dropped, and each must report its delay, whatever the scenario asks for.
_SCORING = {
    "tripinfo-output": "trips.xml",
    "tripinfo-output.write-unfinished": "true",
    "tripinfo-output.write-undeparted": "true",
    "statistic-output": "statistics.xml",
    "device.tripinfo.probability": "1",
    "max-depart-delay": "-1",
    "max-num-teleports": "-1",
    "time-to-teleport.remove": "false",
    "device.ssm.file": "NUL",
    "no-step-log": "true",
    "no-warnings": "true",
}


class SumoRunner:
    """Several threads may use it at once."""

    def __init__(self, config: Config, end: float, held: Held | None = None) -> None:
        self.sumo, self._config = Sumo(), config
        self._options = _traffic_options(config, self.sumo) | _SCORING | {"end": str(end)}
        with scratch_failures():
            self._files = StagedFiles(config, held)

    def check(self, added: Added, options: Mapping[str, str]) -> None:
        """Fail now, not after a search, if SUMO cannot load the scenario."""
        first_step = {"end": str(self._config.begin + self._config.step), "seed": "0"}
        self.run(lambda _: None, added, {**first_step, **options})

    def run(
        self,
        read: Callable[[Path], _Read],
        added: Added,
        options: Mapping[str, str],
        stop: threading.Event | None = None,
    ) -> tuple[_Read, float] | None:
        """Return what `read` finds in the run's folder and SUMO's seconds, or None if stopped."""
        stop = stop or threading.Event()
        if stop.is_set():
            return None
        with scratch_failures(), Scratch() as scratch:
            self._prepare(scratch.folder, added, options)
            command = [self.sumo.program, "-c", "run.sumocfg"]
            started = time.perf_counter()
            status, said = scratch.run(command, self.sumo.environment, stop)
            seconds = time.perf_counter() - started
            if stop.is_set():
                return None
            if status:
                scratch.check_room()
                said = said or f"It ended with status {status}, and said nothing."
                raise SumoError(
                    f"SUMO could not run {self._config.path}:\n"
                    f"{self._files.with_original_names(said[-2000:])}\n"
                    "Fix the scenario until sumo -c runs it, or pass --no-verify."
                )
            try:
                return read(scratch.folder), seconds
            except (ET.ParseError, FileNotFoundError):
                scratch.check_room()
                raise SumoError(
                    f"SUMO left incomplete results for {self._config.path}.\n"
                    f"Check that {scratch.folder.parent} has room, or pass --no-verify."
                ) from None

    def _prepare(self, folder: Path, added: Added, more: Mapping[str, str]) -> None:
        (folder / STAGED).symlink_to(self._files.folder, target_is_directory=True)
        lists = dict(self._files.options)
        for option, texts in added.items():
            lists[option] = [*lists[option], *texts]
            for name, text in texts.items():
                (folder / name).write_text(text, encoding="utf-8")
        files = {option: ",".join(names) for option, names in lists.items()}
        text = config_xml({**self._options, **files, **more})
        (folder / "run.sumocfg").write_text(text, encoding="utf-8")


def _traffic_options(config: Config, sumo: Sumo) -> dict[str, str]:
    outputs = sumo.output_options()
    # The files that we add name no schema, and "always" refuses those.
    return {
        name: "auto" if (name, value) == ("xml-validation", "always") else value
        for name, value in config.traffic_options.items()
        if name not in outputs
    }


@contextlib.contextmanager
def scratch_failures() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise SumoError(
                f"SUMO's scratch folder has no room ({error.strerror}).\n"
                "Make room in the temporary folder, or set TMPDIR to one on another disk."
            ) from None
        raise SumoError(
            f"SUMO could not be run: {error}.\n"
            "Check its installation and the temporary folder, or pass --no-verify."
        ) from None
