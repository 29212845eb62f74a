"""Makes report.html."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from simgrad._report.figures import BLUE, INK, MUTED, ORANGE, svg
from simgrad._report.page import render
from simgrad.traffic._city.measurement import Measurement
from simgrad.traffic._controllers.sequence import range_text
from simgrad.traffic._network.roads import Connection
from simgrad.traffic._report.corridor import busiest_corridor, corridor_through, way_through
from simgrad.traffic._report.cycle_curve import draw_cycle_curve
from simgrad.traffic._report.delay_map import draw_map, map_height
from simgrad.traffic._report.outcome import SearchOutcome
from simgrad.traffic._report.sheet import sheet_of
from simgrad.traffic._report.time_space import draw_time_space, travel_time
from simgrad.traffic._search.engine import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Row = tuple[str, str, Measurement]
_COLOURS = {"G": "go", "g": "go", "y": "care", "Y": "care", "u": "care", "r": "halt"}


def report_html(outcome: SearchOutcome) -> str:
    rows = _measurements(outcome)
    city, plan = outcome.city, outcome.verdict.plan
    signals = outcome.corridor
    corridor = corridor_through(city, signals) if signals else busiest_corridor(city, plan)
    return render(
        "traffic/_report/report.html",
        outcome=outcome,
        summary=outcome.summary(),
        sheets={
            period: [(c, sheet_of(city, c.signal, c.before, c.after)) for c in outcome.changes(own)]
            for period, own in outcome.plans_by_period().items()
        },
        range_text=range_text,
        travel_times=list(_travel_times(outcome, corridor)),
        cycle_figure=outcome.rules.retimable
        and svg(partial(draw_cycle_curve, outcome), 3.0, "Delay against cycle length"),
        measurements=rows,
        runs_of=_runs_of,
        delay_figure=svg(partial(_draw_delays, rows), 0.7 + 0.4 * len(rows), "Mean delay by plan"),
        convergence_figure=outcome.history
        and svg(partial(draw_convergence, outcome.history), 3.0, "Delay against search time"),
        map_figure=svg(
            partial(draw_map, outcome, corridor), map_height(city), "Map of the network"
        ),
        corridor_figure=corridor
        and svg(partial(draw_time_space, outcome, corridor), 5.0, "Time-space diagram"),
    )


def _travel_times(
    outcome: SearchOutcome, corridor: list[Connection]
) -> Iterator[tuple[str, str, float, float]]:
    """Yield, for each direction, the first and the last signal and the times before and after."""
    city, plan = outcome.city, outcome.verdict.plan
    met = [c.signal for c in corridor if c.signal is not None and c.signal in city.running]
    signals = list(outcome.corridor or dict.fromkeys(met))
    for way in (signals, signals[::-1]) if len(signals) > 1 else ():
        if chain := way_through(city, way):
            before = travel_time(city, {}, chain)
            yield way[0], way[-1], before, travel_time(city, plan, chain) if plan else before


def _measurements(outcome: SearchOutcome) -> list[_Row]:
    rows = []
    for evaluator, verdict in (("SUMO", outcome.by_sumo), ("exact engine", outcome.by_engine)):
        if verdict is not None:
            rows.append((evaluator, "today", verdict.before))
            if verdict.refusal is None:
                rows.append((evaluator, "new", verdict.after))
    return rows


def _runs_of(state: str) -> list[tuple[str, str]]:
    runs = itertools.groupby(state, key=lambda letter: _COLOURS.get(letter, ""))
    return [(colour, "".join(letters)) for colour, letters in runs]


def _draw_delays(rows: list[_Row], figure: "Figure") -> None:
    axes = figure.subplots()
    for place, (_, plan, run) in enumerate(rows):
        delay = run.delay
        axes.barh(place, delay.mean, 0.65, color=BLUE if plan == "new" else MUTED)
        axes.errorbar(delay.mean, place, xerr=delay.high - delay.mean, color=INK, capsize=4)
        label, end = f"{delay.mean:.1f} s", (delay.high, place)
        axes.annotate(label, end, (6, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(rows)), [f"{plan}, {evaluator}" for evaluator, plan, _ in rows])
    axes.set_xlabel("mean delay per vehicle (s)")
    axes.margins(x=0.1)
    axes.invert_yaxis()


def draw_convergence(history: Sequence[Trial], figure: "Figure") -> None:
    axes = figure.subplots()
    times = np.array([trial.seconds for trial in history])
    delays = np.array([trial.delay for trial in history])
    stages = np.array([trial.stage for trial in history])
    axes.axhline(delays[0], color=MUTED, linestyle="--", linewidth=1, label="today's plan")
    axes.step(times, np.minimum.accumulate(delays), where="post", color=INK, label="best so far")
    for stage, colour, label in (
        ("descent", BLUE, "after a descent"),
        ("sweep", MUTED, "one setting for all"),
        ("polish", ORANGE, "after SPSA refinement"),
    ):
        if (own := stages == stage).any():
            axes.plot(times[own], delays[own], ".", color=colour, label=label)
    # A start that jams would flatten everything else.
    top = max(min(1.05 * delays.max(), 1.5 * delays[0]), delays.min() + 1)
    axes.set(xlabel="search time (s)", ylabel="mean delay (s)", ylim=(0.9 * delays.min(), top))
    figure.legend(loc="outside upper center", ncols=5)
