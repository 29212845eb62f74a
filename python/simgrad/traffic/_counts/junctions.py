"""Finds the junction that a sheet names, by its id, its signal's id or two of its streets."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from simgrad._base.errors import InputError
from simgrad.traffic._counts.ids import spelling_in, suggestion
from simgrad.traffic._counts.paths import RoadGraph
from simgrad.traffic._counts.readings import some
from simgrad.traffic._network.roads import Edge, Point

Nodes = frozenset[str]

_WIDEST = 120.0
# The carriageways of a divided road lie within the first, and slip roads within the second.
_REACHES = (30.0, 60.0)
_LONGEST_NAME = 6
_KINDS = {
    "street": "st", "avenue": "ave", "av": "ave", "road": "rd", "boulevard": "blvd", "drive": "dr",
    "lane": "ln", "parkway": "pkwy", "highway": "hwy", "place": "pl", "court": "ct",
    "strasse": "str", "way": "way",
}  # fmt: skip
_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth"
_SHORT = (
    _KINDS
    | {point: point[0] for point in ("north", "south", "east", "west")}
    | {word: f"{n}{word[-2:]}" for n, word in enumerate(_ORDINALS.split(), 1)}
)


def _street_words(text: str) -> tuple[str, ...]:
    split = re.sub(r"(?<=\w\w\w)(strasse|str)\b", " str", text.casefold())
    return tuple(_SHORT.get(word, word) for word in re.findall(r"[^\W_]+", split))


def _core(words: tuple[str, ...]) -> tuple[str, ...]:
    """Return "main" for "N Main St"."""
    words = words[:-1] if len(words) > 1 and words[-1] in _KINDS.values() else words
    return words[1:] if len(words) > 1 and words[0] in ("n", "s", "e", "w") else words


class Junctions:
    def __init__(self, graph: RoadGraph) -> None:
        self._graph, edges = graph, graph.network.edges
        signals = defaultdict(set)
        for connection in graph.network.connections:
            if connection.signal and (node := edges[connection.origin.edge].end) in graph.reaching:
                signals[connection.signal].add(node)
        self.signals = {signal: frozenset(nodes) for signal, nodes in signals.items()}
        self._signal_at = {node: nodes for nodes in self.signals.values() for node in nodes}

    def by_id(self, name: str) -> Nodes | None:
        """A signal that has the id of one of its nodes is found by way of `extents`."""
        if node := spelling_in(self._graph.reaching, name):
            return frozenset([node])
        return self.signals.get(spelling_in(self.signals, name) or "")

    def by_streets(self, text: str) -> Nodes | None:
        """Return the nodes at which two streets that a text names meet."""
        words = _street_words(text)
        streets_at: dict[str, dict[tuple[str, ...], int]] = defaultdict(dict)
        for start, size in itertools.product(range(len(words)), range(1, _LONGEST_NAME + 1)):
            core, following = words[start : start + size], words[start + size : start + size + 1]
            for name, nodes in self._streets.get(core, {}).items():
                kinds = {*following, name[-1]} & set(_KINDS.values())
                if len(kinds) < 2:  # Oak Street is not Oak Avenue.
                    is_whole = f" {' '.join(name)} " in f" {' '.join(words)} "
                    for node in nodes:
                        own = streets_at[node]
                        own[core] = max(own.get(core, 0), 1 + is_whole)
        if not any(len(own) > 1 for own in streets_at.values()):
            # The two streets may reach different nodes of one signal.
            for node, own in list(streets_at.items()):
                for other in self._signal_at.get(node, ()):
                    streets_at[other] = streets_at[other] | own
        scores = {
            n: sum(sorted(own.values())[-2:]) for n, own in streets_at.items() if len(own) > 1
        }
        best = max(scores.values(), default=0)
        return frozenset(node for node, score in scores.items() if score == best) or None

    def named(self, name: str, where: str) -> Nodes:
        if nodes := self.by_id(name):
            return nodes
        if not (nodes := self.by_streets(name)):
            raise self.unknown(name, where)
        points = list(map(self._point, nodes))
        if max(math.dist(a, b) for a in points for b in points) > _WIDEST:
            raise InputError(
                f'{where}: the streets of "{name[:80]}" meet more than once, at the junctions '
                f"{some(sorted(nodes))}.\nName the junction by its id."
            )
        return nodes

    def unknown(self, name: str, where: str) -> InputError:
        if not name:
            return InputError(
                f"{where}: the counts name no junction.\nAdd a column or a title "
                '"Junction", with its id, the id of its signal, or the names of two of its streets.'
            )
        crossings = (
            " & ".join(names[:2])
            for node in self._graph.nodes
            if len(names := sorted({edge.name for edge in self._edges_at(node)} - {""})) > 1
        )
        near = suggestion(name, [*self._graph.nodes, *self.signals, *crossings])
        streets = ", or two of its streets" if self._streets else ". The network names no streets"
        return InputError(
            f'{where}: there is no junction "{name[:80]}".\n'
            f"{near}Give the id of a junction or of a signal{streets}."
        )

    def extents(self, nodes: Nodes) -> Iterator[Nodes]:
        """Yield ever wider sets of nodes that may be the junction that people see."""
        nodes = self._ring(nodes)
        yield nodes
        yield nodes.union(*(self._signal_at.get(node, ()) for node in nodes))
        centres = list(map(self._point, nodes))
        for reach in _REACHES:
            found, waiting = set(nodes), list(nodes)
            while waiting:
                for other in self._neighbours(waiting.pop()) - found:
                    is_near = min(math.dist(self._point(other), c) for c in centres) <= reach
                    if is_near and len(self._neighbours(other)) > 1:
                        found.add(other)
                        waiting.append(other)
            yield frozenset(found)

    @cached_property
    def _streets(self) -> dict[tuple[str, ...], dict[tuple[str, ...], set[str]]]:
        """The nodes along each street, by the core of its name and by the whole of it."""
        found: dict[tuple[str, ...], dict[tuple[str, ...], set[str]]] = defaultdict(dict)
        for node in self._graph.nodes:
            for name in {edge.name for edge in self._edges_at(node)}:
                if words := _street_words(name):
                    nodes = found[_core(words)].setdefault(words, set())
                    nodes |= self._ring(frozenset([node]))
        return dict(found)

    def _edges_at(self, node: str) -> list[Edge]:
        return [*self._graph.reaching[node], *self._graph.leaving[node]]

    def _neighbours(self, node: str) -> set[str]:
        return {end for edge in self._edges_at(node) for end in (edge.start, edge.end)} - {node}

    def _point(self, node: str) -> Point:
        ends = [e.lanes[-1].shape[-1 if e.end == node else 0] for e in self._edges_at(node)]
        return sum(x for x, _ in ends) / len(ends), sum(y for _, y in ends) / len(ends)

    def _ring(self, nodes: Nodes) -> Nodes:
        """Add the rest of any roundabout that the nodes are on."""
        found, waiting = set(nodes), list(nodes)
        while waiting:
            for edge in self._graph.leaving[waiting.pop()]:
                if edge.in_roundabout and edge.end not in found:
                    found.add(edge.end)
                    waiting.append(edge.end)
        return frozenset(found)
