"""Draws the network with its signals and streets, and the change in each road's delay."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._report.figures import BLUE, INK, ORANGE
from simgrad.traffic._city.city import City
from simgrad.traffic._network.roads import Connection
from simgrad.traffic._report.base_map import ROAD, BaseMap, round_below
from simgrad.traffic._report.map_labels import CROWD
from simgrad.traffic._report.units import Units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CORRIDOR = "#fbeaa5"
_WIDTHS = (1.6, 3.4)


def draw_map(
    city: City,
    tags: Mapping[str, str],
    corridor: Sequence[Connection],
    minutes: Floats | None,
    units: Units,
    figure: "Figure",
) -> None:
    """`minutes` is the change in each edge's total delay, if a change is claimed."""
    base = BaseMap(city, figure)
    if way := [lane.shape for c in corridor for lane in (c.origin, *c.inside, c.target)]:
        base.draw_lines(way, color=_CORRIDOR, linewidth=10, label="time-space corridor")
    base.draw_lines(base.roads, color=ROAD, linewidth=0.8)
    if minutes is not None:
        _draw_changes(base, minutes)
    centres = {
        signal: np.mean([link.origin.shape[-1] for link in links], axis=0)
        for signal in tags
        if (links := city.sites.links_of(signal))
    }
    dots = np.reshape(list(centres.values()), (-1, 2)).T
    size = 6 if len(centres) <= CROWD else 4.5
    base.axes.plot(*dots, "o", color=INK, markeredgecolor="white", markersize=size, label="signal")
    base.finish({tags[signal]: centre for signal, centre in centres.items()}, units)


def _draw_changes(base: BaseMap, minutes: Floats) -> None:
    # The few worst roads would otherwise leave all others without colour.
    large = max(round_below(float(np.sort(np.abs(minutes))[-min(3, len(minutes))]) / 2), 5.0)
    limits = (large / 5, large, math.inf)
    for sign, word, colour, dashes in ((-1, "less", BLUE, "-"), (1, "more", ORANGE, (0, (1, 0.7)))):
        for low, high, width in zip(limits, limits[1:], _WIDTHS, strict=False):
            own = np.flatnonzero((low <= sign * minutes) & (sign * minutes < high))
            label = f"{word} delay, by over {low:g} veh-min"
            style = {"color": colour, "linewidth": width, "linestyle": dashes, "label": label}
            base.draw_lines((base.roads[i] for i in own), **style)
