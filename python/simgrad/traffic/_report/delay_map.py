"""Draws the network, coloured by the change in each road's delay."""

from typing import TYPE_CHECKING

import numpy as np

from simgrad._report.figures import BLUE, FAINT, INK, ORANGE
from simgrad.traffic._city.city import City
from simgrad.traffic._network.roads import Connection
from simgrad.traffic._report.outcome import SearchOutcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CORRIDOR = "#fbeaa5"


def map_height(city: City) -> float:
    lanes = city.contents.network.lanes
    width, height = np.ptp([point for lane in lanes for point in lane.shape], axis=0)
    return float(np.clip(8 * height / max(width, 1.0), 3.0, 7.5))


def draw_map(outcome: SearchOutcome, corridor: list[Connection], figure: "Figure") -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import CenteredNorm, LinearSegmentedColormap

    network = outcome.city.contents.network
    before, after = outcome.by_engine.before, outcome.by_engine.after
    assert before.edge_delays is not None and after.edge_delays is not None
    minutes = (after.edge_delays - before.edge_delays).mean(axis=0) * before.vehicles.mean() / 60
    # The few worst roads would otherwise leave all others without colour.
    limit = max(float(np.sort(np.abs(minutes))[-min(3, len(minutes))]), 1.0)
    order = np.argsort(np.abs(minutes))

    axes = figure.subplots()
    if corridor:
        way = [lane.shape for c in corridor for lane in (c.origin, *c.inside, c.target)]
        axes.add_collection(
            LineCollection(way, colors=_CORRIDOR, linewidths=11, capstyle="round", label="corridor")
        )
    roads = LineCollection(
        [network.edges[i].lanes[0].shape for i in order],
        array=minutes[order],
        cmap=LinearSegmentedColormap.from_list("change", [BLUE, FAINT, ORANGE]),
        norm=CenteredNorm(0, limit),
        linewidths=1.0 + 3.0 * np.sqrt(np.minimum(np.abs(minutes[order]) / limit, 1.0)),
    )
    axes.add_collection(roads)
    stop_lines: dict[str, list[tuple[float, float]]] = {}
    for connection in network.connections:
        if connection.signal in outcome.city.plan:
            stop_lines.setdefault(connection.signal or "", []).append(connection.origin.shape[-1])
    centres = np.array([np.mean(points, axis=0) for points in stop_lines.values()]).reshape(-1, 2)
    axes.plot(*centres.T, "o", color=INK, markersize=4)
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale()
    axes.set_axis_off()
    if corridor:
        figure.legend(loc="outside lower left")
    label = "change in total delay on the road (vehicle-minutes)"
    figure.colorbar(roads, ax=axes, shrink=0.85, aspect=35, extend="both", label=label)
