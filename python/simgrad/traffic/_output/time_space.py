"""Draws vehicles and signals along a corridor, against time."""

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from simgrad import _core
from simgrad._report.figures import INK
from simgrad._simulation import Floats
from simgrad.traffic._network import Connection
from simgrad.traffic._output.outcome import Outcome
from simgrad.traffic._plan import Plan, Program
from simgrad.traffic._scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WINDOW = 300.0
_LONGEST_LABEL = 16
_COLOURS = {
    "G": "#2e9e5b",
    "g": "#8fd0a6",
    "y": "#f2b705",
    "Y": "#f2b705",
    "r": "#d1352b",
    "u": "#d1352b",
}


def draw_time_space(outcome: Outcome, corridor: list[Connection], figure: "Figure") -> None:
    scenario = outcome.scenario
    begin = max(0.0, (scenario._busy_seconds - _WINDOW) / 2 // 60 * 60)
    plans: dict[str, Plan] = {"Today": {}}
    if outcome.verdict.plan:
        plans["New plan"] = outcome.verdict.plan
    panels = figure.subplots(1, len(plans), sharey=True, squeeze=False)[0]
    for axes, (title, plan) in zip(panels, plans.items(), strict=True):
        _draw_panel(axes, scenario, plan, corridor, begin)
        axes.set_title(title)
    panels[0].set_ylabel("signals along the corridor")


def _draw_panel(
    axes: "Axes", scenario: Scenario, plan: Plan, corridor: list[Connection], begin: float
) -> None:
    from matplotlib.collections import LineCollection

    lengths = [c.origin.length + sum(lane.length for lane in c.inside) for c in corridor]
    starts = [0.0, *itertools.accumulate(lengths)]
    edges = [*(c.origin.edge for c in corridor), corridor[-1].target.edge]
    tracks = _tracks(scenario, plan, dict(zip(edges, starts, strict=True)), begin)
    axes.add_collection(LineCollection(list(tracks), colors=INK, linewidths=0.5, alpha=0.6))

    clock = scenario._contents.config.begin + begin
    ticks = {}
    for connection, start in zip(corridor, starts, strict=False):
        if (signal := connection.signal) in scenario._running:
            assert signal is not None
            line = start + connection.origin.length
            bars = _bars(plan.get(signal) or scenario._running[signal], connection.link, clock)
            since, until, colours = zip(*bars, strict=True)
            axes.hlines([line] * len(since), since, until, colours, linewidths=4, zorder=3)
            name = signal if len(signal) <= _LONGEST_LABEL else f"{signal[:_LONGEST_LABEL]}…"
            ticks[line] = f"{name}, {line:.0f} m"
    axes.set_yticks(list(ticks), list(ticks.values()))
    axes.set_xlim(0, _WINDOW)
    axes.set_ylim(
        max(0.0, min(ticks) - 250), min(starts[-1] + corridor[-1].target.length, max(ticks) + 120)
    )
    minutes, seconds = divmod(int(clock), 60)
    axes.set_xlabel(f"seconds after {minutes // 60}:{minutes % 60:02}:{seconds:02}")


def _tracks(
    scenario: Scenario, plan: Plan, starts: dict[int, float], begin: float
) -> Iterator[Floats]:
    engine = _core.CityEngine(scenario._city)
    seen = engine.tracks(scenario._vector(plan), 0, list(starts), begin, begin + _WINDOW)
    seen = seen[np.lexsort((seen["time"], seen["vehicle"]))]
    places = seen["place"] + np.array([starts[edge] for edge in seen["edge"].tolist()])
    points = np.column_stack([seen["time"] - begin, places])
    # A vehicle may leave the corridor and come back to it.
    step = max(scenario._contents.config.step, 1.0)
    breaks = (np.diff(seen["vehicle"]) != 0) | (np.diff(seen["time"]) > 1.6 * step)
    yield from (part for part in np.split(points, np.flatnonzero(breaks) + 1) if len(part) > 1)


def _bars(program: Program, link: int, clock: float) -> Iterator[tuple[float, float, str]]:
    time = -((clock - program.offset) % program.cycle)
    for phase in itertools.cycle(program.phases):
        if time > _WINDOW:
            return
        yield time, time + phase.duration, _COLOURS.get(phase.state[link], "#8793a1")
        time += phase.duration
