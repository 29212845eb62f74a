"""Draws the network with its fitted volumes, the counted sites and those to count next."""

import math
import string
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._report.figures import INK
from simgrad.traffic._counts.observations import GOOD_GEH
from simgrad.traffic._fit_report.charts import draw_marks
from simgrad.traffic._fit_report.findings import Findings
from simgrad.traffic._fit_report.sites import Paths
from simgrad.traffic._fit_report.trips import volumes
from simgrad.traffic._network.roads import Edges, Network, Point
from simgrad.traffic._report.base_map import ROAD, BaseMap, round_below
from simgrad.traffic._report.units import Units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LETTERS = string.ascii_uppercase[:10]
"""The labels of the suggested sites."""
_MAX_NUMBERED, _MAX_UNCOVERED = 10, 300
_STAR = "#f7d038"
_VOLUMES = ((1.3, ROAD), (2.6, "#a9b2bd"), (4.4, "#97a2ae"))
# In inches: how far a mark lies before its junction, and to the right of its road.
_SET_BACK, _ASIDE = 0.13, 0.035


def draw_site_map(found: Findings, units: Units, figure: "Figure") -> None:
    base, network = BaseMap(found.city, figure), found.city.contents.network
    base.draw_lines(base.roads, color=ROAD, linewidth=0.5)
    _draw_volumes(base, volumes(found.trips.demands[0], found.period))
    sites, suggested = found.sites, found.suggestions[: len(LETTERS)]
    points, stars = (
        np.reshape([_point_of(site.paths, network, base.metres_an_inch) for site in own], (-1, 2))
        for own in (sites, suggested)
    )
    errors = np.array([site.geh for site in sites])
    draw_marks(base.axes, points, errors, [site.left_out > 0 for site in sites])
    if suggested:
        base.axes.plot(*stars.T, "*", ms=10, color=_STAR, mec=INK, mew=0.6, label="count here next")
    # Turns from one road share a point, which gets the number of the worst.
    worst = {tuple(points[i]): i for i in np.flatnonzero(errors >= GOOD_GEH)[:_MAX_NUMBERED][::-1]}
    numbers = {str(i + 1): points[i] for i in sorted(worst.values())}
    base.labels.keep_clear(points[:_MAX_UNCOVERED])
    base.finish(numbers | dict(zip(LETTERS, stars, strict=False)), units)


def _draw_volumes(base: BaseMap, flows: Mapping[Edges, float]) -> None:
    def shape(way: Edges) -> Sequence[Point]:
        first, last = base.roads[way[0]], base.roads[way[-1]]
        return first if len(way) == 1 else (first[-1], last[0])

    if not flows:
        return
    large = max(round_below(float(np.quantile(list(flows.values()), 0.9))), 10.0)
    middle = round_below(large / 2)
    limits = (round_below(middle / 4), middle, large, math.inf)
    for low, high, (width, colour) in zip(limits, limits[1:], _VOLUMES, strict=False):
        shapes = (shape(way) for way, flow in flows.items() if low <= flow < high)
        base.draw_lines(shapes, color=colour, linewidth=width, label=f"from {low:,.0f} veh/h")


def _point_of(paths: Paths, network: Network, metres_an_inch: float) -> Floats:
    """A road's mark is at its middle, and a turn's near the end of the road that it comes from."""
    shape = np.array(network.edge_by_id[paths[0][0]].lanes[0].shape)
    steps = np.diff(shape, axis=0)
    lengths = np.hypot(*steps.T)
    if not lengths.any():
        return np.asarray(shape[0], float)
    ends = np.cumsum(lengths)
    along = ends[-1] / 2
    if len(paths[0]) > 1:
        along = max(ends[-1] - _SET_BACK * metres_an_inch, along / 2)
    piece = int(np.searchsorted(ends, along))
    east, north = heading = steps[piece] / lengths[piece]
    on_road = shape[piece + 1] - (ends[piece] - along) * heading
    return np.asarray(on_road + _ASIDE * metres_an_inch * np.array([north, -east]))
