"""What a calibration found, and its files."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.files import csv_text, json_text, read_result, without_nan, write_result
from simgrad._protocol.simulation import Simulation
from simgrad._report import figures
from simgrad._report.page import render
from simgrad._report.text import cell, table
from simgrad._workflows.calibrate.chart import Curve, draw_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIT_FORMAT = 1
_MAX_ROWS_SHOWN = 40
_MAX_PANELS = 24
_NOT_STORED = ("simulations", "_inputs")
_NUMBERS = ("rmse", "mae", "nd")


@dataclass(frozen=True)
class Fitted:
    """An estimate and its interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """`parameters` are by names such as "beta", "change[2]" or "Suffolk/beta".

    `derived` are the model's summaries. `rmse`, `mae` and `nd` are of the exact model's mean on
    fresh seeds. `values` has all parameters by region, or under "", and `draws` a row of them for
    each member of the ensemble. A loaded fit has no `simulations`.
    """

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
    simulations: Mapping[str, Simulation] = field(default_factory=dict)
    _inputs: tuple[Path, ...] = field(default=(), init=False)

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
                scores.append((name, held["points"], *(own[key] for key in (*_NUMBERS, "wis"))))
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

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the data, the fit and the forecast. With a `path`, also save the figure."""
        return figures.figure(self._draw, self._height, path)

    @property
    def _height(self) -> float:
        return 0.6 + 2.6 * min(len(self.curves), _MAX_PANELS)

    def _draw(self, figure: "Figure") -> None:
        shown = sorted(self.curves, key=lambda curve: not curve.column)[:_MAX_PANELS]
        draw_curves(figure, shown, self.level)

    def to_dict(self) -> dict[str, Any]:
        stored = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _NOT_STORED}
        return {"format_version": FIT_FORMAT, "kind": "fit", **without_nan(_plain(stored))}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, which `load` reads, fit.csv and report.html."""
        report = render(
            "_workflows/calibrate/report.html",
            fit=self,
            method=self._method(),
            chart=figures.svg(self._draw, self._height, "The data, the fit and the forecast"),
            tables=[[[cell(value) for value in row] for row in rows] for rows in self._tables()],
        )
        files = {"result.json": json_text(self.to_dict()), "fit.csv": csv_text(self._rows())}
        write_result(Path(folder), files | {"report.html": report}, kind="fit", inputs=self._inputs)

    def _rows(self) -> Iterator[list[str | float]]:
        yield ["region", "output", "time", "part", "data", "mean", "low", "median", "high"]
        for curve in self.curves:
            for t, time in enumerate(curve.times):
                numbers = [
                    row[t] for row in (curve.data, curve.mean, curve.low, curve.median, curve.high)
                ]
                shown: list[str | float] = ["" if math.isnan(v) else v for v in numbers]
                yield [curve.region, curve.output, time, curve.part(t), *shown]

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote: the folder, or its result.json."""
        return read_result(
            path,
            cls._from_dict,
            kind="fit",
            newest_format=FIT_FORMAT,
            what="a fit",
            command="calibrate",
        )

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any]) -> Self:
        known = {f.name: stored[f.name] for f in fields(cls) if f.name not in _NOT_STORED}
        known |= {key: float(np.array(stored[key], float)) for key in _NUMBERS}
        known |= {key: tuple(stored[key]) for key in ("notes", "warnings")}
        for key in ("parameters", "derived"):
            known[key] = {
                name: Fitted(*np.array([e["estimate"], e["low"], e["high"]], float).tolist())
                for name, e in stored[key].items()
            }
        for key in ("values", "draws"):
            known[key] = {
                r: {k: np.array(v, float) for k, v in own.items()} for r, own in stored[key].items()
            }
        known["curves"] = tuple(map(Curve.from_dict, stored["curves"]))
        return cls(**known)


def _plain(value: Any) -> Any:
    if isinstance(value, Fitted | Curve):
        value = asdict(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
