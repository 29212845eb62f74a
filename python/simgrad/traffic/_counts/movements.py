"""The sites of a table whose rows name a junction, an approach and a turn."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from simgrad._base.errors import InputError
from simgrad._io.data.table import Table
from simgrad.traffic._counts.bearings import VIEWS, Matched, approach_name, match_movements
from simgrad.traffic._counts.cells import texts_in, wheres_in
from simgrad.traffic._counts.directions import approach_of, movement_of, turn_of
from simgrad.traffic._counts.headings import Columns, class_of
from simgrad.traffic._counts.junctions import Junctions, Nodes
from simgrad.traffic._counts.observations import Site
from simgrad.traffic._counts.places import Context
from simgrad.traffic._counts.readings import ALL_CLASSES, some
from simgrad.traffic._counts.titles import junction_in, junction_of_file

# Every count has a few drivers who turn where they may not.
_STRAY_SHARE = 0.02
_BY_EDGES = "give those counts by edge, as from,to,begin,end,count."

_Key = tuple[str, str]


def has_movements(table: Table) -> bool:
    columns = Columns(table)
    if "to" in columns or ("detector" in columns and "junction" not in columns):
        return False
    has_turns = any(
        movement_of(text) or turn_of(text) for c in columns.all("turn") for text in table.sample(c)
    )
    has_place = "junction" in columns or not columns.all("road", "from", "lane", "label")
    return has_turns or (has_place and "approach" in columns and "road" not in columns)


def junction_names(table: Table, junctions: Junctions) -> list[str] | None:
    """Return each row's junction, from the first column that names any that the network has."""
    columns = Columns(table)
    options = [texts_in(table, column) for column in columns.all("junction", "label")]
    streets = columns.all("street") + [c for c in columns.all("label") if "street" in columns]
    if len(streets) > 1:
        pairs = zip(*(texts_in(table, column) for column in streets[:2]), strict=True)
        options.insert(len(columns.all("junction")), [" & ".join(filter(None, p)) for p in pairs])
    for names in options:
        if any(junctions.by_id(name) or junctions.by_streets(name) for name in set(names)):
            return names
    return next(iter(options), None)


def movement_sites(table: Table, values: list[float], context: Context) -> list[Site | None]:
    junctions, wheres = context.places.junctions, wheres_in(table)
    if (road := Columns(table).one("road", "from")) is not None:
        edges = map(context.places.edge, texts_in(table, road), wheres)
        ends = list(map(functools.cache(lambda edge: _end_of(edge, context)), edges))
        names, keys = [node for node, _ in ends], _movements_in(table, [own for _, own in ends])
    else:
        keys = _movements_in(table, [None] * len(values))
        names = junction_names(table, junctions) or len(values) * [
            junction_in([table.title], junctions, wheres[0]) or junction_of_file(table, junctions)
        ]
    volumes: dict[str, dict[_Key, float]] = defaultdict(lambda: defaultdict(float))
    first_rows: dict[str, str] = {}
    for name, key, value, where in zip(names, keys, values, wheres, strict=True):
        if key:
            volumes[name][key] += value
            first_rows.setdefault(name, where)
    sites = {}
    for name, own in volumes.items():
        where, label = first_rows[name], name
        if not name and len(junctions.signals) == 1:
            label = next(iter(junctions.signals))
            context.notes.add(table.name, f'no junction is named, so it is the signal "{label}".')
        paths = _match(label, junctions.named(label, where), own, where, context).paths
        sites[name] = {key: Site(paths[key], f"{''.join(key)} at {label}") for key in paths}
    return [sites[name].get(key) if key else None for name, key in zip(names, keys, strict=True)]


def _end_of(edge: int, context: Context) -> tuple[str, str]:
    """Return the junction that an edge leads to, and the name of that approach."""
    own = context.places.network.edges[edge]
    return own.end, approach_name(context.places.graph, own)


def _movements_in(table: Table, known: Sequence[str | None]) -> list[_Key | None]:
    """Return each row's approach and turn. A row of totals or of people has none."""
    columns = Columns(table)
    turns = texts_in(table, columns.one("turn"))
    sides = [(table.header[c], texts_in(table, c)) for c in columns.all("approach")]
    keys: list[_Key | None] = []
    for row, text in enumerate(turns):
        named = (approach_of(own[row], label) for label, own in sides)
        approach = known[row] or next(filter(None, named), None)
        turn = turn_of(text)
        if movement := movement_of(text):
            keys.append((known[row] or movement.approach, movement.turn))
        elif approach and (turn or not text):
            keys.append((approach, turn[0] if turn else ""))
        elif any(
            label and class_of(label) in (None, ALL_CLASSES)
            for label in (text, *(own[row] for _, own in sides))
        ):
            keys.append(None)
        else:
            given = " ".join([*(own[row] for _, own in sides), text]).strip()
            raise table.error(
                row, f'"{given[:40]}" is not a movement.\nWrite it as NBL, or Northbound and Left.'
            )
    return keys


def _match(
    name: str, nodes: Nodes, volumes: Mapping[_Key, float], where: str, context: Context
) -> Matched:
    """Match on the smallest set of nodes that has the counted movements."""

    def lost(own: Matched) -> float:
        # Many networks are built without U-turns.
        return sum(v for key, v in volumes.items() if key not in own.paths and key[1] != "U")

    allowed, tried = _STRAY_SHARE * sum(volumes.values()), []
    extents = dict.fromkeys(context.places.junctions.extents(nodes))
    for extent, view in itertools.product(extents, VIEWS):
        tried.append(match_movements(context.places.graph, extent, volumes, view))
        if not lost(tried[-1]):
            break
    matched = min(tried, key=lambda own: (lost(own) > allowed and lost(own), bool(own.doubt)))
    absent = some(
        f"{''.join(key)} ({volume:g} vehicles)"
        for key, volume in volumes.items()
        if volume and key not in matched.paths
    )
    if lost(matched) > allowed:
        raise InputError(
            f'{where}: the junction "{name}" has no {absent}. Its approaches are '
            f"{matched.approaches or 'none'}.\nCheck the junction, and that NB is the traffic that "
            f"heads north. Add the turn to the network, empty its column, or {_BY_EDGES}"
        )
    if matched.doubt:
        raise InputError(
            f'{where}: at the junction "{name}", {matched.doubt}.\n'
            f"Name diagonal approaches NE, NW, SE and SW, and a sharp turn L2 or R2, or {_BY_EDGES}"
        )
    if matched.skewed:
        text = f'the junction "{name}" is skewed, so check that {matched.skewed}.'
        context.notes.add(where, text)
    if absent:
        context.notes.add(
            where,
            f'the junction "{name}" has no {absent}, so that was left out. If such a turn is '
            "allowed, add it to the network.",
        )
    return matched
