"""Puts the names of places and streets on a map, where they hide each other least."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._report.figures import INK
from simgrad.traffic._network.roads import Edge

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS_AN_INCH = 72
# The browser sets the text, so the width of a letter is an estimate, as a share of its size.
_LETTER = 0.62
CROWD = 60
"""More signals than this are drawn smaller."""
_STEEPEST, _SLIGHT = math.radians(80), 0.1
_STREET_SIZE, _MOST_STREETS, _LONGEST_NAME, _TRIES = 7.5, 40, 30, 6
_SIDES = ((1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0), (0, 1), (0, -1))


class Labels:
    """Each label is taken for a row of discs, which no later label should touch."""

    def __init__(self, axes: "Axes", metres_an_inch: float) -> None:
        self._axes, self._point = axes, metres_an_inch / _POINTS_AN_INCH
        self._discs = np.empty((0, 2))

    def keep_clear(self, marks: Floats) -> None:
        self._discs = np.concatenate([self._discs, marks])

    def add_places(self, centres: Mapping[str, Floats]) -> None:
        """Every place gets its label, even in a crowd."""
        size = 9.0 if len(centres) <= CROWD else 6.0
        self.keep_clear(np.reshape(list(centres.values()), (-1, 2)))
        for text, centre in centres.items():
            reach = self._point * np.array(
                [_LETTER * size * len(text) / 2 + 0.4 * size, 0.8 * size]
            )
            places = [centre + reach * side for side in _SIDES]
            place = min(places, key=lambda own: self._overlap(text, size, own, 0.0))
            self._add(text, size, place, 0.0, INK, "bold")

    def add_streets(self, edges: Sequence[Edge]) -> None:
        """The longest streets are named, each beside one of its long straight pieces."""
        pieces: dict[str, list[tuple[float, Floats, Floats]]] = {}
        for edge in edges:
            for a, b in itertools.pairwise(edge.lanes[0].shape) if edge.name else ():
                pieces.setdefault(edge.name, []).append((math.dist(a, b), np.array(a), np.array(b)))
        longest = sorted(pieces, key=lambda name: -sum(piece[0] for piece in pieces[name]))
        for name in longest[:_MOST_STREETS]:
            text = name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…"
            best = sorted(pieces[name], key=lambda piece: -piece[0])[:_TRIES]
            places = [own for _, start, end in best for own in self._beside(text, start, end)]
            place, angle = min(places, key=lambda own: self._overlap(text, _STREET_SIZE, *own))
            if self._overlap(text, _STREET_SIZE, place, angle) < _SLIGHT:
                self._add(text, _STREET_SIZE, place, angle, "#52606d", "normal")

    def _beside(self, text: str, start: Floats, end: Floats) -> Iterator[tuple[Floats, float]]:
        """Yield places and angles along a piece of road, and beyond the ends of a short one."""
        east, north = end - start
        # Text reads from left to right, or upwards.
        angle = (math.atan2(north, east) + _STEEPEST) % math.pi - _STEEPEST
        along = self._point * np.array([math.cos(angle), math.sin(angle)])
        across, half = np.array([-along[1], along[0]]), (_LETTER * len(text) / 2 + 1) * _STREET_SIZE
        fits = math.dist(start, end) > 2 * half * self._point
        for shift, side in itertools.product((0, half, -half) if fits else (half, -half), (1, -1)):
            yield (start + end) / 2 + shift * along + side * _STREET_SIZE * across, angle

    def _row(self, text: str, size: float, place: Floats, angle: float) -> Floats:
        along = (np.arange(len(text)) - (len(text) - 1) / 2) * _LETTER * size * self._point
        return place + np.outer(along, [math.cos(angle), math.sin(angle)])

    def _overlap(self, text: str, size: float, place: Floats, angle: float) -> float:
        row = self._row(text, size, place, angle)
        apart = np.linalg.norm(row[:, None] - self._discs, axis=2) / (size * self._point)
        low, high = np.array([self._axes.get_xlim(), self._axes.get_ylim()]).T
        return float(np.maximum(1 - apart, 0).sum() + ((row < low) | (row > high)).sum())

    def _add(
        self, text: str, size: float, place: Floats, angle: float, colour: str, weight: str
    ) -> None:
        self._discs = np.concatenate([self._discs, self._row(text, size, place, angle)])
        label = self._axes.text(place[0], place[1], text, size=size, color=colour, weight=weight)
        label.set(ha="center", va="center", rotation=math.degrees(angle), rotation_mode="anchor")
