"""`run`: a model's replications, as arrays, as a table and as a plot."""

import math
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.traced.model import Model
from simgrad._backends.traced.simulation import traced
from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole, imported
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import plus_minus, standard_error
from simgrad._optim.cluster import distribute
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.parameters import point_of
from simgrad._protocol.simulation import MAX_REPLICATIONS, Outputs, check_output_names
from simgrad._report import figures
from simgrad._report.text import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LINES = 10
_MAX_PANELS = 12


class Results(Mapping[str, Floats]):
    """Outputs by name, each with a row per replication.

    What was observed has a column for each of `times`, and column 0 is the start.
    """

    def __init__(self, outputs: Outputs, times: Floats) -> None:
        self._outputs = outputs
        self.times = times

    def __getitem__(self, name: str) -> Floats:
        if name not in self._outputs:
            raise KeyError(f'there is no output "{name}", only {", ".join(self)}')
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    def frame(self) -> Any:
        """A pandas frame with a row per replication and time, and columns such as "ill[2]"."""
        pandas = imported("pandas")
        count = len(next(iter(self.values())))
        columns: dict[str, ArrayLike] = {}
        for name, rows in self.items():
            if rows.ndim == 1:
                columns[name] = np.repeat(rows, len(self.times))
            else:
                columns |= {label: series.ravel() for label, series in _series(name, rows)}
        levels = [range(count), self.times]
        index = pandas.MultiIndex.from_product(levels, names=["replication", "time"])
        return pandas.DataFrame(columns, index=index)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        outputs: list[str] | None = None,
        band: float = 0.9,
    ) -> "Figure":
        """Each output's mean over time, in a band that holds that share of the replications."""
        check_output_names(outputs or [], [name for name, rows in self.items() if rows.ndim > 1])
        if not 0 <= band <= 1:
            raise InputError(f"band must be from 0 to 1, not {band}.")
        names = outputs or [name for name, rows in self.items() if rows.ndim > 1][:_MAX_PANELS]
        columns = min(len(names), 3)
        panels = (math.ceil(len(names) / columns), columns)

        def draw(figure: "Figure") -> None:
            for number, name in enumerate(names, 1):
                _draw_band(figure.add_subplot(*panels, number), self.times, name, self[name], band)

        return figures.figure(draw, 3.0 * panels[0], path)

    def __repr__(self) -> str:
        rows = [("output", "shape", "mean at the end")]
        for name, values in self.items():
            last = values if values.ndim == 1 else values[:, -1]
            mean = "" if last.ndim > 1 else f"{last[0]:.6g}"
            if last.ndim == 1 and len(last) > 1 and np.isfinite(last).all():
                mean = plus_minus(float(last.mean()), float(standard_error(last)))
            rows.append((name, str(values.shape), mean))
        return table(rows)


def _series(name: str, rows: Floats) -> Iterator[tuple[str, Floats]]:
    for place in np.ndindex(rows.shape[2:]):
        yield f"{name}{list(place) or ''}", rows[(slice(None), slice(None), *place)]


def _draw_band(axes: Any, times: Floats, name: str, rows: Floats, band: float) -> None:
    if rows[0, 0].size > _MAX_LINES:
        name, rows = (
            f"{name}, mean of {rows[0, 0].size:,}",
            rows.reshape(*rows.shape[:2], -1).mean(2),
        )
    for label, series in _series(name, rows):
        (line,) = axes.plot(times, series.mean(axis=0), label=label)
        low, high = np.quantile(series, [(1 - band) / 2, (1 + band) / 2], axis=0)
        axes.fill_between(times, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(title=name, xlabel="time")
    if rows.ndim > 2:
        axes.legend()


def run(
    model: Model,
    steps: int | None = None,
    *,
    replications: int = 1,
    parameters: ArrayLike | Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    mode: Mode = exact,
    eager: bool = False,
    threads: int | None = None,
    executor: Any = None,
) -> Results:
    """Run a model. `parameters` are all in one vector, or some by name.

    With `eager`, the model's own code runs at each step, on arrays that can be printed. A NaN in an
    output is an error that names the line which made it.
    """
    check_whole("replications", replications, 1, MAX_REPLICATIONS)
    # A worker would import the model's module anew, without what has been set in it since.
    is_sent = not eager and (executor is not None or distribute.workers() is not None)
    simulation = traced(model, steps, mode, None, threads, None, copies=is_sent)
    x = point_of(simulation.parameters, parameters)
    with distribute.using(executor):
        outputs = simulation._sound_run(x, seeds_for(Purpose.RUN, seed, replications), eager)
    return Results(outputs, np.asarray(model.dt * np.arange(simulation.steps + 1), float))
