"""A fitted series with its band, and its picture."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._report import figures

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Curve:
    """An output at the data's `times`, and beyond. The first `fitted` of them were fitted.

    `mean` is the exact model's at the estimates. The band is for a new observation, given the data.
    An output that matches no `column` has no data.
    """

    region: str
    output: str
    column: str
    times: tuple[str, ...]
    fitted: int
    data: Floats
    mean: Floats
    low: Floats
    median: Floats
    high: Floats

    def part(self, t: int) -> str:
        return "fit" if t < self.fitted else "forecast" if np.isnan(self.data[t]) else "holdout"


def draw_curves(figure: "Figure", curves: Sequence[Curve], level: float) -> None:
    dates: Any = importlib.import_module("matplotlib.dates")

    for axes, curve in zip(figure.subplots(len(curves), squeeze=False)[:, 0], curves, strict=True):
        is_dated = curve.times[0][4:5] == "-"
        x = np.array(curve.times, "datetime64[s]" if is_dated else float)
        past, future = slice(curve.fitted), slice(curve.fitted - 1, None)
        parts = [(past, figures.BLUE, f"{level:.0%} band"), (future, figures.ORANGE, "forecast")]
        for part, colour, name in parts[: 1 + (len(x) > curve.fitted)]:
            band = (x[part], curve.low[part], curve.high[part])
            axes.fill_between(*band, color=colour, alpha=0.2, linewidth=0, label=name)
        axes.plot(x[past], curve.mean[past], color=figures.BLUE, label="mean at the estimates")
        axes.plot(x[future], curve.median[future], color=figures.ORANGE)
        if curve.column:
            axes.plot(x[past], curve.data[past], "o", color=figures.INK, markersize=3, label="data")
            later = slice(curve.fitted, None)
            if not np.isnan(curve.data[later]).all():
                style = {"color": figures.INK, "markersize": 4, "fillstyle": "none"}
                axes.plot(x[later], curve.data[later], "o", label="held out", **style)
        against = f", against {curve.column}" if curve.column else ""
        axes.set_title(f"{curve.region}: {curve.output}{against}".removeprefix(": "))
        if is_dated:
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(dates.AutoDateLocator()))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=5)
