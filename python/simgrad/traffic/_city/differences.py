"""What keeps two scenarios from being two demands on the same roads and signals."""

from collections.abc import Iterator, Mapping
from dataclasses import fields

from simgrad.traffic._network.roads import Connection, Crossing, Lane, Network
from simgrad.traffic._sumo.programs import Programs
from simgrad.traffic._sumo.scenario import Contents

# The fields of a configuration that the engine has only once, with SUMO's names for them.
_OPTIONS = {
    "begin": "begin",
    "end": "end",
    "step": "step-length",
    "teleport_after": "time-to-teleport",
    "jam_threshold": "tls.actuated.jam-threshold",
}

_Facts = Mapping[str, Mapping[str, object]]
"""The properties of each part of a scenario, by the words that name the part."""


def differences(first: Contents, other: Contents) -> Iterator[str]:
    """Yield each difference, in words that follow "they differ in"."""
    for field, option in _OPTIONS.items():
        ours, theirs = (getattr(own.config, field) for own in (first, other))
        if ours != theirs:
            yield f"their {option}: {_seconds(ours)} and {_seconds(theirs)}"
    if not _is_one_file(first, other):
        yield from _compared("network", _roads(first.network), _roads(other.network))
    yield from _compared("signal programs", _signals(first.programs), _signals(other.programs))


def _is_one_file(first: Contents, other: Contents) -> bool:
    return first.config.network.resolve() == other.config.network.resolve()


def _seconds(value: float | None) -> str:
    return "none" if value is None else f"{value:.10g} s"


def _compared(subject: str, ours: _Facts, theirs: _Facts) -> Iterator[str]:
    for facts, rest, which in ((ours, theirs, "first"), (theirs, ours, "second")):
        for part in (part for part in facts if part not in rest):
            yield f"their {subject}: only the {which} has {part}"
    for part in (part for part in ours if part in theirs):
        for name in (name for name, own in ours[part].items() if own != theirs[part][name]):
            yield f"their {subject}: the {name.replace('_', ' ')} of {part}"


def _roads(network: Network) -> _Facts:
    """Routes name edges and lanes by their places in the file, so these must agree too."""
    facts = {
        f'the edge "{edge.id}"': {
            "place in the file": edge.number,
            "roundabout": edge.in_roundabout,
        }
        for edge in network.edges
    }
    parts: list[Lane | Connection | Crossing] = [
        *network.lanes,
        *network.connections,
        *network.footways.crossings,
    ]
    return facts | {_named(part): _properties(part) for part in parts}


def _named(part: Lane | Connection | Crossing) -> str:
    if isinstance(part, Connection):
        return f'the connection from "{part.origin.id}" to "{part.target.id}"'
    return f'the {type(part).__name__.lower()} "{part.id}"'


def _properties(part: Lane | Connection | Crossing) -> dict[str, object]:
    names = (field.name for field in fields(part) if field.name != "corners")
    return {name: _by_value(getattr(part, name)) for name in names}


def _by_value(value: object) -> object:
    if isinstance(value, list):
        return list(map(_by_value, value))
    return _named(value) if isinstance(value, Lane | Connection | Crossing) else value


def _signals(programs: Programs) -> _Facts:
    facts: dict[str, Mapping[str, object]] = {
        f'the program "{name}" of signal "{signal}"': vars(program)
        for (signal, name), program in programs.known.items()
    }
    for signal, program in programs.running.items():
        schedule = programs.schedules.get(signal)
        facts[f'signal "{signal}"'] = {"running program": program, "schedule": schedule}
    return facts
