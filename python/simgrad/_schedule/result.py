"""What the simulation of a project found, and its files."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any

from simgrad._base.files import csv_text
from simgrad._base.statistics import plus_minus
from simgrad._io.stored import Files, Stored
from simgrad._report import figures
from simgrad._report.page import render
from simgrad._report.plotted import Plotted
from simgrad._report.text import cell, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_BARS = 20
_MAX_ROWS_SHOWN = 200
_BAR_WIDTH = 20


@dataclass(frozen=True)
class TaskRisk:
    """How much a task matters to the makespan.

    `sensitivity` is the derivative of the mean makespan by the task's mean duration.
    It is negative where a longer task must start earlier, and so lets others start earlier too.
    `criticality` is the probability that the task's start or finish lies on the longest path, and
    `critical` says whether one does at mean durations.
    """

    task: str
    name: str
    mean_duration: float
    critical: bool
    sensitivity: float
    sensitivity_stderr: float
    criticality: float

    @property
    def label(self) -> str:
        return f"{self.task} {self.name}".strip()


@dataclass(frozen=True)
class Cut:
    """By how much to shorten one task, and what that costs."""

    task: str
    shorten_by: float
    cost: float


@dataclass(frozen=True)
class Shortening:
    """The tasks to shorten within a budget, which is known as crashing.

    `mean_makespan` and `gain` are from fresh seeds. `gain_error` is half of a 95% interval.
    """

    budget: float
    spent: float
    mean_makespan: float
    gain: float
    gain_error: float
    tasks: tuple[Cut, ...]


@dataclass(frozen=True, repr=False)
class Schedule(Stored, Plotted):
    """What `schedule` found. Its chart shows the makespan, and the tasks that matter most.

    `save` writes tasks.csv, chart.svg and report.html too.

    Attributes:
        source: The name of the project's file.
        critical_path_length: The makespan at mean durations.
        mean_makespan: The mean makespan over the replications.
        stderr: Its standard error.
        quantiles: The makespan's quantiles, by levels such as "0.9".
        deadline: The deadline, if one was given.
        on_time_probability: The probability of ending by the deadline.
        tasks: Each task's sensitivity and criticality.
        shortening: The tasks to shorten, if a budget was given.
        histogram: The `edges` and `counts` of the makespan's histogram.
        replications: The number of replications.
        seed: Their seed.
        seconds: The time that they took.
        interrupted: Whether Ctrl-C ended them.
        notes: How the file was read, and what was assumed or ignored.
        unit: The unit of all times, if the file names one.
    """

    _kind = "schedule"

    source: str
    critical_path_length: float
    mean_makespan: float
    stderr: float
    quantiles: Mapping[str, float]
    deadline: float | None
    on_time_probability: float | None
    tasks: tuple[TaskRisk, ...]
    shortening: Shortening | None
    histogram: Mapping[str, Sequence[float]]
    replications: int
    seed: int
    seconds: float
    interrupted: bool
    notes: tuple[str, ...]
    unit: str | None = None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The `notes`, since each qualifies the result."""
        return self.notes

    def _ranked(self) -> list[TaskRisk]:
        return sorted(self.tasks, key=lambda task: -abs(task.sensitivity))

    def _headline(self) -> list[str]:
        mean = plus_minus(self.mean_makespan, 1.96 * self.stderr)
        unit = f" {self.unit}" if self.unit else ""
        lines = [
            f"Critical path length, at mean durations: {cell(self.critical_path_length)}{unit}",
            f"Mean makespan: {mean}{unit}, from {self.replications:,} replications",
        ]
        if (share := self.on_time_probability) is not None:
            error = 1.96 * math.sqrt(share * (1 - share) / self.replications)
            percent = plus_minus(100 * share, 100 * (error or 3 / self.replications))
            lines.append(f"Probability of ending by {self.deadline:g}{unit}: {percent} percent")
        if plan := self.shortening:
            lines.append(
                f"Spending {cell(plan.spent)} of {cell(float(plan.budget))} shortens the mean "
                f"makespan by {plus_minus(plan.gain, plan.gain_error)}"
            )
        return lines + ["Interrupted: this is the result so far"] * self.interrupted

    def _tables(self) -> list[list[tuple[object, ...]]]:
        levels = (f"{float(level):.0%}" for level in self.quantiles)
        found: list[list[tuple[object, ...]]] = [
            [("quantile", *levels), ("makespan", *self.quantiles.values())]
        ]
        if self.shortening and self.shortening.tasks:
            cuts = [(cut.task, cut.shorten_by, cut.cost) for cut in self.shortening.tasks]
            found.append([("shorten", "by", "cost"), *cuts])
        risks = [
            (t.label, t.mean_duration, f"{t.sensitivity:.3f}", f"{t.criticality:.1%}")
            for t in self._ranked()
        ]
        return [*found, [("task", "mean duration", "sensitivity", "on the longest path"), *risks]]

    def __repr__(self) -> str:
        *tables, risks = self._tables()
        bars = ["", *(_bar(task.sensitivity) for task in self._ranked())]
        shown = [(*row, bar) for row, bar in zip(risks, bars, strict=True)][: _MAX_ROWS_SHOWN + 1]
        more = "\n..." * (len(shown) < len(risks))
        parts = ["\n".join(self._headline()), *map(table, tables), table(shown) + more]
        return "\n\n".join([*parts, "\n".join(self.notes)])

    def _draw(self, figure: "Figure") -> None:
        ends, tasks = figure.subplots(1, 2)
        ends.stairs(
            self.histogram["counts"], self.histogram["edges"], fill=True, color=figures.FAINT
        )
        marks = {
            "critical path": (self.critical_path_length, figures.MUTED),
            "mean": (self.mean_makespan, figures.BLUE),
            "90% are done": (self.quantiles["0.9"], figures.INK),
            "deadline": (self.deadline, figures.ORANGE),
        }
        for name, (time, colour) in marks.items():
            if time is not None:
                ends.axvline(time, color=colour, label=f"{name}: {time:.4g}")
        label = f"makespan ({self.unit})" if self.unit else "makespan"
        ends.set(title="When the project ends", xlabel=label, yticks=[])
        ends.legend(loc="upper right")
        top = [task for task in self._ranked() if task.mean_duration][:_MAX_BARS][::-1]
        tasks.barh(range(len(top)), [task.sensitivity for task in top], color=figures.BLUE)
        tasks.set_yticks(range(len(top)), [task.label[:32] for task in top])
        tasks.set(title="Sensitivity", xlabel="time saved, per unit that the task saves")

    def _files(self) -> Files:
        report = render(
            "_schedule/report.html",
            result=self,
            headline=self._headline(),
            chart=figures.svg(
                self._draw, self._inches_high(), "The makespan, and the tasks' sensitivities"
            ),
            tables=[[[cell(value) for value in row] for row in rows] for rows in self._tables()],
        )
        cuts = (
            {cut.task: cut.shorten_by for cut in self.shortening.tasks} if self.shortening else {}
        )
        rows: list[list[Any]] = [[*(own.name for own in fields(TaskRisk)), "shorten_by"]]
        rows += [[*asdict(task).values(), cuts.get(task.task, 0.0)] for task in self.tasks]
        chart = figures.image(self.plot(), "svg")
        return {"tasks.csv": csv_text(rows), "chart.svg": chart, "report.html": report}


def _bar(sensitivity: float) -> str:
    return ("#" if sensitivity > 0 else "-") * round(_BAR_WIDTH * min(abs(sensitivity), 2))
