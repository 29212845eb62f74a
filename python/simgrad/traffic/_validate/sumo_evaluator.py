"""Runs SUMO itself on a scenario, with and without a plan."""

import itertools
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Any

from simgrad._optim.cluster import distribute
from simgrad.traffic._city.city import City
from simgrad.traffic._city.measurement import Measurement, SignalLog
from simgrad.traffic._city.rota import Rota
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._sumo.bundle import bundled, unbundled
from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.installation import Sumo
from simgrad.traffic._sumo.plan_file import plan_xml
from simgrad.traffic._sumo.runner import SumoRunner, scratch_failures
from simgrad.traffic._sumo.scenario import read_scenario
from simgrad.traffic._validate.signal_log import log_request, read_log
from simgrad.traffic._validate.trip_info import outputs_of, read_trips


class _Scenario:
    """The files of one demand, ready for SUMO. `weights` are by class, and `classes` by type."""

    def __init__(
        self, config: Config, weights: Mapping[str, float], end: float, classes: Mapping[str, str]
    ) -> None:
        self._config, self._weights, self._end, self._classes = config, weights, end, classes
        self.runner = SumoRunner(config, end)

    def __reduce__(self) -> tuple[Callable[..., "_Scenario"], tuple[object, ...]]:
        config = self._config
        scoring = self._weights, self._end, self._classes
        return _on_worker, (config, bundled(config), Path.cwd(), *scoring)

    def run(
        self,
        plan: Plan,
        seed: int,
        stop: threading.Event | None = None,
        options: dict[str, str] | None = None,
    ) -> dict[str, Any]:
        def read(folder: Path) -> tuple[dict[str, Any], float, SignalLog]:
            trips = read_trips(folder, self._weights, self._classes)
            return *trips, read_log(folder) if plan else {}

        ours = {"plan.add.xml": plan_xml(plan), "log.add.xml": log_request(plan)} if plan else {}
        options = (options or {}) | {"seed": str(seed)}
        if not (done := self.runner.run(read, {"additional-files": ours}, options, stop)):
            return {}
        (results, last_arrival, log), seconds = done
        if self._config.end is None and results["arrived"] == results["vehicles"]:
            log = {s: [row for row in rows if row[0] <= last_arrival] for s, rows in log.items()}
        return {**results, "seconds": seconds, "log": log}


class SumoEvaluator:
    """Measures plans in SUMO, in a scratch folder: nothing is written beside the scenario."""

    def __init__(
        self, scenario: City | Config, threads: int, on_run: Callable[[], None] | None = None
    ) -> None:
        """A city's delays are weighed, and its demand is picked by the seed, as in the engine.

        With a configuration alone, each type is a class of its own. SUMO needs to know when the
        engine stops, so one that has no end is read again.
        """
        if isinstance(scenario, City):
            weights = scenario.contents.weights
            end = scenario.contents.config.end or scenario.span[1]
            each = [own.contents for own in scenario.demands]
            self._scenarios = [_Scenario(own.config, weights, end, own.classes) for own in each]
        else:
            end = scenario.end or City(read_scenario(scenario.path)).span[1]
            self._scenarios = [_Scenario(scenario, {}, end, {})]
        self._threads, self._on_run = threads, on_run

    @property
    def sumo(self) -> Sumo:
        return self._scenarios[0].runner.sumo

    def __call__(self, plans: Sequence[Plan], seeds: Sequence[int]) -> list[Measurement]:
        done = self._run_all(list(itertools.product(plans, seeds)))
        measurements = []
        for runs in (done[i : i + len(seeds)] for i in range(0, len(done), len(seeds))):
            logs = [run.pop("log") for run in runs]
            measurements.append(Measurement.of(seeds, *outputs_of(runs), logs))
        return measurements

    def _run_all(self, runs: Sequence[tuple[Plan, int]]) -> list[dict[str, Any]]:
        tell = self._on_run or (lambda: None)
        if workers := distribute.workers():
            tasks = [partial(_run, plan=plan, seed=seed) for plan, seed in runs]
            found = workers.map(self._scenarios, tasks)
            for _ in found:
                tell()
            return found
        stop = threading.Event()
        with ThreadPoolExecutor(self._threads) as pool:
            try:
                futures = [pool.submit(self.run, plan, seed, stop) for plan, seed in runs]
                for future in as_completed(futures):
                    future.result()
                    tell()
            finally:
                stop.set()
        return [future.result() for future in futures]

    def check(self) -> None:
        """Fail now, not after the search, if SUMO cannot load a scenario."""
        for own in self._scenarios:
            own.runner.check({}, {})

    def run(
        self,
        plan: Plan,
        seed: int,
        stop: threading.Event | None = None,
        options: dict[str, str] | None = None,
    ) -> dict[str, Any]:
        return _run(self._scenarios, plan, seed, stop, options)


def _run(scenarios: Sequence[_Scenario], plan: Plan, seed: int, *more: Any) -> dict[str, Any]:
    return scenarios[Rota(len(scenarios)).demand_of(seed)].run(plan, seed, *more)


def _on_worker(
    config: Config,
    files: dict[Path, bytes],
    base: Path,
    weights: Mapping[str, float],
    end: float,
    classes: Mapping[str, str],
) -> _Scenario:
    with scratch_failures():
        moved, scratch = unbundled(config, files, base)
    scenario = _Scenario(moved, weights, end, classes)
    # The folder of its files is removed when the scenario is.
    weakref.finalize(scenario, scratch.close)
    return scenario
