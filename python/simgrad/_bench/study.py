"""What a benchmark is given, what it returns, and its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.files import as_json, json_text, write_result
from simgrad._base.progress import Progress, silent
from simgrad._report import figures
from simgrad._report.page import render
from simgrad._report.text import cell, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BENCHMARK_FORMAT = 1


@dataclass(frozen=True)
class Options:
    """`effort` multiplies the budgets of searches and the numbers of repeats."""

    full: bool = False
    effort: float = 1.0
    seed: int = 0
    threads: int | None = None
    progress: Progress = silent

    def count(self, usual: int, full: int) -> int:
        return max(2, round(self.effort * (full if self.full else usual)))

    def seconds(self, usual: float, full: float) -> float:
        return self.effort * (full if self.full else usual)


@dataclass(frozen=True)
class Chart:
    """Each line is a name with its x and y. For steps, x has the borders, and so one more value."""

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
    """The usual labels are formulas, which the reports' style leaves as text."""
    from matplotlib.ticker import LogLocator, NullFormatter

    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 3, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


@dataclass(frozen=True)
class Pictures:
    """Named rows of pictures: red, green and blue, each times the opacity, and the opacity."""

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


@dataclass(frozen=True)
class Study:
    """`keys` are the headline figures. Each table is a list of rows with the same columns."""

    size: Mapping[str, object]
    keys: Mapping[str, object]
    tables: Mapping[str, Sequence[Mapping[str, object]]] = field(default_factory=dict)
    charts: Sequence[Chart | Pictures] = ()

    def to_dict(self, name: str, options: Options) -> dict[str, Any]:
        head = {"format_version": BENCHMARK_FORMAT, "benchmark": name, "full": options.full}
        found = {**head, "effort": options.effort, "size": self.size, **self.keys, **self.tables}
        return dict(as_json(found))

    def __str__(self) -> str:
        return "\n\n".join(f"{title}:\n{table(rows)}" for title, rows in self._rows().items())

    def save(self, folder: Path, name: str, summary: str, options: Options) -> None:
        """Write result.json, report.html, and each chart as a PNG file."""
        files: dict[str, str | bytes] = {"result.json": json_text(self.to_dict(name, options))}
        files["report.html"] = render(
            "_bench/report.html",
            name=name,
            summary=summary,
            tables={
                k: [[cell(v) for v in row] for row in rows] for k, rows in self._rows().items()
            },
            charts=[figures.svg(chart.draw, 3.6, chart.title) for chart in self.charts],
        )
        for number, chart in enumerate(self.charts, 1):
            files[f"chart-{number}.png"] = figures.image(figures.figure(chart.draw, 3.6), "png")
        write_result(folder, files, kind=f"bench {name}", inputs=())

    def _rows(self) -> dict[str, list[Sequence[object]]]:
        found: dict[str, list[Sequence[object]]] = {
            title: [list(rows[0]), *(list(row.values()) for row in rows)]
            for title, rows in self.tables.items()
        }
        pairs = {"size": self.size, "results": self.keys}
        return found | {title: [("key", "value"), *kept.items()] for title, kept in pairs.items()}
