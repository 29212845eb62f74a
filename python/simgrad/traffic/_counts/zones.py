"""Reads zones, and finds those that a matrix names."""

from collections.abc import Sequence

from simgrad._base.errors import InputError
from simgrad.traffic._counts.ids import spelling_in, suggestion
from simgrad.traffic._counts.observations import Zone
from simgrad.traffic._counts.places import Context, descendants, where_of
from simgrad.traffic._sumo.xml import Element


class Zones:
    def __init__(self, context: Context) -> None:
        self._places, self._notes = context.places, context.notes
        self._zones: dict[str, Zone] = {}

    def on_network(self) -> dict[str, Zone]:
        return {name: zone for name, zone in self._zones.items() if zone.sources or zone.sinks}

    def define(self, root: Element) -> list[Zone]:
        """Take the zones of a file. A regional model's may reach beyond the network."""
        found = {
            taz.text("id"): Zone(self._weights(taz, "tazSource"), self._weights(taz, "tazSink"))
            for taz in descendants(root, "taz")
        }
        self._zones |= found
        return list(found.values())

    def knows(self, name: str) -> bool:
        kinds = (self._zones, self._places.network.edge_by_id, self._places.graph.leaving)
        return any(spelling_in(known, name) for known in kinds)

    def pair(self, origin: str, destination: str, where: str) -> tuple[str, str] | None:
        """Return the ids of two zones, unless trips between them are off the network."""
        names = self._id(origin, where), self._id(destination, where)
        if self._zones[names[0]].sources and self._zones[names[1]].sinks:
            return names
        return None

    def _id(self, name: str, where: str) -> str:
        if found := spelling_in(self._zones, name):
            return found
        graph = self._places.graph
        if found := spelling_in(graph.network.edge_by_id, name):
            weights = {graph.network.edge_by_id[found].number: 1.0}
            self._zones[found] = Zone(weights, weights)
        elif found := spelling_in(graph.leaving, name):
            ends = graph.leaving[found], graph.reaching[found]
            self._zones[found] = Zone(*({edge.number: 1.0 for edge in own} for own in ends))
        else:
            near = suggestion(name, self._zones or [*graph.network.edge_by_id, *graph.nodes])
            raise InputError(
                f'{where}: there is no zone, edge or junction "{name[:80]}".\n'
                f"{near}Correct it, or give the file that defines the zones."
            )
        return found

    def _weights(self, taz: Element, tag: str) -> dict[int, float]:
        named = [(taz, name, 1.0) for name in taz.words("edges")]
        named += [(end, end.text("id"), end.number("weight", 1.0, low=0)) for end in taz.all(tag)]
        edges, weights = self._places.network.edge_by_id, {}
        for element, name, weight in named:
            if name in edges:
                weights[edges[name].number] = weight
            else:
                text = "edges of zones that the network does not have were left out."
                self._notes.add(f'{where_of(element)} ("{name[:80]}")', text)
        return {e: w for e, w in weights.items() if w > 0} or dict.fromkeys(weights, 1.0)


def check_zones(root: Element, zones: Sequence[Zone]) -> None:
    if not zones:
        root.fail("has no <taz>", 'Define each zone as <taz id="..." edges="..."/>.')
    if not any(zone.sources or zone.sinks for zone in zones):
        next(descendants(root, "taz")).fail(
            "has no edge of this network, and nor has any other zone",
            "Check that the zones were made for it. SUMO's edgesInDistricts.py finds the edges "
            "in a zone's shape.",
        )
