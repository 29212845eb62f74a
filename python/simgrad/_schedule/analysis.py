"""Schedule risk analysis: when a project will end, and which tasks decide that."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from simgrad._backends.native.blocks import BlockSimulation
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.files import recording_reads
from simgrad._base.memory import collector_paused
from simgrad._base.progress import Progress, part_of, reporting
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import standard_error
from simgrad._protocol.modes import exact
from simgrad._protocol.parameters import Parameter
from simgrad._protocol.simulation import MAX_REPLICATIONS
from simgrad._schedule.crashing import shorten
from simgrad._schedule.diagram import CriticalPath, PrecedenceDiagram
from simgrad._schedule.notes import model_notes, progress_notes, summary_notes
from simgrad._schedule.project import Project, Status, Task
from simgrad._schedule.reader import read_schedule
from simgrad._schedule.result import Schedule, TaskRisk
from simgrad._schedule.task_table import TableOptions
from simgrad._schedule.units import WorkingCalendar
from simgrad.events._network import DistributionName, Spread, network, spread_of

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
    distribution: DistributionName = "lognormal",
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
    """Simulate a project with random durations, and find the tasks that decide when it ends.

    Resource limits are ignored. Times count from the project's start, in the result's `unit`.

    Args:
        project: The path of a PSPLIB file or of a table, a pandas frame, or columns by name.
        replications: The number of times that the project is simulated.
        deadline: A time. The result gives the probability of finishing by then.
        budget: An amount of money. The result says which tasks to shorten with it.
        cost: The cost of saving one unit of time on a task that has no cost of its own.
        distribution: That of a task with a single duration, which is taken as its mean.
        spread: Its standard deviation over its mean, if it is lognormal or triangular.
        decimal: The table's decimal mark, "." or ",". By default it is inferred.
        seed: The seed of all random numbers.
        threads: The number of threads. By default all cores are used.
        progress: Whether to draw a progress bar, or a function of the stage and the share done.
        hours_per_day: The working hours in a day, for a table that mixes units.
        days_per_week: The working days in a week, for a table that mixes units or has dates.
        days_per_month: The working days in a month, for a table that mixes units.
        status_time: Today's time. None of the remaining work is done before it.
        dates: The order in a date such as 01/02/2020, "dmy" or "mdy". By default it is inferred.
        ignore: The headings of columns that should not be read.
    """
    started = perf_counter()
    check_whole("replications", replications, 2, MAX_REPLICATIONS)
    for name, amount in (("budget", budget), ("cost", cost), ("status_time", status_time)):
        if amount is not None and not 0 <= amount < 1e15:
            raise InputError(f"{name} must be a number, 0 or more, not {amount}.")
    if cost is not None and budget is None:
        raise InputError("a cost has no use without a budget.\nGive one.")
    usual = spread_of(distribution, spread)
    if deadline is not None:
        check_positive("deadline", deadline)
    calendar = WorkingCalendar(hours_per_day, days_per_week, days_per_month)
    ignored = [ignore] if isinstance(ignore, str) else ignore
    options = TableOptions(calendar, ignored, budget is not None, decimal=decimal, dates=dates)
    with recording_reads() as inputs:
        read = replace(read_schedule(project, options), status_time=status_time)
    with collector_paused():
        diagram = PrecedenceDiagram(read)
        plan = diagram.critical_path()
    means = np.array([task.mean for task in read.tasks])
    spreads = [_spread(task, usual) for task in read.tasks]

    def build(parameter: Parameter, critical: bool = False) -> BlockSimulation:
        if not read.is_finish_to_start:
            return diagram.simulation(parameter, spreads, threads, critical=critical)
        how: dict[str, Any] = {"deadline": None, "mode": exact, "threads": threads}
        return network(read.before, parameter, spreads, [0.0] * len(means), **how)

    stages = 1 if budget is None else 2
    with reporting(progress) as report:
        seeds = seeds_for(Purpose.RUN, seed, replications)
        simulation = build(Parameter("means", means), critical=True)
        simulating = part_of(report, "Simulating", 0, stages)
        makespans, sums = _simulate(simulation, means, seeds, simulating)
        shortening, interrupted = None, len(makespans) < replications
        if budget is not None and not interrupted:
            searching = part_of(report, "Shortening", 1, stages)
            shortening, interrupted = shorten(read, build, budget, cost, seed, searching)
    on_time = None if deadline is None else float(np.mean(makespans <= deadline * _ROUNDING))
    counts, edges = np.histogram(makespans, _BINS, _range_of(makespans))
    return Schedule(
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
        inputs=tuple(inputs),
    )


def _spread(task: Task, usual: Spread) -> Spread:
    if not task.mean:
        return Spread("fixed")
    if task.three_points:
        return Spread("triangular", *(point / task.mean for point in task.three_points))
    return usual


def _simulate(
    simulation: BlockSimulation, means: Floats, seeds: range, progress: Progress
) -> tuple[Floats, Floats]:
    """Return the makespans, and each task's sums of its derivative, its square and criticality."""
    size = max(_MIN_PER_CALL, _VALUES_PER_CALL // len(means))
    done: tuple[list[Floats], Floats] = [], np.zeros((3, len(means)))
    try:
        for first in range(0, len(seeds), size):
            progress("", first / len(seeds))
            batch = seeds[first : first + size]
            values, derivatives = simulation.jacobian(means, batch, ["makespan"])
            rows = derivatives["makespan"]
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


def _risks(project: Project, plan: CriticalPath, sums: Floats, count: int) -> Iterator[TaskRisk]:
    derivatives, squares, critical = sums / count
    errors = np.sqrt(np.maximum(squares - derivatives**2, 0) / (count - 1))
    for i, task in enumerate(project.tasks):
        sensitivity = (0.0, 0.0) if task.state == Status.FINISHED else (derivatives[i], errors[i])
        numbers = map(float, (*sensitivity, critical[i]))
        yield TaskRisk(task.id, task.name, task.done + task.mean, i in plan.critical, *numbers)
