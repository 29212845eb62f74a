"""Draws what was simulated against what was observed."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._report.figures import BLUE, INK, MUTED, ORANGE
from simgrad.traffic._controllers.program import clock_text
from simgrad.traffic._counts.observations import GOOD_GEH, Count, Speed, geh
from simgrad.traffic._fit_report.findings import Findings
from simgrad.traffic._fit_report.sites import SiteFit
from simgrad.traffic._report.units import Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BAD_GEH = 10.0
_RED, _BAND = "#b3261e", "#e3edf6"
# Each grade has a marker of its own, which survives printing in grey.
_GRADES = (
    ("o", BLUE, f"GEH under {GOOD_GEH:g}"),
    ("^", ORANGE, f"{GOOD_GEH:g} to {BAD_GEH:g}"),
    ("s", _RED, f"{BAD_GEH:g} or more"),
)
_SUSPECT = {"marker": "x", "color": INK, "label": "a count was left out"}
_CELLS, _CROWD = 150, 300
_CLOCK_STEPS = (60, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)


def draw_marks(
    axes: "Axes", points: Floats, errors: Floats, is_suspect: Sequence[bool] = ()
) -> None:
    """Mark sites by their GEH, with the worst on top."""
    grades, size = np.digitize(errors, (GOOD_GEH, BAD_GEH)), 5.5 if len(points) <= _CROWD else 3.5
    for grade, (marker, colour, label) in enumerate(_GRADES):
        style = {"color": colour, "label": label, "markeredgecolor": "white", "mew": 0.4}
        _draw_dots(axes, points[grades == grade], marker=marker, markersize=size, **style)
    if any(is_suspect):
        _draw_dots(axes, points[np.array(is_suspect)], markersize=size + 2, mew=0.9, **_SUSPECT)


def _draw_dots(axes: "Axes", points: Floats, **style: Any) -> None:
    """Of dots that would cover each other, one is drawn, which keeps the page small."""
    cell = max(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())) / _CELLS
    _, first = np.unique(np.round(points / cell), axis=0, return_index=True)
    kept = points[first] if len(points) > _CROWD else points
    # A site with no traffic lies on the frame. An empty line that is not clipped upsets the layout.
    axes.plot(*kept.T, linestyle="none", clip_on=not len(kept), **style)


def _square(axes: "Axes", points: Floats, observed: str, simulated: str) -> float:
    """Give both axes one range, and draw the line on which the two agree. Return its top."""
    top = max(1.06 * float(points.max(initial=0.0)), 10.0)
    axes.set(xlim=(0, top), ylim=(0, top), xlabel=observed, ylabel=simulated, box_aspect=1)
    axes.plot([0, top], [0, top], color=MUTED, linewidth=0.8)
    return top


def _draw_flows(axes: "Axes", points: Floats, name: str, is_suspect: Sequence[bool] = ()) -> None:
    top = _square(axes, points, "counted (vehicles an hour)", f"{name} (vehicles an hour)")
    counted = top * np.linspace(0, 1, 80) ** 2
    # These are the two roots of 2 (m - c)² = g² (m + c), for the modelled flow m.
    middle, half = counted + GOOD_GEH**2 / 4, GOOD_GEH * np.sqrt(counted + GOOD_GEH**2 / 16)
    axes.fill_between(counted, middle - half, middle + half, color=_BAND, linewidth=0, gid="band")
    draw_marks(axes, points, geh(*points.T), is_suspect)


def draw_sites(sites: Sequence[SiteFit], axes: "Axes") -> None:
    points = np.array([(site.counted, site.simulated) for site in sites])
    _draw_flows(axes, points, "simulated", [site.left_out > 0 for site in sites])
    axes.legend(loc="upper left", fontsize=8.5, handletextpad=0.1, borderaxespad=0.1)


def draw_counts(found: Findings, figure: "Figure") -> None:
    held_out = np.column_stack(found.counts.beside(found.held_out))
    fitted, *trial = figure.subplots(1, 1 + bool(held_out.size), squeeze=False)[0]
    draw_sites(found.sites, fitted)
    fitted.set_title("Sites in the fit")
    for axes in trial:
        _draw_flows(axes, held_out, "predicted")
        axes.set_title("Sites held out of a trial fit")


def draw_speeds(found: Findings, units: Units, figure: "Figure") -> None:
    rows = found.outcome.observations.speeds
    points = np.column_stack([found.speeds, found.outcome.measured[0].speeds])
    driven = ~np.isnan(points[:, 1])
    rows, points = [rows[i] for i in np.flatnonzero(driven)], points[driven] / units.metres_a_second
    axes, *by_time = figure.subplots(1, 1 + has_intervals(rows), squeeze=False)[0]
    _square(axes, points, f"measured ({units.speed})", f"simulated ({units.speed})")
    size = 4.0 if len(points) <= _CROWD else 2.5
    _draw_dots(axes, points, marker="o", markersize=size, color=BLUE, alpha=0.6, mew=0)
    for own in by_time:
        _draw_over_time(own, rows, points[:, 0], [points[:, 1]], "measured")
        own.set_ylabel(f"mean of the speeds ({units.speed})")


def draw_flows_over_time(found: Findings, figure: "Figure") -> None:
    rows, axes = found.outcome.observations.counts, figure.subplots()
    hours = np.array([(row.end - row.begin) / 3600 for row in rows])
    runs = [run.counts / hours for run in found.outcome.measured]
    _draw_over_time(axes, rows, found.counts.counted / hours, runs, "counted")
    axes.set_ylabel("vehicles an hour at a site")


def has_intervals(rows: Sequence[Count | Speed]) -> bool:
    return len({(row.begin, row.end) for row in rows}) > 1


def means_over_time(
    rows: Sequence[Count | Speed], values: Sequence[Floats]
) -> tuple[Floats, list[Floats]]:
    """Return the times at which rows begin or end, and the means of those that run in between."""
    times, places = np.unique(
        [t for row in rows for t in (row.begin, row.end)], return_inverse=True
    )

    def running(own: Floats) -> Floats:
        starts, ends = (np.bincount(places[side::2], own, len(times)) for side in (0, 1))
        return np.cumsum(starts - ends)[:-1].astype(float)

    open_rows = running(np.ones(len(rows)))
    return times, [running(own) / np.where(open_rows, open_rows, math.nan) for own in values]


def _draw_over_time(
    axes: "Axes", rows: Sequence[Count | Speed], observed: Floats, runs: Sequence[Floats], word: str
) -> None:
    times, (seen, *means) = means_over_time(rows, [observed, *runs])
    if len(means) > 1:
        low, high = np.min(means, axis=0), np.max(means, axis=0)
        axes.stairs(high, times, baseline=low, fill=True, color=_BAND, label="range of the demands")
    axes.stairs(means[0], times, baseline=None, color=BLUE, linewidth=2, label="simulated")
    axes.stairs(seen, times, baseline=None, color=INK, linestyle="--", label=word)
    ticks = list(_clock_ticks(times[0], times[-1]))
    axes.set_xticks(ticks, map(clock_text, ticks))
    axes.set(xlim=times[[0, -1]], ylim=(0, max(1.25 * np.nanmax([seen, *means]), 1.0)))
    axes.legend(loc="upper left", ncols=3, fontsize=8.5, borderaxespad=0.1)


def _clock_ticks(begin: float, end: float) -> Iterator[int]:
    least = (end - begin) / 7
    step = next((own for own in _CLOCK_STEPS if own >= least), 86_400 * math.ceil(least / 86_400))
    yield from range(step * math.ceil(begin / step), math.floor(end) + 1, step)
