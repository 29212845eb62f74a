"""Runs SUMO itself on a scenario, with and without a plan."""

import importlib.util
import itertools
import os
import shutil
import subprocess
import tempfile
import threading
import time
import weakref
import xml.etree.ElementTree as ET
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from simgrad._cluster import spread
from simgrad._errors import SimgradError, SumoError
from simgrad.traffic._measurement import Measurement
from simgrad.traffic._plan import Plan
from simgrad.traffic._sumo.bundle import READS_FILE, bundled, unbundled
from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.plan_file import plan_xml
from simgrad.traffic._sumo.signal_log import log_request, read_log
from simgrad.traffic._sumo.xml import Element, read_xml

# No vehicle may be dropped, and each must report its delay, whatever the scenario asks for.
_SCORING = {
    "tripinfo-output": "trips.xml",
    "tripinfo-output.write-unfinished": "true",
    "tripinfo-output.write-undeparted": "true",
    "statistic-output": "statistics.xml",
    "device.tripinfo.probability": "1",
    "max-depart-delay": "-1",
    "time-to-teleport.remove": "false",
    "no-step-log": "true",
    "no-warnings": "true",
}
_WRITES_TO = ("file", "dest", "output")


class Sumo:
    """An installation of SUMO."""

    def __init__(self) -> None:
        self.environment = dict(os.environ)
        spec = importlib.util.find_spec("sumo")
        home = Path(spec.origin).parent if spec and spec.origin else None
        if home and (program := shutil.which("sumo", path=home / "bin")):
            self.environment |= {"SUMO_HOME": str(home), "PROJ_DATA": str(home / "data" / "proj")}
        elif not (program := shutil.which("sumo")):
            raise SimgradError(
                "this needs SUMO, which is not installed.\n"
                "Install the sumo extra: pip install '.[sumo]' in simgrad's folder, or "
                "pip install eclipse-sumo."
            )
        self.program = program

    @staticmethod
    def is_installed() -> bool:
        try:
            Sumo()
        except SimgradError:
            return False
        return True


class SumoJudge:
    """Measures plans in SUMO, in a scratch folder: nothing is written beside the scenario."""

    def __init__(
        self,
        config: Config,
        threads: int,
        on_run: Callable[[], None] = lambda: None,
        weights: Mapping[str, float] | None = None,
    ) -> None:
        """`weights` are by vehicle type."""
        self._weights = weights or {}
        self.sumo = Sumo()
        self._config = config
        self._threads = threads
        self._on_run = on_run
        self._additionals = [_with_local_outputs(read_xml(path)) for path in config.additionals]

    def __call__(self, plans: Sequence[Plan], seeds: Sequence[int]) -> list[Measurement]:
        done = self._run_all(list(itertools.product(plans, seeds)))
        measurements = []
        for runs in (done[i : i + len(seeds)] for i in range(0, len(done), len(seeds))):
            logs = [run.pop("log") for run in runs]
            outputs = {key: np.array([run[key] for run in runs]) for key in runs[0]}
            measurements.append(Measurement.of(seeds, outputs, logs))
        return measurements

    def __reduce__(self) -> tuple[Callable[..., "SumoJudge"], tuple[object, ...]]:
        return _on_worker, (self._config, bundled(self._config), Path.cwd(), self._weights)

    def _run_all(self, runs: Sequence[tuple[Plan, int]]) -> list[dict[str, Any]]:
        if team := spread.workers():
            found = team.map(self, [partial(SumoJudge.run, plan=p, seed=seed) for p, seed in runs])
            for _ in found:
                self._on_run()
            return found
        stop = threading.Event()
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                futures = [pool.submit(self.run, plan, seed, stop) for plan, seed in runs]
                for future in as_completed(futures):
                    future.result()
                    self._on_run()
            finally:
                stop.set()
        return [future.result() for future in futures]

    def check(self) -> None:
        """Fail now, not after the search, if SUMO cannot load the scenario."""
        self.run({}, 0, options={"end": str(self._config.begin + self._config.step)})

    def run(
        self,
        plan: Plan,
        seed: int,
        stop: threading.Event | None = None,
        options: dict[str, str] | None = None,
    ) -> dict[str, Any]:
        stop = stop or threading.Event()
        if stop.is_set():
            return {}
        with tempfile.TemporaryDirectory(prefix="simgrad-") as name:
            folder = Path(name)
            command = [self.sumo.program, "-c", self._prepare(folder, plan, seed, options or {})]
            started = time.perf_counter()
            # Its own session keeps Ctrl-C from ending it with half an output, which looks whole.
            with (
                (folder / "errors.txt").open("wb") as errors,
                subprocess.Popen(
                    command,
                    cwd=folder,
                    env=self.sumo.environment,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=errors,
                    start_new_session=True,
                ) as process,
            ):
                try:
                    while process.poll() is None and not stop.wait(0.005):
                        pass
                finally:
                    process.kill()
            seconds = time.perf_counter() - started
            if stop.is_set():
                return {}
            if process.returncode:
                said = (folder / "errors.txt").read_text(errors="replace").strip()[-2000:]
                raise SumoError(
                    f"SUMO could not run {self._config.path}:\n{said}\n"
                    "Mend the scenario until sumo -c runs it, or pass --no-verify."
                )
            log = read_log(folder) if plan else {}
            return {**_read_results(folder, self._weights), "seconds": seconds, "log": log}

    def _prepare(self, folder: Path, plan: Plan, seed: int, more: dict[str, str]) -> str:
        texts = [*self._additionals, *([plan_xml(plan), log_request(plan)] if plan else [])]
        for i, text in enumerate(texts):
            (folder / f"{i}.add.xml").write_text(text, encoding="utf-8")
        # Links with plain names, as a comma in a folder's name would split SUMO's lists.
        inputs = {"net-file": [self._config.network], "route-files": self._config.routes}
        options = dict(self._config.traffic_options) | _SCORING | more | {"seed": str(seed)}
        for option, paths in inputs.items():
            options[option] = ",".join(
                _link(folder, f"{option}{i}", p) for i, p in enumerate(paths)
            )
        options["additional-files"] = ",".join(f"{i}.add.xml" for i in range(len(texts)))
        root = ET.Element("configuration")
        for option, value in options.items():
            if value:
                ET.SubElement(root, option, value=value)
        ET.ElementTree(root).write(folder / "run.sumocfg", encoding="utf-8")
        return "run.sumocfg"


