"""What a calibration found, and its files."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from simgrad._base.arrays import Floats
from simgrad._base.files import csv_text
from simgrad._io.stored import NOT_STORED, Files, Stored
from simgrad._protocol.simulation import Simulation
from simgrad._report import figures
from simgrad._report.page import render
from simgrad._report.plotted import Plotted
from simgrad._report.text import cell, table
from simgrad._workflows.calibrate.chart import Curve, draw_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ROWS_SHOWN = 40
_MAX_PANELS = 24
_ERRORS = ("rmse", "mae", "nd", "wis")


@dataclass(frozen=True)
class Fitted:
    """An estimate and the ends of its interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Stored, Plotted):
    """What `calibrate` found. Its chart shows the data, the fit and the forecast.

    `save` writes fit.csv and report.html too. The errors are those of the exact model's mean, on
    seeds that the search did not see.

    Attributes:
        parameters: Each fitted value, by a name such as "beta", "change[2]" or "Suffolk/beta".
        derived: The model's summaries, such as a reproduction number, in the same form.
        level: The share of the ensemble that each interval holds.
        rmse: The root mean squared error.
        mae: The mean absolute error.
        nd: The normalised deviation: the sum of absolute errors over the sum of the data.
        points: The number of data points that were fitted.
        holdout: The errors on the times that were held out, if any were.
        loss: The loss that was minimised.
        method: The optimisation method.
        seed: The seed of the calibration.
        runs: The runs that it took.
        seconds: The time that it took.
        interrupted: Whether Ctrl-C ended it.
        notes: How the data were read.
        warnings: Diagnostics of the fit, such as parameters that are not identifiable.
        curves: The data, the mean and the band, for each region and output.
        values: All parameters, fixed ones too, by region. Without regions they are under "".
        draws: The same, with a row for each member of the ensemble.
        model: The model's name and settings, if the command line made it.
        simulations: Each region's simulation. A loaded fit has none.
    """

    _kind = "fit"

    parameters: Mapping[str, Fitted]
    derived: Mapping[str, Fitted]
    level: float
    rmse: float
    mae: float
    nd: float
    points: int
    holdout: Mapping[str, Any] | None
    loss: str
    method: str
    seed: int
    runs: int
    seconds: float
    interrupted: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    curves: tuple[Curve, ...]
    values: Mapping[str, Mapping[str, Floats]]
    draws: Mapping[str, Mapping[str, Floats]]
    model: Mapping[str, Any] = field(default_factory=dict)
    simulations: Mapping[str, Simulation] = field(default_factory=dict, metadata=NOT_STORED)

    def _tables(self) -> list[list[tuple[object, ...]]]:
        head = ("estimate", f"{self.level:.0%} from", "to")
        found: list[list[tuple[object, ...]]] = [
            [(title, *head), *((name, *asdict(entry).values()) for name, entry in entries.items())]
            for title, entries in (("parameter", self.parameters), ("derived", self.derived))
            if entries
        ]
        scores: list[tuple[object, ...]] = [
            ("errors", "points", "RMSE", "MAE", "ND", "interval score")
        ]
        scores.append(("fit", self.points, self.rmse, self.mae, self.nd, None))
        if held := self.holdout:
            for name, own in (("held out", held), ("last value", held["last_value"])):
                scores.append((name, held["points"], *(own[key] for key in _ERRORS)))
        return [*found, scores]

    def __repr__(self) -> str:
        tables = [
            table(rows[:_MAX_ROWS_SHOWN]) + "\n..." * (len(rows) > _MAX_ROWS_SHOWN)
            for rows in self._tables()
        ]
        lines = [self._method(), *self.notes, *(f"warning: {text}" for text in self.warnings)]
        return "\n\n".join([*tables, "\n".join(lines)])

    def _method(self) -> str:
        return f"{self.method} took {self.runs:,} runs and {self.seconds:.1f} s. Loss: {self.loss}."

    def _inches_high(self) -> float:
        return 0.6 + 2.6 * min(len(self.curves), _MAX_PANELS)

    def _draw(self, figure: "Figure") -> None:
        shown = sorted(self.curves, key=lambda curve: not curve.column)[:_MAX_PANELS]
        draw_curves(figure, shown, self.level)

    def _files(self) -> Files:
        report = render(
            "_workflows/calibrate/report.html",
            fit=self,
            method=self._method(),
            chart=figures.svg(
                self._draw, self._inches_high(), "The data, the fit and the forecast"
            ),
            tables=[[[cell(value) for value in row] for row in rows] for rows in self._tables()],
        )
        return {"fit.csv": csv_text(self._rows()), "report.html": report}

    def _rows(self) -> Iterator[list[str | float]]:
        yield ["region", "output", "time", "part", "data", "mean", "low", "median", "high"]
        for curve in self.curves:
            for t, time in enumerate(curve.times):
                numbers = [
                    row[t] for row in (curve.data, curve.mean, curve.low, curve.median, curve.high)
                ]
                shown: list[str | float] = ["" if math.isnan(v) else v for v in numbers]
                yield [curve.region, curve.output, time, curve.part(t), *shown]
