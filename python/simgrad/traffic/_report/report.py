"""Makes report.html."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from markupsafe import Markup

from simgrad._report.figures import svg
from simgrad._report.page import render
from simgrad.traffic._city.approaches import Approach, Movement
from simgrad.traffic._city.clearances import TOLERANCE, Clearance
from simgrad.traffic._city.crosswalks import Crosswalk
from simgrad.traffic._city.names import SignalNames, tags_of
from simgrad.traffic._controllers.controller import Controller
from simgrad.traffic._controllers.program import clock_text
from simgrad.traffic._controllers.sequence import range_text
from simgrad.traffic._report import charts
from simgrad.traffic._report.base_map import map_height
from simgrad.traffic._report.delay_map import draw_map
from simgrad.traffic._report.junctions import Junction
from simgrad.traffic._report.outcome import SearchOutcome
from simgrad.traffic._report.ring_sheet import RingSheet, ring_sheet
from simgrad.traffic._report.sheet import StageSheet, coloured, stage_sheet
from simgrad.traffic._report.time_space import draw_time_space
from simgrad.traffic._report.timings import SignalChange, kept_cycle, phase_role
from simgrad.traffic._report.units import Units, units_of
from simgrad.traffic._validate.cycle_scan import cycle_scan

_NOTICED_WORSENING = 10.0
_LONGEST_LABEL = 22
# The first page stays a summary, however large the city is.
_MOST_WARNINGS, _MOST_LOSERS = 4, 20

_Row = TypeVar("_Row", Approach, Movement, Crosswalk, Clearance)


@dataclass(frozen=True)
class _Timing:
    """A signal in one period. It has one of the two sheets."""

    period: str
    change: SignalChange
    rings: RingSheet | None
    stages: StageSheet | None


@dataclass(frozen=True)
class _Signal:
    """All that the report says of one signal."""

    id: str
    number: int
    tag: str
    names: SignalNames
    junction: Junction | None
    approaches: list[tuple[Approach, list[Movement]]]
    crossings: list[Crosswalk]
    clearances: list[Clearance]
    timings: list[_Timing]

    @property
    def shortfalls(self) -> list[Clearance]:
        return [row for row in self.clearances if row.is_short]


def report_html(outcome: SearchOutcome) -> str:
    city, signals = outcome.city, {own.id: own for own in _signals(outcome)}
    units = units_of(city)
    scan = cycle_scan(outcome.history, outcome.by_engine)
    measured, begin = list(_measured_plans(outcome)), city.span[0]
    losers = [m for m in outcome.movements if m.has_real_traffic]
    figures = {"map": _map(outcome, signals, units)}
    if outcome.has_all_traffic:
        draw = partial(charts.draw_delays, measured)
        figures["delay"] = svg(draw, 0.7 + 0.3 * len(measured), "Mean delay by plan")
        figures |= _time_space(outcome, signals, units)
    if outcome.has_all_traffic and scan.cycles:
        draw = partial(charts.draw_cycle_scan, scan, outcome.by_engine)
        figures["cycle"] = svg(draw, 2.8, "Delay against cycle length")
    if outcome.has_all_traffic and len(outcome.history) > 1:
        draw = partial(charts.draw_convergence, outcome.history)
        figures["convergence"] = svg(draw, 2.8, "Delay against search time")
    return render(
        "traffic/_report/report.html",
        outcome=outcome,
        summary=outcome.summary(),
        signals=signals,
        plans=[("before", "Today"), ("after", "New plan")][: 1 + bool(outcome.verdict.plan)],
        hours=f"{clock_text(begin)} to {clock_text(begin + 60 * round(city.busy_seconds / 60))}",
        most_warnings=_MOST_WARNINGS,
        most_losers=_MOST_LOSERS,
        units=units,
        figures=figures,
        scan=scan,
        measured=measured,
        losers=sorted(
            (own for own in losers if own.worsening > _NOTICED_WORSENING),
            key=lambda own: -own.worsening,
        ),
        noticed=_NOTICED_WORSENING,
        tolerance=TOLERANCE,
        range_text=range_text,
        coloured=coloured,
        phase_role=phase_role,
        cycle_text=_cycle_text,
    )


def _by_signal(rows: Iterable[_Row]) -> dict[str, list[_Row]]:
    found: dict[str, list[_Row]] = {}
    for row in rows:
        found.setdefault(row.signal, []).append(row)
    return found


def _signals(outcome: SearchOutcome) -> Iterator[_Signal]:
    junctions = {own.signal: own for own in outcome.junctions}
    approaches, movements = _by_signal(outcome.approaches), _by_signal(outcome.movements)
    crossings, clearances = _by_signal(outcome.crossings), _by_signal(outcome.clearances)
    periods = outcome.plans_by_period()
    changes = zip(*map(outcome.changes, periods.values()), strict=True)
    tags = tags_of(outcome.names).items()
    for number, (signal, tag), own in zip(itertools.count(1), tags, changes):
        names = outcome.names[signal]
        roads = {row.edge: row for row in approaches.get(signal, [])}
        turns = {(row.edge, row.to_edge): row for row in movements.get(signal, [])}
        ordered = [turns[key] for key in names.movements if key in turns]
        yield _Signal(
            signal,
            number,
            tag,
            names,
            junctions.get(signal),
            [
                (roads[edge], [row for row in ordered if row.edge == edge])
                for edge in names.approaches
                if edge in roads
            ],
            crossings.get(signal, []),
            clearances.get(signal, []),
            list(map(partial(_timing, names), periods, own)),
        )


def _timing(names: SignalNames, period: str, change: SignalChange) -> _Timing:
    if (before := change.before.rings) and (after := change.after.rings):
        return _Timing(period, change, ring_sheet(names, before, after), None)
    return _Timing(period, change, None, stage_sheet(names, change.before, change.after))


def _cycle_text(controller: Controller) -> str:
    if cycle := kept_cycle(controller):
        return f"{round(cycle, 3):g}"
    return "free" if controller.phases else "off"


def _measured_plans(outcome: SearchOutcome) -> Iterator[charts.MeasuredPlan]:
    for evaluator, verdict in (("SUMO", outcome.by_sumo), ("exact engine", outcome.by_engine)):
        if verdict is not None:
            yield evaluator, "today", verdict.before
            if verdict.refusal is None:
                yield evaluator, "new", verdict.after


def _map(outcome: SearchOutcome, signals: dict[str, _Signal], units: Units) -> Markup:
    before, after, minutes = outcome.by_engine.before, outcome.by_engine.after, None
    if outcome.improved and before.edge_delays is not None and after.edge_delays is not None:
        seconds_each = (after.edge_delays - before.edge_delays).mean(axis=0)
        minutes = seconds_each * before.vehicles.mean() / 60
    tags = {signal: own.tag for signal, own in signals.items()}
    corridor = outcome.directions[0].way if outcome.directions else []
    draw = partial(draw_map, outcome.city, tags, corridor, minutes, units)
    return svg(draw, map_height(outcome.city), "Map of the network")


def _time_space(
    outcome: SearchOutcome, signals: dict[str, _Signal], units: Units
) -> dict[str, Markup]:
    if not (directions := outcome.directions):
        return {}
    edges, labels = outcome.city.contents.network.edges, {}
    along = {edges[link.origin.edge].name for own in directions for link in own.way}
    for signal in directions[0].signals:
        across = [street for street in signals[signal].names.street_names if street not in along]
        labels[signal] = " ".join([signals[signal].tag, *across[:1]])[:_LONGEST_LABEL]
    height = min(max(1.6 + 0.55 * len(labels), 3.0), 5.2 if len(labels) < 12 else 10.0)
    return {
        when: svg(
            partial(draw_time_space, directions, when, labels, outcome.city, units),
            height,
            f"Time-space diagram, {when} retiming",
        )
        for when in ("before", "after")[: 1 + bool(outcome.verdict.plan)]
    }
