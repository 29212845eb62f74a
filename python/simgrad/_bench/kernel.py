"""The traffic kernels on the grid of Andelfinger's section 5.3.2, against their baselines."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

import simgrad as sg
from simgrad import _core
from simgrad._backends.common.core import core_mode
from simgrad._backends.native.simulation import NativeSimulation
from simgrad._base.arrays import Floats
from simgrad._bench.measure import in_new_process, least_seconds, peak_mib, seconds_of
from simgrad._bench.study import BenchOptions, BenchResult

_MODE = sg.smooth(32)
_CYCLE = 20.0
_REPEATS = 5
_AGREEMENT_STEPS = 100


@dataclass(frozen=True)
class Grid:
    size: int = 50
    vehicles: int = 16_384
    steps: int = 1800
    tape_steps: int = 200  # The plain tape of the whole run would need over 20 GiB.

    def engine(self, isa: str = "") -> _core.TorusEngine:
        return _core.TorusEngine(size=self.size, vehicles=self.vehicles, steps=self.steps, isa=isa)

    def offsets(self) -> Floats:
        return np.random.default_rng(0).uniform(0, _CYCLE, self.size**2)

    def problem(self, mode: sg.Mode = _MODE, threads: int = 1, isa: str = "") -> sg.Problem:
        build, parameters = partial(self.engine, isa), [sg.Parameter("offsets", self.offsets())]
        simulation = NativeSimulation(build, parameters, mode=mode, threads=threads)
        return sg.Problem(simulation, maximize="progress")

    def gradient(self, threads: int = 1, isa: str = "", seeds: int = 1) -> Callable[[], Floats]:
        problem = self.problem(threads=threads, isa=isa)
        return lambda: problem.value_and_grad(problem.start, range(seeds)).grad

    def taped_gradient(self, tape: _core.Tape) -> Floats:
        return self.engine().plain_tape_gradient(self.offsets(), 0, core_mode(_MODE), tape)[1]


def study(options: BenchOptions) -> BenchResult:
    grid = Grid(10, 1000, 200) if options.is_trial else Grid()
    exact_run = grid.problem(sg.exact)
    jobs: dict[str, Callable[[], object]] = {
        "exact": lambda: exact_run.value(exact_run.start, [0]),
        "gradient": grid.gradient(),
        "scalar": grid.gradient(isa="scalar"),
        "split": grid.gradient(threads=2),
        "batch": grid.gradient(seeds=2),
        "batch on two": grid.gradient(threads=2, seeds=2),
    }
    options.progress("Timing the kernels", 0.0)
    seconds = least_seconds(jobs, _REPEATS)
    options.progress("Timing the plain tape", 0.6)
    short = replace(grid, steps=grid.tape_steps)
    ours, tape = (
        in_new_process(measure_alone, grid=asdict(short), method=method)
        for method in ("kernels", "tape")
    )
    brief = replace(grid, steps=min(_AGREEMENT_STEPS, grid.steps))
    reference = brief.taped_gradient(_core.Tape())
    difference = np.abs(brief.gradient()() - reference).max() / np.abs(reference).max()
    keys = {
        "speedup_vs_tape": tape["first"] / ours["first"],
        "speedup_vs_warm_tape": tape["again"] / ours["again"],
        "memory_vs_tape": ours["mib"] / tape["mib"],
        "gradient_vs_exact": seconds["gradient"] / seconds["exact"],
        "speedup_vs_scalar": seconds["scalar"] / seconds["gradient"],
        "speedup_2_threads": seconds["batch"] / seconds["batch on two"],
        "speedup_2_threads_one_run": seconds["gradient"] / seconds["split"],
        "ns_per_vehicle_step": 1e9 * seconds["gradient"] / (grid.vehicles * grid.steps),
        "exact_ns_per_vehicle_step": 1e9 * seconds["exact"] / (grid.vehicles * grid.steps),
        "gradient_difference": difference,
        "peak_mib": ours["mib"],
        "tape_peak_mib": tape["mib"],
        "isa": grid.engine().isa,
        **asdict(grid),
    }
    return BenchResult(asdict(grid), keys)


def measure_alone(grid: dict[str, int], method: str) -> dict[str, float]:
    chosen = Grid(**grid)
    kernels, before = chosen.gradient(), peak_mib()
    job = partial(chosen.taped_gradient, _core.Tape()) if method == "tape" else kernels
    first, mib = seconds_of(job), peak_mib() - before
    return {"first": first, "again": min(seconds_of(job) for _ in range(2)), "mib": mib}
