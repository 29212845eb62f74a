"""`gradient`: a gradient with an error bar, for a budget of runs or to a tolerance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.progress import Progress, counting, reporting
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import NORMAL_QUANTILE, plus_minus
from simgrad._io.stored import Files, Stored
from simgrad._optim.cluster import distribute
from simgrad._protocol.abilities import MakesExtraRuns, NoticesChanges, extra_runs
from simgrad._protocol.adapter import AnyModel
from simgrad._protocol.estimator import MIN_SEEDS, Measurement, estimator_of
from simgrad._protocol.estimator import Gradient as Estimator
from simgrad._protocol.modes import Mode
from simgrad._protocol.objective import Objective
from simgrad._protocol.parameters import labels_of, movable_count
from simgrad._protocol.problem import Problem, as_point, as_problem, explain_nan
from simgrad._protocol.simulation import scalar_output
from simgrad._report import figures
from simgrad._report.plotted import Plotted
from simgrad._report.text import percent, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNS, _RUNS_FOR_A_TOLERANCE = 1000, 100_000
_MIN_RUNS, _MAX_RUNS = 40, 10**10
# The error is looked at after this many runs, and then each time that they have grown by a share.
_FIRST_LOOK, _GROWTH = 360, 0.5
# A model's own checks of a user's function take up to this many runs, by the clock.
_RUNS_FOR_CHECKS = 12
_MAX_SEEDS_AT_THE_POINT = 10
_MAX_LINES_SHOWN, _MAX_LABELS_DRAWN = 24, 30


@dataclass(frozen=True, eq=False, repr=False)
class Gradient(Stored, Plotted):
    """What `gradient` found. Its chart shows the intervals, and `save` writes it as gradient.svg.

    Attributes:
        objective: The name of the output whose mean was differentiated.
        labels: The name of each entry of the parameter vector.
        x: The point.
        grad: The gradient of the objective's mean there.
        grad_stderr: The standard error of each entry, for bias and noise together. The true value
            is within 1.96 of them 95 times in 100. It is infinite where nothing is known.
        error: The expected length of the gradient's error, as a share of the gradient's length.
        runs: All the runs that it took. A backward pass counts as three.
        estimator: How the gradient was estimated, in words.
        tolerance: The `error` that was asked for, or None.
        converged: Whether `error` is below the tolerance, or below a tenth if none was given.
        seed: The seed that decided all random numbers.
        interrupted: Whether Ctrl-C ended it.
        warnings: Reasons to distrust it.
        model: The model's name and settings, if the command line made it.
    """

    _kind = "gradient"

    objective: str
    labels: tuple[str, ...]
    x: Floats
    grad: Floats
    grad_stderr: Floats
    error: float
    runs: int
    estimator: str
    tolerance: float | None
    converged: bool
    seed: int
    interrupted: bool
    warnings: tuple[str, ...]
    model: Mapping[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        half = NORMAL_QUANTILE * self.grad_stderr
        shown = np.sort(np.argsort(-np.abs(self.grad), kind="stable")[:_MAX_LINES_SHOWN]).tolist()
        rows: list[tuple[object, ...]] = [
            ("parameter", "value", "derivative, with its 95% interval")
        ]
        rows += [
            (
                self.labels[i],
                float(self.x[i]),
                plus_minus(self.grad[i], np.nan_to_num(half[i], nan=math.inf, posinf=math.inf)),
            )
            for i in shown
        ]
        lines = [f'The gradient of the mean of "{self.objective}":', table(rows)]
        if len(shown) < len(self.grad):
            lines.append(f"These are the {len(shown)} largest of {len(self.grad):,} entries.")
        error = f"about {percent(self.error)}" if self.error < math.inf else "unknown"
        lines.append(f"Its error as a whole is {error}, after {self.runs:,} runs.{self._ending()}")
        lines.append(f"Estimator: {self.estimator}.")
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])

    def _ending(self) -> str:
        if self.tolerance is not None and self.converged:
            return f" That meets the tolerance of {percent(self.tolerance)}."
        if self.interrupted:
            return " It was interrupted."
        if self.tolerance is not None:
            return f" The budget ended before it met the tolerance of {percent(self.tolerance)}."
        return ""

    def _inches_high(self) -> float:
        return 4.0 if len(self.grad) > _MAX_LABELS_DRAWN else 1.4 + 0.25 * len(self.grad)

    def _draw(self, figure: "Figure") -> None:
        axes, places = figure.subplots(), np.arange(len(self.grad))
        is_known = np.isfinite(self.grad_stderr)
        half = NORMAL_QUANTILE * np.where(is_known, self.grad_stderr, np.nan)
        label = f"derivative of {self.objective}, with its 95% interval".replace("$", r"\$")
        if len(places) > _MAX_LABELS_DRAWN:
            low, high = self.grad - half, self.grad + half
            axes.vlines(places, low, high, color=figures.BLUE, alpha=0.4)
            axes.plot(places, self.grad, ".", color=figures.BLUE, markersize=4)
            axes.axhline(0, color="grey", linewidth=0.8)
            axes.set(xlabel="entry of the parameter vector", title=label)
            return
        axes.errorbar(self.grad, places, xerr=half, fmt="o", color=figures.BLUE, capsize=3)
        axes.axvline(0, color="grey", linewidth=0.8)
        names = (
            own + " (no interval)" * (not known)
            for own, known in zip(self.labels, is_known, strict=True)
        )
        axes.set_yticks(places, list(names), parse_math=False)
        axes.set(xlabel=label, ylim=(len(places) - 0.5, -0.5))

    def _files(self) -> Files:
        return {"gradient.svg": figures.image(self.plot(), "svg")}


def gradient(
    problem: AnyModel,
    x: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    runs: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    mode: Mode | None = None,
    progress: Progress | bool = True,
    threads: int | None = None,
    executor: Any = None,
    minimize: str | Objective | None = None,
    maximize: str | Objective | None = None,
    gradient: Estimator | None = None,
) -> Gradient:
    """Estimate the gradient of the objective's mean, with an error bar for bias and noise together.

    Ctrl-C ends it early, with the estimate so far.

    Args:
        problem: A `Problem`, or any model.
        x: The parameters, all in one vector or some by name. The default is the start.
        runs: The most runs to take, where a backward pass counts as three. The default is 1,000,
            or 100,000 with a tolerance.
        tolerance: It stops once the relative `error` is below this, as in 0.05.
        seed: Decides all random numbers.
        mode: The mode whose gradient is wanted. The default is the model's own, mostly exact.
        progress: True draws a bar in a terminal. A function is called with a stage and a share.
        threads: The most threads to use. The default is the model's own, mostly all cores.
        executor: A `Client` of Dask, whose workers then take the runs.
        minimize: An output's name or a function of the outputs, in place of the model's objective.
        maximize: The same. The gradient's sign does not depend on which of the two is given.
        gradient: An estimator or its name. The default is the model's own.
    """
    if tolerance is not None:
        check_positive("tolerance", tolerance)
    if runs is None:
        runs = _RUNS if tolerance is None else _RUNS_FOR_A_TOLERANCE
    check_whole("runs", runs, _MIN_RUNS, _MAX_RUNS)
    seeds = seeds_for(Purpose.GRADIENT, seed, 4 * _MAX_RUNS)
    options = {"minimize": minimize, "maximize": maximize, "gradient": gradient, "threads": threads}
    problem = as_problem(problem, x, mode=mode, **options)
    point = checked_point(problem, x)
    with distribute.using(executor), reporting(progress) as tell:
        measurement, used, interrupted = measure(problem, point, seeds, runs, tolerance, tell)
    (grad, stderr), error = measurement.result(), measurement.error()
    warnings = list(measurement.warnings)
    if not np.isfinite(grad).all():
        warnings.append("The objective or its gradient is NaN or infinite in some runs.")
    elif np.isinf(stderr).any() and not warnings:
        warnings.append("The runs were too few, or saw no change at all, to bound every entry.")
    return Gradient(
        objective=problem.objective,
        labels=tuple(labels_of(problem.simulation.parameters)),
        x=point,
        grad=grad,
        grad_stderr=stderr,
        error=error,
        runs=used,
        estimator=measurement.name,
        tolerance=tolerance,
        converged=bool(error <= (tolerance or 0.1)),
        seed=int(seed),
        interrupted=interrupted,
        warnings=tuple(warnings),
    )


def checked_point(problem: Problem, x: ArrayLike | Mapping[str, ArrayLike] | None) -> Floats:
    point = as_point(problem, x)
    if not movable_count(problem.simulation.parameters):
        raise InputError("the problem has no parameters that can move, and so no gradient.")
    for i in np.flatnonzero((point < problem.low) | (point > problem.high))[:1]:
        raise InputError(
            f"{labels_of(problem.simulation.parameters)[i]} is {point[i]:g}, but must be within "
            f"its bounds, {problem.low[i]:g} to {problem.high[i]:g}."
        )
    return point


def measure(
    problem: Problem, x: Floats, seeds: range, runs: int, tolerance: float | None, tell: Progress
) -> tuple[Measurement, int, bool]:
    """Return the measurement, all the runs that it took, and whether Ctrl-C ended it."""
    simulation, spent = _fresh(problem, x, seeds)
    budget = runs - spent[0] - _RUNS_FOR_CHECKS * isinstance(simulation, MakesExtraRuns)
    simulation, interrupted = distribute.over(simulation), False
    estimator, cotangent = estimator_of(simulation), {problem.objective: 1.0}
    first = max(_FIRST_LOOK, MIN_SEEDS * estimator.cost(simulation, cotangent))
    measurement = estimator.begin(simulation, x, seeds, cotangent)
    with counting(lambda _: tell("Measuring", measurement.runs / budget)):
        try:
            while (before := measurement.runs) < budget:
                size = min(budget - before, max(first - before, int(_GROWTH * before)))
                size = budget - before if budget - before < 1.3 * size else size
                # With a tolerance, the budget is a limit that it may well not reach.
                to_come = budget - before - size
                measurement.extend(size, min(to_come, before + size) if tolerance else to_come)
                tell("Measuring", measurement.runs / budget)
                is_met = tolerance is not None and measurement.error() <= tolerance
                if is_met or (measurement.runs == before and size == budget - before):
                    break
                if measurement.runs == before:  # One seed takes more than a first look has.
                    measurement.extend(budget - before)
                    break
        except KeyboardInterrupt:
            interrupted = True
    return measurement, sum(spent) + measurement.runs, interrupted


def _fresh(problem: Problem, x: Floats, seeds: range) -> tuple[Any, tuple[int, int]]:
    """Return a copy that knows nothing of earlier calls, so that a seed repeats its result.

    Also return the runs that showed the objective to be a number, and those of the model's checks.
    """
    simulation, count = problem.simulation, 0
    before = extra_runs(simulation)
    while count < _MAX_SEEDS_AT_THE_POINT:
        count += 1
        if np.isfinite(scalar_output(simulation.run(x, [seeds[-count]]), problem.objective)).all():
            checks = extra_runs(simulation) - before
            if isinstance(simulation, NoticesChanges):
                simulation = simulation.as_it_is_now(None)
            return simulation, (count, checks)
    explain_nan(problem, x, seeds[-1])
    raise InputError("every run gives NaN or infinity at this point.\nFix the model, or move x.")
