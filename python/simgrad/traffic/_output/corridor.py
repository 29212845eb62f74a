"""Finds the chain of roads on which the most vehicles meet the most signals."""

from collections import defaultdict
from dataclasses import dataclass

from simgrad import _core
from simgrad.traffic._network import Connection
from simgrad.traffic._plan import Plan
from simgrad.traffic._scenario import Scenario

_MOST_SIGNALS = 8
_MOST_STARTS = 30
# A corridor ends where its traffic has fallen to this share, or this far from a signal.
_LEAST_SHARE = 0.25
_LONGEST_GAP = 700.0
_LEAD_IN = 120.0


@dataclass(frozen=True)
class _Turn:
    connection: Connection
    volume: float
    is_signalled: bool


def busiest_corridor(scenario: Scenario, plan: Plan) -> list[Connection]:
    """Return the corridor's connections in order: none if no traffic meets a signal."""
    volumes = _core.ChosenRoutes(scenario._city, scenario._vector(plan), 0).volumes
    lanes: dict[tuple[int, int], list[tuple[float, Connection]]] = defaultdict(list)
    for connection, volume in zip(scenario._connections, volumes.tolist(), strict=True):
        if volume > 1e-6 and connection.turn not in "tT":
            lanes[connection.origin.edge, connection.target.edge].append((volume, connection))
    leaving: dict[int, list[_Turn]] = defaultdict(list)
    reaching: dict[int, list[_Turn]] = defaultdict(list)
    for (origin, target), used in lanes.items():
        busiest = max(used, key=lambda pair: pair[0])[1]
        turn = _Turn(
            busiest, sum(volume for volume, _ in used), busiest.signal in scenario._running
        )
        leaving[origin].append(turn)
        reaching[target].append(turn)

    signalled = (turn for turns in leaving.values() for turn in turns if turn.is_signalled)
    chains = []
    for start in sorted(signalled, key=lambda turn: -turn.volume)[:_MOST_STARTS]:
        forwards = _extend([start], leaving, forwards=True)
        chains.append(_extend(forwards[::-1], reaching, forwards=False)[::-1])
    best = max(chains, key=lambda chain: sum(t.volume for t in chain if t.is_signalled), default=[])
    return [turn.connection for turn in best]


def _extend(chain: list[_Turn], turns: dict[int, list[_Turn]], *, forwards: bool) -> list[_Turn]:
    """Follow the main stream from the chain's last turn, and stop shortly after its last signal."""
    chain = list(chain)
    seen = {
        lane.edge for turn in chain for lane in (turn.connection.origin, turn.connection.target)
    }
    least = _LEAST_SHARE * chain[-1].volume
    kept, gap = len(chain), 0.0
    while gap < _LONGEST_GAP and sum(turn.is_signalled for turn in chain) < _MOST_SIGNALS:
        lane = chain[-1].connection.target if forwards else chain[-1].connection.origin
        turn = max(turns[lane.edge], key=lambda turn: turn.volume, default=None)
        if turn is None or turn.volume < least:
            break
        beyond = (turn.connection.target if forwards else turn.connection.origin).edge
        if beyond in seen:
            break
        seen.add(beyond)
        chain.append(turn)
        gap = 0.0 if turn.is_signalled else gap + lane.length
        if gap < _LEAD_IN:
            kept = len(chain)
    return chain[:kept]
