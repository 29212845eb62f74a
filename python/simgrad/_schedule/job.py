"""`schedule`: when a project will end, and which tasks decide that."""

import math
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np

from simgrad._errors import InputError, check_whole
from simgrad._files import recording_reads, with_inputs
from simgrad._modes import exact
from simgrad._progress import Progress, part_of, reporting
from simgrad._schedule.crashing import shorten
from simgrad._schedule.project import Project, Task
from simgrad._schedule.reader import read_project
from simgrad._schedule.result import Schedule, TaskRisk
from simgrad._seeds import Purpose, seeds_for
from simgrad._simulation import MOST_REPLICATIONS, Floats, Parameter
from simgrad._statistics import standard_error
from simgrad.events._blocks import BlockSimulation
from simgrad.events._network import Distribution, Spread, network, spread_of

_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.8, 0.9, 0.95, 0.99)
_VALUES_PER_CALL = 1_000_000
_FEWEST_PER_CALL = 256
_BINS = 60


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
) -> Schedule:
    """Simulate a project: a PSPLIB file, or a table as a path, a frame or columns by name.

    A task with one duration follows `distribution`, with a deviation of `spread` times that mean.
    With a `budget`, also find which tasks to shorten; `cost` is that of saving one unit of time on
    a task that has no cost of its own. Resource limits are ignored.
    """
    started = perf_counter()
    check_whole("replications", replications, 2, MOST_REPLICATIONS)
    for name, amount in (("budget", budget), ("cost", cost)):
        if amount is not None and not 0 <= amount < 1e15:
            raise InputError(f"{name} must be a number, 0 or more, not {amount}.")
    if cost is not None and budget is None:
        raise InputError("a cost has no use without a budget.\nGive one.")
    usual = spread_of(distribution, spread)
    with recording_reads() as inputs:
        read = read_project(project, decimal)
    means = np.array([task.mean for task in read.tasks])

    def build(parameter: Parameter, is_fixed: bool = False) -> BlockSimulation:
        spreads = [Spread("fixed") if is_fixed else _spread(task, usual) for task in read.tasks]
        how: dict[str, Any] = {"deadline": None, "mode": exact, "threads": threads}
        return network(read.before, parameter, spreads, [0.0] * len(means), **how)

    if deadline is not None and not 0 < deadline < math.inf:
        raise InputError(f"deadline must be a positive number, not {deadline}.")
    planned, slopes = build(Parameter("means", means), True).jacobian(means, [0], ["makespan"])
    stages = 1 if budget is None else 2
    with reporting(progress) as tell:
        seeds = seeds_for(Purpose.RUN, seed, replications)
        simulation = build(Parameter("means", means))
        makespans, sums = _simulate(
            simulation, means, seeds, part_of(tell, "Simulating", 0, stages)
        )
        shortening, interrupted = None, len(makespans) < replications
        if budget is not None and not interrupted:
            searching = part_of(tell, "Shortening", 1, stages)
            shortening, interrupted = shorten(read, build, budget, cost, seed, searching)
    on_time = None if deadline is None else float(np.mean(makespans <= deadline))
    counts, edges = np.histogram(makespans, _BINS, _range_of(makespans))
    result = Schedule(
        source=read.source,
        critical_path_length=float(planned["makespan"][0]),
        mean_makespan=float(makespans.mean()),
        stderr=float(standard_error(makespans)),
        quantiles={f"{level:g}": float(np.quantile(makespans, level)) for level in _LEVELS},
        deadline=deadline,
        on_time_probability=on_time,
        tasks=tuple(_risks(read, slopes["makespan"][0], sums, len(makespans))),
        shortening=shortening,
        histogram={"edges": edges.tolist(), "counts": counts.tolist()},
        replications=len(makespans),
        seed=int(seed),
        seconds=perf_counter() - started,
        interrupted=interrupted,
        notes=(*_notes(read, distribution, spread, budget, cost), *read.notes),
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
    size = max(_FEWEST_PER_CALL, _VALUES_PER_CALL // len(means))
    done: tuple[list[Floats], Floats] = [], np.zeros((3, len(means)))
    try:
        for first in range(0, len(seeds), size):
            tell("", first / len(seeds))
            values, slopes = simulation.jacobian(means, seeds[first : first + size], ["makespan"])
            rows = slopes["makespan"]
            sums = [rows.sum(axis=0), np.einsum("rt,rt->t", rows, rows), (rows > 0).sum(axis=0)]
            done = [*done[0], values["makespan"].copy()], done[1] + sums
    except KeyboardInterrupt:
        if not done[0]:
            raise
    return np.concatenate(done[0]), done[1]


def _range_of(makespans: Floats) -> tuple[float, float]:
    low, high = np.quantile(makespans, [0.0, 0.999])
    margin = 0.0 if high - low > 1e-6 * high else 0.05 * high + 0.5
    return float(low - margin), float(high + margin)


def _risks(project: Project, planned: Floats, sums: Floats, count: int) -> Iterator[TaskRisk]:
    slopes, squares, critical = sums / count
    errors = np.sqrt(np.maximum(squares - slopes**2, 0) / (count - 1))
    for i, task in enumerate(project.tasks):
        numbers = map(float, (slopes[i], errors[i], critical[i]))
        yield TaskRisk(task.id, task.name, task.mean, bool(planned[i]), *numbers)


def _notes(
    project: Project, distribution: str, spread: float, budget: float | None, cost: float | None
) -> Iterator[str]:
    yield "Resource limits are ignored: a task starts as soon as its predecessors end."
    if any(task.three_points for task in project.tasks):
        yield "A three-point estimate is a triangular distribution."
    if any(task.mean and not task.three_points for task in project.tasks):
        has_spread = distribution in ("lognormal", "triangular")
        width = f", with a deviation of {spread:.0%}" if has_spread else ""
        yield f"A single duration is taken as a mean, and is {distribution}{width}."
    can_shorten = [t for t in project.tasks if t.mean and (t.cost, cost) != (None, None)]
    if budget is not None and any(task.least is None for task in can_shorten):
        yield "A task with no crash duration can be shortened by half."
