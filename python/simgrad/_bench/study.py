"""What a benchmark is given, what it returns, and its files."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.files import as_json
from simgrad._base.progress import Progress, part_of, silent
from simgrad._io.stored import NOT_STORED, Files, Stored
from simgrad._report import figures
from simgrad._report.page import render
from simgrad._report.text import cell, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]
Case = TypeVar("Case")

_CHART_INCHES = 3.6


@dataclass(frozen=True)
class BenchOptions:
    """The command's options. `effort` multiplies the budgets of searches and the repeats."""

    full: bool = False
    effort: float = 1.0
    seed: int = 0
    threads: int | None = None
    progress: Progress = silent

    @property
    def is_trial(self) -> bool:
        """Whether the run is too short to measure anything, so that its models may be tiny."""
        return self.effort < 0.1

    def count(self, usual: int, full: int | None = None) -> int:
        return max(2, round(self.effort * (full if self.full and full else usual)))

    def seconds(self, usual: float, full: float) -> float:
        return self.effort * (full if self.full else usual)

    def size(self, usual: int, unit: int = 1000) -> int:
        """Return a multiple of `unit`, which shrinks with a low effort but never grows."""
        return unit * max(1, round(usual / unit * min(self.effort, 1)))

    def parts(self, cases: Collection[Case], title: str = "{}") -> Iterator[tuple[Case, Self]]:
        """Yield each case, with options that report progress within its share of the bar."""
        for number, case in enumerate(cases):
            progress = part_of(self.progress, title.format(case), number, len(cases))
            progress("", 0.0)
            yield case, replace(self, progress=progress)

    def each(self, cases: Collection[Case], title: str = "{}") -> Iterator[Case]:
        """Yield each case, and move the progress bar."""
        return (case for case, _ in self.parts(cases, title))


def column(rows: Sequence[Row], key: str) -> list[Any]:
    return [row[key] for row in rows]


@dataclass(frozen=True)
class Chart:
    """Named lines, each with its x and y. For steps, x holds the borders, and so one more value."""

    title: str
    x: str
    y: str
    lines: Mapping[str, tuple[ArrayLike, ArrayLike]]
    kind: Literal["linear", "log", "steps"] = "linear"

    def draw(self, figure: "Figure") -> None:
        axes = figure.subplots()
        for name, (x, y) in self.lines.items():
            if self.kind == "steps":
                axes.stairs(y, x, fill=True, label=name)
            else:
                axes.plot(x, y, label=name, marker="o" if np.size(x) < 10 else "", markersize=3)
        if self.kind == "log":
            axes.set(xscale="log", yscale="log")
            _plain_ticks(axes)
        axes.set(title=self.title, xlabel=self.x, ylabel=self.y)
        figure.legend(loc="outside right upper")


def _plain_ticks(axes: Any) -> None:
    """Label the axes with plain numbers, as the reports' style does not typeset formulas."""
    from matplotlib.ticker import LogLocator, NullFormatter

    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 3, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


@dataclass(frozen=True)
class Pictures:
    """Named rows of pictures, in RGBA with premultiplied alpha."""

    title: str
    columns: Sequence[str]
    rows: Mapping[str, Sequence[ArrayLike]]

    def draw(self, figure: "Figure") -> None:
        grid = figure.subplots(len(self.rows), len(self.columns), squeeze=False)
        for line, (name, pictures) in zip(grid, self.rows.items(), strict=True):
            line[0].set_ylabel(name, rotation=0, ha="right", va="center")
            for axes, picture in zip(line, map(np.asarray, pictures), strict=True):
                axes.imshow(np.clip(1 - picture[..., 3:].clip(0, 1) + picture[..., :3], 0, 1))
                axes.set(xticks=[], yticks=[], frame_on=False)
        for axes, title in zip(grid[0], self.columns, strict=True):
            axes.set_title(title)


@dataclass(frozen=True, repr=False)
class BenchResult(Stored):
    """A benchmark's result. The command fills in the fields from `benchmark` on.

    `keys` are the headline figures, and each table is a list of rows with the same columns. Both
    stand at the top level of result.json.
    """

    _kind = "bench"

    size: Mapping[str, object]
    keys: Mapping[str, object] = field(metadata=NOT_STORED)
    tables: Mapping[str, Sequence[Row]] = field(default_factory=dict, metadata=NOT_STORED)
    charts: Sequence[Chart | Pictures] = field(default=(), metadata=NOT_STORED)
    benchmark: str = ""
    summary: str = field(default="", metadata=NOT_STORED)
    full: bool = False
    effort: float = 1.0

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), **as_json(self.keys), **as_json(self.tables)}

    def __repr__(self) -> str:
        return "\n\n".join(f"{title}:\n{table(rows)}" for title, rows in self._cells().items())

    def _files(self) -> Files:
        charts = [figures.svg(chart.draw, _CHART_INCHES, chart.title) for chart in self.charts]
        page = render("_bench/report.html", study=self, tables=self._cells(), charts=charts)
        return {"report.html": page} | {
            f"chart-{number}.png": figures.image(figures.figure(chart.draw, _CHART_INCHES), "png")
            for number, chart in enumerate(self.charts, 1)
        }

    def _cells(self) -> dict[str, list[list[str]]]:
        found: dict[str, list[Any]] = {
            title: [rows[0], *(row.values() for row in rows)] for title, rows in self.tables.items()
        }
        for title, pairs in (("size", self.size), ("results", self.keys)):
            found[title] = [("key", "value"), *pairs.items()]
        return {title: [list(map(cell, row)) for row in rows] for title, rows in found.items()}
