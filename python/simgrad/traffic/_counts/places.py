"""Finds the roads, lanes, detectors and turns that files name."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from simgrad._base.errors import InputError
from simgrad.traffic._counts.ids import spelling_in, suggestion
from simgrad.traffic._counts.junctions import Junctions
from simgrad.traffic._counts.observations import Site
from simgrad.traffic._counts.paths import MAX_BETWEEN, RoadGraph
from simgrad.traffic._counts.readings import Notes, Spot, some
from simgrad.traffic._network.roads import Network
from simgrad.traffic._sumo.xml import Element

_LOOPS = ("inductionLoop", "e1Detector", "detectorDefinition")


def descendants(root: Element, *tags: str) -> Iterator[Element]:
    for child in root.children:
        if child.tag in tags:
            yield child
        elif child.children:
            yield from descendants(child, *tags)


def where_of(element: Element) -> str:
    return f"{element.path}, line {element.line}"


class Places:
    """Each method takes the file and line of the name, for its error."""

    def __init__(self, network: Network, notes: Notes) -> None:
        self.network, self.graph, self._notes = network, RoadGraph(network), notes
        self._loops: dict[str, Element] = {}
        self._turns: dict[tuple[str, str], Site | None] = {}
        self._roads: dict[int, Site] = {}

    @cached_property
    def junctions(self) -> Junctions:
        return Junctions(self.graph)

    def define_loops(self, root: Element) -> bool:
        """Take the detectors that a file defines, and return whether it has any."""
        found = {loop.text("id"): loop for loop in descendants(root, *_LOOPS)}
        self._loops |= found
        return bool(found)

    def knows(self, name: str) -> bool:
        kinds = (self.network.edge_by_id, self.network.lane_by_id, self._loops)
        return any(spelling_in(known, name) for known in kinds)

    def is_loop(self, name: str) -> bool:
        return spelling_in(self._loops, name) is not None

    def road(self, edge: int) -> Site:
        if edge not in self._roads:
            self._roads[edge] = Site(((edge,),), self.network.edges[edge].id)
        return self._roads[edge]

    def edge(self, name: str, where: str) -> int:
        if found := spelling_in(self.network.edge_by_id, name):
            return self.network.edge_by_id[found].number
        raise self._unknown("road", name, where)

    def lane(self, name: str, where: str) -> Spot:
        if not (found := spelling_in(self.network.lane_by_id, name)):
            raise self._unknown("lane", name, where)
        lane = self.network.lane_by_id[found]
        return Spot(lane.edge, self.network.edges[lane.edge].lanes.index(lane))

    def loop(self, name: str, where: str) -> Spot | None:
        if not (found := spelling_in(self._loops, name)):
            raise self._unknown("detector", name, where)
        loop = self._loops[found]
        if loop.text("lane").startswith(":"):
            self._notes.add(where, "detectors inside junctions were left out.")
            return None
        spot = self.lane(loop.text("lane"), where_of(loop))
        position, length = loop.number("pos", 0.0), self.graph.length(spot.edge)
        return spot._replace(to_end=-position if position < 0 else max(length - position, 0.0))

    def named(self, name: str, where: str, kind: str = "road") -> Site | Spot | None:
        """Return a road, a lane or a detector. `kind` is what the column's heading promises."""
        is_edge = spelling_in(self.network.edge_by_id, name)
        if self.is_loop(name) and (kind == "detector" or not is_edge):
            return self.loop(name, where)
        if spelling_in(self.network.lane_by_id, name) and (kind == "lane" or not is_edge):
            return self.lane(name, where)
        if is_edge:
            return self.road(self.edge(name, where))
        raise self._unknown(kind, name, where)

    def turn(self, first: str, last: str, where: str, vehicles: float) -> Site | None:
        """Return None for a turn that does not exist, if nobody was seen to take it."""
        if (first, last) not in self._turns:
            self._turns[first, last] = self.between_nodes(first, last) or self._turn(
                self.edge(first, where), self.edge(last, where), where
            )
        if (site := self._turns[first, last]) is None and vehicles > 0:
            edge = self.edge(first, where)
            onward = some(f'"{self.network.edges[e].id}"' for e in self.graph.after[edge])
            raise InputError(
                f'{where}: no way of up to {MAX_BETWEEN:g} m leads from "{first}" to "{last}". '
                f'"{first}" leads to {onward or "no road"}.\n'
                "Check the directions of the two roads, or add the turn to the network."
            )
        return site

    def _turn(self, first: int, last: int, where: str) -> Site | None:
        if not (paths := self.graph.short_paths(first, last)):
            return None
        if len(paths[0]) > 2:
            text = "the two roads do not meet, so the count is of the short ways between them."
            self._notes.add(where, text)
        return Site(paths, " to ".join(self.network.edges[e].id for e in (first, last)))

    def between_nodes(self, start: str, end: str) -> Site | None:
        """Return the road that planning models name by the nodes at its ends."""
        if all(spelling_in(self.network.edge_by_id, name) for name in (start, end)):
            return None
        edges = [edge for edge in self.graph.leaving.get(start, ()) if edge.end == end]
        return self.road(edges[0].number) if len(edges) == 1 else None

    def _unknown(self, kind: str, name: str, where: str) -> InputError:
        if not name:
            return InputError(f"{where}: the row names no {kind}.\nFill it in, or remove the row.")
        edges, advice = self.network.edges, "Use the ids of the scenario's network."
        if name.startswith("#NAME"):
            advice = "A spreadsheet took the id for a formula. Import that column as text."
        elif kind == "detector":
            advice = suggestion(name, self._loops)
            advice += "Give the file that defines the detectors among the counts."
        elif street := [e.id for e in edges if e.name.casefold() == name.casefold()]:
            advice = f"That is a street's name. Give one of its edges: {some(street)}."
        else:
            known = self.network.lane_by_id if kind == "lane" else self.network.edge_by_id
            advice = suggestion(name, known) + advice
        return InputError(f'{where}: there is no {kind} "{name[:80]}".\n{advice}')


@dataclass(frozen=True)
class Context:
    """What every reader needs. `begin` and `end` are the scenario's, where it has them."""

    places: Places
    notes: Notes
    begin: float | None
    end: float | None
