"""The traffic kernels on the grid of Andelfinger's section 5.3.2, against their baselines."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from simgrad import _core
from simgrad._errors import SimgradError
from simgrad._modes import Mode, exact, smooth
from simgrad._native import NativeSimulation, core_mode
from simgrad._problem import Problem
from simgrad._simulation import Floats, Parameter

_MODE = smooth(32)
_CYCLE = 20.0
_REPEATS = 5
_AGREEMENT_STEPS = 100


@dataclass(frozen=True)
class Grid:
    size: int = 50
    vehicles: int = 16_384
    steps: int = 1800
    tape_steps: int = 200
    """The plain tape of the whole run would need over 20 GiB."""

    def engine(self, isa: str = "") -> _core.TorusEngine:
        return _core.TorusEngine(size=self.size, vehicles=self.vehicles, steps=self.steps, isa=isa)

    def offsets(self) -> Floats:
        return np.random.default_rng(0).uniform(0, _CYCLE, self.size**2)

    def problem(self, mode: Mode = _MODE, threads: int = 1, isa: str = "") -> Problem:
        parameters = [Parameter("offsets", self.offsets())]
        simulation = NativeSimulation(self.engine(isa), parameters, mode=mode, threads=threads)
        return Problem(simulation, maximize="progress")

    def gradient(self, threads: int = 1, isa: str = "", seeds: int = 1) -> Callable[[], Floats]:
        problem = self.problem(threads=threads, isa=isa)
        return lambda: problem.value_and_grad(problem.start, range(seeds)).grad

    def taped_gradient(self, tape: _core.Tape) -> Floats:
        return self.engine().plain_tape_gradient(self.offsets(), 0, core_mode(_MODE), tape)[1]


def bench_kernel(
    grid: Grid | None = None, progress: Callable[[str, float], None] = lambda stage, share: None
) -> dict[str, object]:
    grid = grid or Grid()
    exact_run = grid.problem(exact)
    jobs: dict[str, Callable[[], object]] = {
        "exact": lambda: exact_run.value(exact_run.start, [0]),
        "gradient": grid.gradient(),
        "scalar": grid.gradient(isa="scalar"),
        "split": grid.gradient(threads=2),
        "batch": grid.gradient(seeds=2),
        "batch on two": grid.gradient(threads=2, seeds=2),
    }
    # Taking turns spreads the machine's slow moments over all jobs, and the least time drops them.
    seconds = dict.fromkeys(jobs, np.inf)
    for repeat in range(_REPEATS):
        progress("Timing the kernels", 0.6 * repeat / _REPEATS)
        for name, job in jobs.items():
            seconds[name] = min(seconds[name], _seconds(job))

    progress("Timing the plain tape", 0.6)
    short = replace(grid, steps=grid.tape_steps)
    ours, tape = (_in_new_process(short, method) for method in ("kernels", "tape"))
    brief = replace(grid, steps=min(_AGREEMENT_STEPS, grid.steps))
    reference = brief.taped_gradient(_core.Tape())
    return {
        "speedup_vs_tape": tape["first"] / ours["first"],
        "speedup_vs_warm_tape": tape["again"] / ours["again"],
        "memory_vs_tape": ours["mib"] / tape["mib"],
        "gradient_vs_exact": seconds["gradient"] / seconds["exact"],
        "speedup_vs_scalar": seconds["scalar"] / seconds["gradient"],
        "speedup_2_threads": seconds["batch"] / seconds["batch on two"],
        "speedup_2_threads_one_run": seconds["gradient"] / seconds["split"],
        "ns_per_vehicle_step": 1e9 * seconds["gradient"] / (grid.vehicles * grid.steps),
        "exact_ns_per_vehicle_step": 1e9 * seconds["exact"] / (grid.vehicles * grid.steps),
        "gradient_difference": float(
            np.abs(brief.gradient()() - reference).max() / np.abs(reference).max()
        ),
        "peak_mib": ours["mib"],
        "tape_peak_mib": tape["mib"],
        "isa": grid.engine().isa,
        **asdict(grid),
    }


def _seconds(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def _in_new_process(grid: Grid, method: str) -> dict[str, float]:
    """Only a new process shows a peak of memory, and what a first gradient costs."""
    command = [sys.executable, "-m", __name__, method, json.dumps(asdict(grid))]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SimgradError(
            f"the run of the {method} failed. {done.stderr.strip()[-500:]}\n"
            "The plain tape needs about 4 GiB of free memory."
        )
    return dict(json.loads(done.stdout))


def _peak_mib() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would include the peak of the parent.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _measure(grid: Grid, method: str) -> dict[str, float]:
    kernels, before = grid.gradient(), _peak_mib()
    tape = _core.Tape()

    def job() -> Floats:
        return grid.taped_gradient(tape) if method == "tape" else kernels()

    first, mib = _seconds(job), _peak_mib() - before
    return {"first": first, "again": min(_seconds(job) for _ in range(2)), "mib": mib}


if __name__ == "__main__":
    print(json.dumps(_measure(Grid(**json.loads(sys.argv[2])), sys.argv[1])))