def _on_worker(
    config: Config, files: dict[Path, bytes], base: Path, weights: Mapping[str, float]
) -> SumoJudge:
    moved, folder = unbundled(config, files, base)
    judge = SumoJudge(moved, 1, weights=weights)
    weakref.finalize(judge, folder.cleanup)
    return judge


def _link(folder: Path, name: str, path: Path) -> str:
    """Link the file's whole folder, so that its includes still resolve."""
    if "," not in str(path.resolve()) and "%" not in str(path.resolve()):
        return str(path.resolve())
    (folder / name).symlink_to(path.resolve().parent, target_is_directory=True)
    return f"{name}/{path.name}"


def _with_local_outputs(root: Element) -> str:
    """Copy an additional file, with its detectors' outputs turned off."""

    def copy(element: Element) -> ET.Element:
        attributes = {
            k: v for k, v in element.attributes.items() if not k.startswith(("xsi:", "xmlns"))
        }
        for name in attributes.keys() & _WRITES_TO:
            reads = name == "file" and element.tag in READS_FILE
            attributes[name] = (
                str(element.path.resolve().parent / attributes[name]) if reads else "NUL"
            )
        copied = ET.Element(element.tag, attributes)
        copied.extend(copy(child) for child in element.children)
        return copied

    return ET.tostring(copy(root), encoding="unicode")


def _read_results(folder: Path, weights: Mapping[str, float]) -> dict[str, float]:
    delay = vehicles = arrived = total_weight = 0.0
    for _, trip in ET.iterparse(folder / "trips.xml"):
        if trip.tag == "tripinfo":
            vehicles += 1
            # A vehicle whose type was changed for it alone has "type@vehicle".
            weight = weights.get(trip.get("vType", "").partition("@")[0], 1.0)
            delay += weight * (float(trip.attrib["timeLoss"]) + float(trip.attrib["departDelay"]))
            total_weight += weight
            arrived += float(trip.attrib["arrival"]) >= 0 and not trip.get("vaporized")
            trip.clear()
    teleports = next(ET.parse(folder / "statistics.xml").iter("teleports")).attrib["total"]
    return {
        "mean_delay_s": delay / (total_weight or 1.0),
        "vehicles": vehicles,
        "arrived": arrived,
        "teleports": float(teleports),
    }
