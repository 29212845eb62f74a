"""`run`: a model's replications, as arrays, as a table and as a plot."""

import math
import os
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import InputError, check_whole, imported
from simgrad._base.seeds import Purpose, seeds_for
from simgrad._base.statistics import plus_minus, standard_error
from simgrad._optim.cluster import distribute
from simgrad._protocol.abilities import HasTimes, checked_run, end_outputs_of
from simgrad._protocol.adapter import AnyModel, as_simulation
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

    Args:
        outputs: The arrays by name.
        times: The time of each column of an output that is not a single number, where column 0 is
            the start. It is empty for a model that records no time series.
        ends: The names of the outputs that were recorded at the end alone.
    """

    def __init__(self, outputs: Outputs, times: Floats, ends: Collection[str] = ()) -> None:
        self._outputs = {name: np.asarray(rows) for name, rows in outputs.items()}
        self.times, self.ends = times, tuple(ends)

    def __getitem__(self, name: str) -> Floats:
        if name not in self._outputs:
            raise KeyError(f'there is no output "{name}", only {", ".join(self)}')
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    def frame(self) -> Any:
        """Return a pandas frame with a row per replication and time, and columns like "ill[2]".

        Arrays that were recorded at the end alone are in `end_frame`.
        """
        pandas = imported("pandas")
        replications = pandas.RangeIndex(len(next(iter(self.values()))), name="replication")
        columns: dict[str, ArrayLike] = {}
        for name, rows in self.items():
            if not self.times.size:
                columns |= {k: own.ravel() for k, own in _series(name, rows[:, None])}
            elif rows.ndim == 1:
                columns[name] = np.repeat(rows, len(self.times))
            elif name not in self.ends:
                columns |= {label: series.ravel() for label, series in _series(name, rows)}
        if not self.times.size:
            return pandas.DataFrame(columns, index=replications)
        index = pandas.MultiIndex.from_product(
            [replications, pandas.Index(self.times, name="time")]
        )
        return pandas.DataFrame(columns, index=index)

    def end_frame(self, outputs: list[str] | None = None) -> Any:
        """Return a pandas frame of what `observe_end` gave, with a row per replication and agent.

        Args:
            outputs: The names of arrays of one length. The default is all of its arrays.
        """
        pandas = imported("pandas")
        check_output_names(outputs or [], self.ends)
        arrays = {name: self[name] for name in outputs or self.ends if self[name].ndim > 1}
        if len(lengths := {rows.shape[:2] for rows in arrays.values()}) != 1:
            raise InputError(
                f"a frame needs arrays of one length from observe_end, and there are "
                f"{len(lengths)} lengths.\nName those of one kind of agent in outputs=."
            )
        columns = {k: v.ravel() for name, rows in arrays.items() for k, v in _series(name, rows)}
        index = pandas.MultiIndex.from_product(map(range, *lengths), names=["replication", "agent"])
        return pandas.DataFrame(columns, index=index)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        outputs: list[str] | None = None,
        band: float = 0.9,
    ) -> "Figure":
        """Draw each array's mean in a band, and a histogram of what is recorded only once.

        Args:
            path: A file to save the figure in, such as "runs.png".
            outputs: The names of those to draw. The default is the time series, or else all.
            band: The share of the replications that a band holds.
        """
        check_output_names(outputs or [], self)
        if not 0 <= band <= 1:
            raise InputError(f"band must be from 0 to 1, not {band}.")
        usual = [name for name, rows in self.items() if rows.ndim > 1 or not self.times.size]
        names = outputs or usual[:_MAX_PANELS]
        columns = min(len(names), 3)
        panels = (math.ceil(len(names) / columns), columns)

        def draw(figure: "Figure") -> None:
            for number, name in enumerate(names, 1):
                axes, rows = figure.add_subplot(*panels, number), self[name]
                if rows.ndim == 1 or name in self.ends:
                    axes.hist(rows[np.isfinite(rows)], bins=min(math.isqrt(rows.size - 1) + 1, 100))
                    axes.set(title=name, ylabel="replications" if rows.ndim == 1 else "values")
                else:
                    _draw_band(axes, self.times, name, rows, band)

        return figures.figure(draw, 3.0 * panels[0], path)

    def __repr__(self) -> str:
        rows = [("output", "shape", "mean" if not self.times.size else "mean at the end")]
        for name, values in self.items():
            is_series = values.ndim > 1 and self.times.size and name not in self.ends
            last = values[:, -1] if is_series else values
            mean = "" if last.ndim > 1 else f"{last[0]:.6g}"
            if last.ndim == 1 and len(last) > 1 and np.isfinite(last).all():
                mean = plus_minus(float(last.mean()), float(standard_error(last)))
            rows.append((name, str(values.shape), mean))
        return table(rows)


def _series(name: str, rows: Floats) -> Iterator[tuple[str, Floats]]:
    for place in np.ndindex(rows.shape[2:]):
        yield f"{name}{list(place) or ''}", rows[(slice(None), slice(None), *place)]


def _draw_band(axes: Any, times: Floats, name: str, rows: Floats, band: float) -> None:
    along, times = (
        ("entry", np.arange(rows.shape[1], dtype=float)) if not times.size else ("time", times)
    )
    if rows[0, 0].size > _MAX_LINES:
        name, rows = (
            f"{name}, mean of {rows[0, 0].size:,}",
            rows.reshape(*rows.shape[:2], -1).mean(2),
        )
    for label, series in _series(name, rows):
        (line,) = axes.plot(times, series.mean(axis=0), label=label)
        low, high = np.quantile(series, [(1 - band) / 2, (1 + band) / 2], axis=0)
        axes.fill_between(times, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(title=name, xlabel=along)
    if rows.ndim > 2:
        axes.legend()


def run(
    model: AnyModel,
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
    """Run a model. For an `sg.Model`, a NaN in an output is an error that names its line.

    Args:
        model: Any model. See `sg.Problem`.
        steps: The length of a run, for a model that has one to set. The default is its own.
        replications: How many independent runs to make.
        parameters: All in one vector, or some by name. A plain function needs them all.
        seed: Calls with one seed have common random numbers.
        mode: How a run takes its decisions.
        eager: Whether an `sg.Model`'s own code runs at each step, on arrays that can be printed.
        threads: The most threads to use. The default is all cores.
        executor: A `Client` of Dask, whose workers then take the runs.
    """
    check_whole("replications", replications, 1, MAX_REPLICATIONS)
    seeds = seeds_for(Purpose.RUN, seed, replications)
    with distribute.using(executor):
        # A worker would import the model's module anew, without what has been set in it since.
        is_sent = not eager and distribute.workers() is not None
        options = {"steps": steps, "mode": mode, "threads": threads, "start": parameters}
        simulation = as_simulation(model, **options, kept=is_sent, eager=eager)
        x = point_of(simulation.parameters, parameters)
        outputs = checked_run(distribute.over(simulation) if is_sent else simulation, x, seeds)
    times = simulation.output_times() if isinstance(simulation, HasTimes) else np.empty(0)
    return Results(outputs, times, end_outputs_of(simulation))
