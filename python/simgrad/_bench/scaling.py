"""Does a job ten times the size cost ten times as much, and do two workers halve the time?"""

import importlib.util
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import simgrad as sg
from simgrad import traffic
from simgrad._base.errors import imported
from simgrad._bench.measure import in_new_process, least_seconds, peak_mib, seconds_of
from simgrad._bench.study import BenchOptions, BenchResult
from simgrad._io.data.series import Reading, read_series
from simgrad._io.settings_file import read_settings
from simgrad._schedule.reader import read_project
from simgrad.traffic._city.scenario import city_of

Job = Callable[[], object]

_GRID_MODE = sg.straight_through(8)
_STEPS = 40
_RUN_SECONDS = 0.1


def _table(folder: Path, header: str, rows: Any) -> Path:
    with (folder / "table.csv").open("w") as file:
        print(header, file=file)
        file.writelines(f"{row}\n" for row in rows)
    return folder / "table.csv"


def _series(size: int, folder: Path) -> Job:
    path = _table(folder, "day,cases", (f"{day},{day % 97}" for day in range(size)))
    return partial(read_series, path, ["cases"], set(), Reading())


def _contacts(size: int, folder: Path) -> Job:
    rows = (f"{i // 5},{(i // 5 + 1 + i % 5) % (size // 5)}" for i in range(size))
    return partial(sg.read_contacts, _table(folder, "source,target", rows))


def _project(size: int, folder: Path) -> Path:
    rows = (f"t{i},{1 + i % 7},{f't{i // 2}' if i else ''}" for i in range(size))
    return _table(folder, "task,duration,predecessors", rows)


def _settings(size: int, folder: Path) -> Job:
    (folder / "s.yaml").write_text("".join(f"key{i}: {i}\n" for i in range(size)))
    return partial(read_settings, folder / "s.yaml")


def _town(size: int, folder: Path) -> Path:
    """Write a town of that many signals, in which all trips are short."""
    rows, columns = (4, max(size // 4, 1)) if size < 80 else (10, size // 10)
    for name, text in city_of(traffic.grid(rows, columns)).generated_files().items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder


def _gradient(problem: sg.Problem) -> Job:
    return partial(problem.value_and_grad, problem.start, [0])


class _Spreading(sg.Model):
    steps, minimize, gradient = _STEPS, "ill", "damped"
    rate = sg.Param(0.1, bounds=(0, 1))

    def __init__(self, agents: int) -> None:
        self.side = round(agents**0.5)
        self.graph = sg.Graph.grid(self.side, self.side)

    def start(self, rng: sg.Random) -> sg.State:
        return sg.State(ill=rng.bernoulli(0.05, (self.side, self.side)))

    def step(self, s: sg.State, t: Any, rng: sg.Random) -> sg.State:
        caught = rng.bernoulli(1 - (1 - self.rate) ** self.graph.sum(s.ill))
        return sg.State(ill=sg.where(s.ill, rng.bernoulli(0.8), caught))


def _traced(agents: int) -> sg.Problem:
    return sg.Problem(_Spreading(agents), mode=sg.smooth(8), threads=1)


def _grid(vehicles: int) -> sg.Problem:
    return sg.models.grid(size=round(vehicles**0.5), steps=10 * _STEPS, mode=_GRID_MODE, threads=1)


def _moving(agents: int) -> sg.Problem:
    return sg.models.moving_sir(agents=agents, nodes=agents // 2, mode=sg.smooth(16), threads=1)


def _queue(customers: int) -> Job:
    problem = sg.models.queue(customers=customers, threads=1)
    return partial(sg.events.estimate, problem, replications=20)


# Each has its usual size, and what prepares the job.
_JOBS: dict[str, tuple[int, Callable[[int, Path], Job]]] = {
    "read a series": (10_000, _series),
    "read contacts": (20_000, _contacts),
    "read a project": (2000, lambda n, folder: partial(read_project, _project(n, folder))),
    "read settings": (1000, _settings),
    "read a town": (20, lambda n, folder: partial(traffic.load, _town(n, folder))),
    "run a town": (20, lambda n, f: partial(traffic.simulate, traffic.load(_town(n, f)))),
    "schedule": (200, lambda n, folder: partial(sg.schedule, _project(n, folder), threads=1)),
    "grid's gradient": (2500, lambda n, _: _gradient(_grid(n))),
    "moving SIR's gradient": (10_000, lambda n, _: _gradient(_moving(n))),
    "traced gradient": (100_000, lambda n, _: _gradient(_traced(n))),
    "queue's gradients": (10_000, lambda n, _: _queue(n)),
}


def cost_of(name: str, size: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory(prefix="simgrad-") as folder:
        job = _JOBS[name][1](size, Path(folder))
        return {"seconds": least_seconds({name: job}, 3)[name], "peak_mib": peak_mib()}


def study(options: BenchOptions) -> BenchResult:
    rows = []
    for name in options.each(list(_JOBS)[: None if options.effort >= 1 else 1]):
        size = options.size(_JOBS[name][0], 20)
        usual, large = (in_new_process(cost_of, name=name, size=n) for n in (size, 10 * size))
        time, memory = (large[key] / usual[key] for key in ("seconds", "peak_mib"))
        rows.append(
            {"job": name, "size": size, **usual, "time_ratio": time, "memory_ratio": memory}
        )
    keys = {key: max(row[key] for row in rows) for key in ("time_ratio", "memory_ratio")}
    if options.effort >= 1 and importlib.util.find_spec("distributed") is not None:
        keys |= _on_dask()
    return BenchResult({"factor": 10}, keys, {"jobs": rows})


def _on_dask() -> dict[str, float]:
    """Time a search whose runs take about 100 ms each, on one worker and on two."""
    dask, probe = imported("distributed"), sg.models.grid(mode=_GRID_MODE, threads=1)
    each = seconds_of(partial(probe.value_and_grad, probe.start, [0]))
    problem = sg.models.grid(steps=round(1800 * _RUN_SECONDS / each), mode=_GRID_MODE, threads=1)
    search = partial(sg.optimize, problem, runs=60, score_replications=2, progress=False)
    seconds: dict[int, float] = {}
    for count in (1, 2):
        how = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with dask.LocalCluster(n_workers=count, **how) as cluster, dask.Client(cluster) as client:
            seconds |= least_seconds({count: partial(search, executor=client)}, 3)
    run = np.median([seconds_of(_gradient(problem)) for _ in range(5)])
    return {
        "run_seconds": float(run),
        "one_worker_vs_local": seconds[1] / seconds_of(search),
        "speedup_2_workers": seconds[1] / seconds[2],
    }
