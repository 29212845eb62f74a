"""Networks drawn from points, and a short way to read counts on them."""

import math
from collections import Counter
from itertools import product

from simgrad.traffic._counts.reading import read_observations
from simgrad.traffic._network.classes import ROAD_CLASSES
from simgrad.traffic._network.roads import Connection, Edge, Lane, Network
from simgrad.traffic._sumo.network import read_network
from simgrad.traffic._sumo.xml import read_xml


def drawn(nodes, roads, *, ids=None, names=None, signals=None, banned=(), lanes=1, speed=13.9):
    """In `roads`, "A-B" is the edges AB and BA, and "A>B" only AB. All turns but U-turns exist."""
    ends = []
    for road in roads.split():
        a, b = road.replace(">", "-").split("-")
        ends += [(a, b)] if ">" in road else [(a, b), (b, a)]
    edges = []
    for number, (a, b) in enumerate(ends):
        name, shape = (ids or {}).get(a + b, a + b), [nodes[a], nodes[b]]
        own = [
            Lane(f"{name}_{i}", number * lanes + i, number, math.dist(*shape), speed, 3.2, ROAD_CLASSES, shape)
            for i in range(lanes)
        ]  # fmt: skip
        street = (names or {}).get(a + b) or (names or {}).get(b + a, "")
        edges.append(Edge(name, number, street, a, b, own))
    connections = [
        Connection(lane, b.lanes[0], [], ROAD_CLASSES, "M", "s", (signals or {}).get(a.end), 0, 4.5, True)
        for a, b in product(edges, edges)
        if a.end == b.start and a.start != b.end and a.start + a.end + b.end not in banned
        for lane in a.lanes
    ]  # fmt: skip
    return Network(edges, [lane for edge in edges for lane in edge.lanes], connections, set(), {})


def star(bearings, **options):
    """The junction J, with an arm to each node at its compass bearing."""
    angles = {name: math.radians(degrees) for name, degrees in bearings.items()}
    nodes = {name: (200 * math.sin(a), 200 * math.cos(a)) for name, a in angles.items()}
    return drawn(nodes | {"J": (0, 0)}, " ".join(f"{name}-J" for name in nodes), **options)


def crossroads(**options):
    return star({"N": 0, "E": 90, "S": 180, "W": 270}, **options)


def network_in(path):
    return read_network(read_xml(path), Counter())


def read(folder, network, counts=(), *, speeds=(), od=None, zones=None, **options):
    """Each file is a path, or its text."""

    def path_of(content, name):
        if not isinstance(content, str):
            return content
        (folder / name).write_text(content, encoding="utf-8")
        return folder / name

    def paths_of(contents, stem):
        several = contents if isinstance(contents, list | tuple) else [contents]
        return [path_of(own, f"{stem}{i or ''}.csv") for i, own in enumerate(several)]

    return read_observations(
        network,
        counts=paths_of(counts, "counts"),
        speeds=paths_of(speeds, "speeds"),
        od=path_of(od, "od.txt"),
        zones=path_of(zones, "zones.xml"),
        **options,
    )


def named(network, paths):
    return " | ".join(" ".join(network.edges[edge].id for edge in path) for path in paths)


def rows_of(network, observations):
    """The vehicles by the edges of each site, its begin and its end."""
    rows = {(named(network, c.site.paths), c.begin, c.end): c.vehicles for c in observations.counts}
    assert len(rows) == len(observations.counts)
    return rows


def workbook(path, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path
