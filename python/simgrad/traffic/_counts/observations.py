"""What was measured on the street. Times are seconds on the scenario's clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad.traffic._network.roads import Edges

GOOD_GEH = 5.0


class Site(NamedTuple):
    """What one counter sees: the vehicles that drive any of its `paths`.

    A road has one path of one edge, and a plain turn one of two. A vehicle counts when it leaves
    the path's first edge, or ends its trip there.
    """

    paths: tuple[Edges, ...]
    name: str
    """What messages and reports call it."""


class Count(NamedTuple):
    site: Site
    begin: float
    end: float
    vehicles: float
    where: str
    """Its file and line, for messages."""


class Speed(NamedTuple):
    """The space-mean speed along some consecutive edges. A travel time becomes one."""

    edges: Edges
    begin: float
    end: float
    speed: float
    """In metres a second."""
    where: str


class Zone(NamedTuple):
    """The edges on which its trips start and end, with their weights."""

    sources: Mapping[int, float]
    sinks: Mapping[int, float]


class Trips(NamedTuple):
    """One cell of an origin-destination matrix."""

    origin: str
    destination: str
    begin: float
    end: float
    vehicles: float
    where: str


class Contradiction(NamedTuple):
    """Counts that cannot all be right. Rows are places in `Observations.counts`."""

    text: str
    rows: tuple[int, ...]
    suspects: tuple[int, ...]
    """Those of them that the other counts speak against, which the fit leaves out."""


@dataclass(frozen=True)
class Observations:
    """All of it lies between the scenario's begin and its end."""

    counts: Sequence[Count]
    speeds: Sequence[Speed] = ()
    zones: Mapping[str, Zone] = field(default_factory=dict)
    matrix: Sequence[Trips] = ()
    """A matrix of nothing but zeros only lists the pairs between which there are trips."""
    contradictions: Sequence[Contradiction] = ()
    notes: tuple[str, ...] = ()
    """Warnings about what was left out or assumed."""
    files: tuple[Path, ...] = ()


def geh(simulated: ArrayLike, counted: ArrayLike) -> Floats:
    """Return Havers's statistic for flows in vehicles an hour."""
    total = np.add(simulated, counted)
    return np.asarray(np.abs(np.subtract(simulated, counted)) * np.sqrt(2 / total.clip(1e-9)))
