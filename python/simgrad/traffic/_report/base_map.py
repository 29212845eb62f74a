"""What all maps of a network share: the frame, the roads, the scale bar and the legend."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._report.figures import INK, MUTED
from simgrad.traffic._city.city import City
from simgrad.traffic._network.roads import Point
from simgrad.traffic._report.map_labels import Labels
from simgrad.traffic._report.units import Units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROAD = "#b8c0c9"
_WIDTH, _HEIGHTS = 9.5, (3.0, 11.0)
# These are in inches: the room for the legend and the scale, and that around the roads.
_FOOT, _MARGIN = 0.75, 0.3


def map_height(city: City) -> float:
    width, height = np.ptp(_points(city), axis=0)
    return float(np.clip(_WIDTH * height / max(width, 1.0) + _FOOT, *_HEIGHTS))


class BaseMap:
    """Its axes fill the figure, so that their scale is known before anything is drawn."""

    def __init__(self, city: City, figure: "Figure") -> None:
        self._edges = city.contents.network.edges
        self.roads = [edge.lanes[0].shape for edge in self._edges]
        figure.set_layout_engine("none")
        self.axes, size = figure.add_axes((0, 0, 1, 1)), figure.get_size_inches()
        points = np.array(_points(city))
        room = size - 2 * _MARGIN - (0, _FOOT)
        self.metres_an_inch = scale = float(np.max(np.maximum(np.ptp(points, axis=0), 50.0) / room))
        centre = (points.min(axis=0) + points.max(axis=0)) / 2 - (0, scale * _FOOT / 2)
        (left, bottom), (right, top) = centre - scale * size / 2, centre + scale * size / 2
        self.axes.set(xlim=(left, right), ylim=(bottom, top))
        self.axes.set_axis_off()
        self.labels = Labels(self.axes, scale)

    def draw_lines(self, shapes: Iterable[Sequence[Point]], **style: Any) -> None:
        """One path for all of them keeps a city's page small."""
        points = [point for shape in shapes for point in (*shape, (math.nan, math.nan))]
        self.axes.plot(*np.reshape(points, (-1, 2)).T, solid_capstyle="round", **style)

    def finish(self, places: Mapping[str, Floats], units: Units) -> None:
        """Label those places and the streets, and add the scale and the legend."""
        self.labels.add_places(places)
        self.labels.add_streets(self._edges)
        self._draw_scale(units)
        self.axes.legend(loc="lower left", ncols=3, fontsize=8.5, borderaxespad=0.2)

    def _draw_scale(self, units: Units) -> None:
        """Draw the scale bar, and the north arrow beside it."""
        axes, metres_an_inch = self.axes, self.metres_an_inch
        length = round_below(1.3 * metres_an_inch / units.metres)
        inches, place = length * units.metres / metres_an_inch, axes.figure.dpi_scale_trans
        left, right = _WIDTH - 0.7 - inches, _WIDTH - 0.7
        bar = [left, left, right, right], [0.22, 0.14, 0.14, 0.22]
        axes.plot(*bar, color=INK, linewidth=1.2, transform=place, gid="scale-bar")
        text = f"{length:,.0f} {units.length}"
        axes.text((left + right) / 2, 0.2, text, ha="center", va="bottom", transform=place)
        middle = _WIDTH - 0.3
        arrow = middle + np.array([0, 0.09, 0, -0.09]), [0.45, 0.12, 0.2, 0.12]
        axes.fill(*arrow, facecolor=INK, edgecolor=MUTED, linewidth=0.3, transform=place)
        axes.text(middle, 0.48, "N", ha="center", va="bottom", weight="bold", transform=place)


def _points(city: City) -> list[Point]:
    return [point for edge in city.contents.network.edges for point in edge.lanes[0].shape]


def round_below(value: float) -> float:
    """Return the largest of 1, 2, 5, 10, 20 and so on that is at most the value, or else 1."""
    power = 10.0 ** math.floor(math.log10(max(value, 1.0)))
    return power * max(first for first in (1, 2, 5) if first * power <= max(value, 1.0))
