"""What the simulation of a project found, and its files."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from simgrad._base.files import csv_text, json_text, read_result, write_result
from simgrad._base.statistics import plus_minus
from simgrad._report import figures
from simgrad._report.page import render
from simgrad._report.text import cell, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEDULE_FORMAT = 1
_MAX_BARS = 20
_MAX_ROWS_SHOWN = 200
_BAR_WIDTH = 20
_HEIGHT = 4.4


@dataclass(frozen=True)
class TaskRisk:
    """`sensitivity` is the derivative of the mean makespan by the task's mean duration.

    It is negative where a longer task must start earlier, and so lets others start earlier too.
    `criticality` is the chance that the task's start or finish lies on the longest path, and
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
    task: str
    shorten_by: float
    cost: float


@dataclass(frozen=True)
class Shortening:
    """`mean_makespan` and `gain` are from fresh seeds. `gain_error` is half of a 95% interval."""

    budget: float
    spent: float
    mean_makespan: float
    gain: float
    gain_error: float
    tasks: tuple[Cut, ...]


@dataclass(frozen=True, repr=False)
class Schedule:
    """Times are in `unit`, if the file names one. `critical_path_length` is at mean durations."""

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
    _inputs: tuple[Path, ...] = field(default=(), init=False, compare=False)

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
            chance = plus_minus(100 * share, 100 * (error or 3 / self.replications))
            lines.append(f"Chance to end by {self.deadline:g}{unit}: {chance} percent")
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

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the makespan's distribution, and the tasks that matter most."""
        return figures.figure(self._draw, _HEIGHT, path)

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

    def to_dict(self) -> dict[str, Any]:
        stored = {key: value for key, value in asdict(self).items() if key != "_inputs"}
        return {"format_version": SCHEDULE_FORMAT, "kind": "schedule", **stored}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, which `load` reads, tasks.csv, chart.svg and report.html."""
        report = render(
            "_schedule/report.html",
            result=self,
            headline=self._headline(),
            chart=figures.svg(self._draw, _HEIGHT, "The makespan, and the tasks' sensitivities"),
            tables=[[[cell(value) for value in row] for row in rows] for rows in self._tables()],
        )
        cuts = (
            {cut.task: cut.shorten_by for cut in self.shortening.tasks} if self.shortening else {}
        )
        rows: list[list[Any]] = [[*(own.name for own in fields(TaskRisk)), "shorten_by"]]
        rows += [[*asdict(task).values(), cuts.get(task.task, 0.0)] for task in self.tasks]
        files = {"result.json": json_text(self.to_dict()), "tasks.csv": csv_text(rows)}
        chart = figures.image(self.plot(), "svg")
        write_result(
            Path(folder),
            {**files, "chart.svg": chart, "report.html": report},
            kind="schedule",
            inputs=self._inputs,
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote: the folder, or its result.json."""
        return read_result(
            path,
            cls._from_dict,
            kind="schedule",
            newest_format=SCHEDULE_FORMAT,
            what="a schedule's result",
            command="schedule",
        )

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any]) -> Self:
        stored = {"unit": None, **stored}
        known = {own.name: stored[own.name] for own in fields(cls) if own.init}
        known |= {
            "tasks": tuple(TaskRisk(**t) for t in known["tasks"]),
            "notes": (*known["notes"],),
        }
        if plan := known["shortening"]:
            known["shortening"] = Shortening(
                **plan | {"tasks": (*(Cut(**c) for c in plan["tasks"]),)}
            )
        return cls(**known)


def _bar(sensitivity: float) -> str:
    return ("#" if sensitivity > 0 else "-") * round(_BAR_WIDTH * min(abs(sensitivity), 2))
