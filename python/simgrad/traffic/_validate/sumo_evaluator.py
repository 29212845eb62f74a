"""Runs SUMO itself on a scenario, with and without a plan."""

import itertools
import operator
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, Self

from simgrad._optim.cluster import distribute
from simgrad.traffic._city.city import City
from simgrad.traffic._city.measurement import Measurement, SignalLog
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._sumo.bundle import bundled, unbundled
from simgrad.traffic._sumo.config import Config
from simgrad.traffic._sumo.plan_file import plan_xml
from simgrad.traffic._sumo.runner import SumoRunner, scratch_failures
from simgrad.traffic._sumo.scenario import read_scenario
from simgrad.traffic._validate.signal_log import log_request, read_log
from simgrad.traffic._validate.trip_info import outputs_of, read_trips


class SumoEvaluator:
    """Measures plans in SUMO, in a scratch folder: nothing is written beside the scenario."""

    def __init__(
        self,
        config: Config,
        threads: int,
        on_run: Callable[[], None] = lambda: None,
        weights: Mapping[str, float] | None = None,
        end: float | None = None,
        classes: Mapping[str, str] | None = None,
    ) -> None:
        """`weights` are by class, and `classes` by type. Any other type is a class of its own.

        `end` is when the engine stops, which SUMO needs if the scenario has no end of its own.
        Without it, such a scenario is read again.
        """
        self._weights, self._classes = weights or {}, classes or {}
        self._config, self._threads, self._on_run = config, threads, on_run
        self._end = config.end or end or City(read_scenario(config.path)).span[1]
        self._runner = SumoRunner(config, self._end)
        self.sumo = self._runner.sumo

    @classmethod
    def of(cls, city: City, threads: int, on_run: Callable[[], None] = lambda: None) -> Self:
        """Return one that weighs delays as the engine does for this city."""
        contents = city.contents
        return cls(
            contents.config, threads, on_run, contents.weights, city.span[1], contents.classes
        )

    def __call__(self, plans: Sequence[Plan], seeds: Sequence[int]) -> list[Measurement]:
        done = self._run_all(list(itertools.product(plans, seeds)))
        measurements = []
        for runs in (done[i : i + len(seeds)] for i in range(0, len(done), len(seeds))):
            logs = [run.pop("log") for run in runs]
            measurements.append(Measurement.of(seeds, *outputs_of(runs), logs))
        return measurements

    def __reduce__(self) -> tuple[Callable[..., "SumoEvaluator"], tuple[object, ...]]:
        config = self._config
        scoring = self._weights, self._end, self._classes
        return _on_worker, (config, bundled(config), Path.cwd(), *scoring)

    def _run_all(self, runs: Sequence[tuple[Plan, int]]) -> list[dict[str, Any]]:
        if workers := distribute.workers():
            tasks = [operator.methodcaller("run", plan, seed) for plan, seed in runs]
            found = workers.map(self, tasks)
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
        self._runner.check({}, {})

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
        if not (done := self._runner.run(read, {"additional-files": ours}, options, stop)):
            return {}
        (results, last_arrival, log), seconds = done
        if self._config.end is None and results["arrived"] == results["vehicles"]:
            log = {s: [row for row in rows if row[0] <= last_arrival] for s, rows in log.items()}
        return {**results, "seconds": seconds, "log": log}


def _on_worker(
    config: Config,
    files: dict[Path, bytes],
    base: Path,
    weights: Mapping[str, float],
    end: float,
    classes: Mapping[str, str],
) -> SumoEvaluator:
    with scratch_failures():
        moved, scratch = unbundled(config, files, base)
    evaluator = SumoEvaluator(moved, 1, weights=weights, end=end, classes=classes)
    # The folder of its files is removed when the evaluator is.
    weakref.finalize(evaluator, scratch.close)
    return evaluator
