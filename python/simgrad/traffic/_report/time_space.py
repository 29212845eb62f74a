"""Draws vehicles and signals along a corridor, against time."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._report.figures import INK
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._network.roads import Connection
from simgrad.traffic._report.outcome import SearchOutcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WINDOW = 300.0
_LONGEST_TIMED = 86_400.0
_LONGEST_LABEL = 16
_LETTERS = {"#2e9e5b": "G", "#8fd0a6": "g", "#f2b705": "yY", "#d1352b": "ru"}
_COLOURS = {letter: colour for colour, letters in _LETTERS.items() for letter in letters}


def draw_time_space(outcome: SearchOutcome, corridor: list[Connection], figure: "Figure") -> None:
    city = outcome.city
    begin = max(0.0, (city.busy_seconds - _WINDOW) / 2 // 60 * 60)
    plans: dict[str, Plan] = {"Today": {}}
    if outcome.verdict.plan:
        plans["New plan"] = outcome.verdict.plan
    panels = figure.subplots(1, len(plans), sharey=True, squeeze=False)[0]
    for axes, (title, plan) in zip(panels, plans.items(), strict=True):
        _draw_panel(axes, city, plan, corridor, begin)
        axes.set_title(title)
    panels[0].set_ylabel("signals along the corridor")


def _draw_panel(
    axes: "Axes", city: City, plan: Plan, corridor: list[Connection], begin: float
) -> None:
    from matplotlib.collections import LineCollection

    lengths = [c.origin.length + sum(lane.length for lane in c.inside) for c in corridor]
    starts = [0.0, *itertools.accumulate(lengths)]
    edges = [*(c.origin.edge for c in corridor), corridor[-1].target.edge]
    signalled = [c for c in corridor if c.signal in city.running]
    seen, aspects = _recorded(city, plan, edges, signalled, begin, begin + _WINDOW)
    tracks = _tracks(city, seen, dict(zip(edges, starts, strict=True)), begin)
    axes.add_collection(LineCollection(tracks, colors=INK, linewidths=0.5, alpha=0.6))

    clock = city.contents.config.begin + begin
    ticks = {}
    for connection, start in zip(corridor, starts, strict=False):
        if (signal := connection.signal) is not None and signal in city.running:
            line = start + connection.origin.length
            shown, time = aspects.get(connection, ""), 0.0
            for letter, run in itertools.groupby(shown):
                since, time = time, time + len(list(run)) * _stride(city)
                colour = _COLOURS.get(letter, "#8793a1")
                axes.hlines(line, since, time, colour, linewidth=4, zorder=3)
            name = signal if len(signal) <= _LONGEST_LABEL else f"{signal[:_LONGEST_LABEL]}…"
            ticks[line] = f"{name}, {line:.0f} m"
    axes.set_yticks(list(ticks), list(ticks.values()))
    top = min(starts[-1] + corridor[-1].target.length, max(ticks) + 120)
    axes.set(xlim=(0, _WINDOW), ylim=(max(0.0, min(ticks) - 250), top))
    minutes, seconds = divmod(int(clock), 60)
    axes.set_xlabel(f"seconds after {minutes // 60}:{minutes % 60:02}:{seconds:02}")


def _stride(city: City) -> float:
    step = city.contents.config.step
    return step * max(1, int(1 / step + 0.5))


def _recorded(
    city: City,
    plan: Plan,
    edges: Sequence[int],
    links: Sequence[Connection],
    begin: float,
    end: float,
) -> tuple[Any, dict[Connection, str]]:
    """Return one run's sightings on these edges, and the letters that these links showed."""
    ready, x = city.prepared(plan)
    # The engine leaves out connections that no one drives, but another may show the same letter.
    numbers = {(c.signal, c.link): i for i, c in enumerate(city.connections)}
    known = [c for c in links if (c.signal, c.link) in numbers]
    asked = [numbers[c.signal, c.link] for c in known]
    seen, letters = ready.blueprint.engine().tracks(x, 0, edges, asked, begin, end)
    return seen, {c: letters[i :: len(known)] for i, c in enumerate(known)}


def travel_time(city: City, plan: Plan, corridor: list[Connection]) -> float:
    """Sum its roads' mean times, up to the last stop line. An empty road is driven freely."""
    edges = [c.origin.edge for c in corridor]
    seen, _ = _recorded(city, plan, edges, [], 0.0, min(city.busy_seconds, _LONGEST_TIMED))
    total = 0.0
    for link in corridor:
        own = seen["vehicle"][seen["edge"] == link.origin.edge]
        free = sum(lane.length / lane.speed for lane in (link.origin, *link.inside))
        total += len(own) * _stride(city) / len(np.unique(own)) if len(own) else free
    return total


def _tracks(city: City, seen: Any, starts: dict[int, float], begin: float) -> list[Floats]:
    seen = seen[np.lexsort((seen["time"], seen["vehicle"]))]
    places = seen["place"] + np.array([starts[edge] for edge in seen["edge"].tolist()])
    points = np.column_stack([seen["time"] - begin, places])
    # A vehicle may leave the corridor and come back to it.
    step = max(city.contents.config.step, 1.0)
    breaks = (np.diff(seen["vehicle"]) != 0) | (np.diff(seen["time"]) > 1.6 * step)
    return [part for part in np.split(points, np.flatnonzero(breaks) + 1) if len(part) > 1]
