"""`schedule`: when a project will end, and which tasks decide that."""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from simgrad._backends.native.blocks import BlockSimulation
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole
from simgrad._base.files import recording_reads, with_inputs
from simgrad._base.memory import collector_paused
from simgrad._base.progress import Progress, part_of, reporting
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import standard_error
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import MAX_REPLICATIONS
from simgrad._schedule.crashing import shorten
from simgrad._schedule.diagram import Diagram, Plan
from simgrad._schedule.notes import model_notes, progress_notes, summary_notes
from simgrad._schedule.project import Project, State, Task
from simgrad._schedule.reader import read_schedule
from simgrad._schedule.result import Schedule, TaskRisk
from simgrad._schedule.task_table import Reading
from simgrad._schedule.units import Calendar
from simgrad.events._network import Distribution, Spread, network, spread_of

_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.8, 0.9, 0.95, 0.99)
_VALUES_PER_CALL = 1_000_000
_MIN_PER_CALL = 256
_BINS = 60
# A sum of fixed durations that equals the deadline is on time.
_ROUNDING = 1 + 1e-12


def schedule(
    project: Any,
    *,
    replications: int = 100_000,
    deadline: float | None = None,
    budget: float | None = None,
    cost: float | None = None,
    distribution: Distribution = "lognormal",
    spread: float = 0.3,
    decimal: str | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | bool = True,
    hours_per_day: float | None = None,
    days_per_week: float | None = None,
    days_per_month: float | None = None,
    status_time: float | None = None,
    dates: str | None = None,
    ignore: str | Collection[str] = (),
) -> Schedule:
    """Simulate a project: a PSPLIB file, or a table as a path, a frame or columns by name.

    A task with one duration follows `distribution`, with a deviation of `spread` times that mean.
    With a `budget`, also find which tasks to shorten; `cost` is that of saving one unit of time on
    a task that has no cost of its own. Resource limits are ignored.

    `hours_per_day`, `days_per_week` and `days_per_month` state the working calendar, for a table
    that mixes units. No work that is left is done before `status_time`. That, `deadline` and the
    result count from the project's start, in the result's `unit`. `dates` is "dmy" or "mdy", and
    `ignore` names columns to do without.
    """
    started = perf_counter()
    check_whole("replications", replications, 2, MAX_REPLICATIONS)
    for name, amount in (("budget", budget), ("cost", cost), ("status_time", status_time)):
        if amount is not None and not 0 <= amount < 1e15:
            raise InputError(f"{name} must be a number, 0 or more, not {amount}.")
    if cost is not None and budget is None:
        raise InputError("a cost has no use without a budget.\nGive one.")
    usual = spread_of(distribution, spread)
    if deadline is not None and not 0 < deadline < math.inf:
        raise InputError(f"deadline must be a positive number, not {deadline}.")
    calendar = Calendar(hours_per_day, days_per_week, days_per_month)
    ignored = [ignore] if isinstance(ignore, str) else ignore
    with recording_reads() as inputs:
        read = read_schedule(
            project, Reading(decimal, dates, calendar, ignored, budget is not None)
        )
    read = replace(read, status_time=status_time)
    with collector_paused():
        diagram = Diagram(read)
        plan = diagram.plan()
    means = np.array([task.mean for task in read.tasks])
    spreads = [_spread(task, usual) for task in read.tasks]

    def build(parameter: Parameter, critical: bool = False) -> BlockSimulation:
        if not read.is_finish_to_start:
            return diagram.simulation(parameter, spreads, threads, critical=critical)
        how: dict[str, Any] = {"deadline": None, "mode": exact, "threads": threads}
        return network(read.before, parameter, spreads, [0.0] * len(means), **how)

    stages = 1 if budget is None else 2
    with reporting(progress) as tell:
        seeds = seeds_for(Purpose.RUN, seed, replications)
        simulation = build(Parameter("means", means), critical=True)
        makespans, sums = _simulate(
            simulation, means, seeds, part_of(tell, "Simulating", 0, stages)
        )
        shortening, interrupted = None, len(makespans) < replications
        if budget is not None and not interrupted:
            searching = part_of(tell, "Shortening", 1, stages)
            shortening, interrupted = shorten(read, build, budget, cost, seed, searching)
    on_time = None if deadline is None else float(np.mean(makespans <= deadline * _ROUNDING))
    counts, edges = np.histogram(makespans, _BINS, _range_of(makespans))
    result = Schedule(
        source=read.source,
        critical_path_length=plan.makespan,
        mean_makespan=float(makespans.mean()),
        stderr=float(standard_error(makespans)),
        quantiles={f"{level:g}": float(np.quantile(makespans, level)) for level in _LEVELS},
        deadline=deadline,
        on_time_probability=on_time,
        tasks=tuple(_risks(read, plan, sums, len(makespans))),
        shortening=shortening,
        histogram={"edges": edges.tolist(), "counts": counts.tolist()},
        replications=len(makespans),
        seed=int(seed),
        seconds=perf_counter() - started,
        interrupted=interrupted,
        notes=(
            *model_notes(read, distribution, spread, budget, cost),
            *read.notes,
            *progress_notes(read, plan),
            *summary_notes(read, plan),
        ),
        unit=read.unit or None,
    )
    return with_inputs(result, inputs)


def _spread(task: Task, usual: Spread) -> Spread:
    if not task.mean:
        return Spread("fixed")
    if task.three_points:
        return Spread("triangular", *(point / task.mean for point in task.three_points))
    return usual


def _simulate(
    simulation: BlockSimulation, means: Floats, seeds: range, tell: Progress
) -> tuple[Floats, Floats]:
    """The makespans, and per task the sums of its slope, the square of that, and being critical."""
    size = max(_MIN_PER_CALL, _VALUES_PER_CALL // len(means))
    done: tuple[list[Floats], Floats] = [], np.zeros((3, len(means)))
    try:
        for first in range(0, len(seeds), size):
            tell("", first / len(seeds))
            values, slopes = simulation.jacobian(means, seeds[first : first + size], ["makespan"])
            rows = slopes["makespan"]
            # With lags, a task can lie on the longest path though its duration does not count.
            critical = values.get("critical", rows > 0)
            sums = [rows.sum(axis=0), np.einsum("rt,rt->t", rows, rows), critical.sum(axis=0)]
            done = [*done[0], values["makespan"].copy()], done[1] + sums
    except KeyboardInterrupt:
        if not done[0]:
            raise
    return np.concatenate(done[0]), done[1]


def _range_of(makespans: Floats) -> tuple[float, float]:
    low, high = np.quantile(makespans, [0.0, 0.999])
    margin = 0.0 if high - low > 1e-6 * high else 0.05 * high + 0.5
    return float(low - margin), float(high + margin)


def _risks(project: Project, plan: Plan, sums: Floats, count: int) -> Iterator[TaskRisk]:
    slopes, squares, critical = sums / count
    errors = np.sqrt(np.maximum(squares - slopes**2, 0) / (count - 1))
    for i, task in enumerate(project.tasks):
        slope = (0.0, 0.0) if task.state == State.FINISHED else (slopes[i], errors[i])
        numbers = map(float, (*slope, critical[i]))
        yield TaskRisk(task.id, task.name, task.done + task.mean, i in plan.critical, *numbers)
