"""Makes report.html."""

import math
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from simgrad._report.figures import svg
from simgrad._report.page import render
from simgrad.traffic._controllers.program import clock_text
from simgrad.traffic._counts.observations import GOOD_GEH
from simgrad.traffic._fit_report import charts
from simgrad.traffic._fit_report.findings import GOOD_SHARE, Findings
from simgrad.traffic._fit_report.site_map import LETTERS, draw_site_map
from simgrad.traffic._fit_report.summary import (
    FACTORS,
    lines_text,
    next_step,
    share_text,
    summary_of,
)
from simgrad.traffic._network.roads import Edges
from simgrad.traffic._report.base_map import map_height
from simgrad.traffic._report.units import Units, units_of

# The page stays short, however large the city is. Longer tables are folded away.
_MAX_WARNINGS, _MAX_ROWS, _MAX_SITES = 4, 10, 30
_MAX_ZONES = 16


class _Stretch(NamedTuple):
    """Roads with a measured speed, and its means over the intervals in which vehicles drove."""

    edges: Edges
    measured: float
    simulated: float


def report_html(found: Findings) -> str:
    city, outcome = found.city, found.outcome
    units, network, pairs = units_of(city), city.contents.network, found.zone_pairs
    used = {zone for pair in pairs for zone in (pair.origin, pair.destination)}
    zones = [zone for zone in outcome.observations.zones if zone in used]
    return render(
        "traffic/_fit_report/report.html",
        found=found,
        outcome=outcome,
        network=network,
        summary=summary_of(found),
        next_step=next_step(len(found.scores)) if city.running else None,
        hours=" to ".join(map(clock_text, found.period)),
        figures=_figures(found, units),
        units=units,
        stretches=_stretches(found)[:_MAX_ROWS],
        origins=found.trips.origins(network)[:_MAX_ROWS],
        destinations=found.trips.destinations(network)[:_MAX_ROWS],
        zones=zones if len(zones) <= _MAX_ZONES else [],
        matrix={(pair.origin, pair.destination): pair for pair in pairs},
        letters=LETTERS,
        factors=FACTORS,
        good_geh=GOOD_GEH,
        good_share=GOOD_SHARE,
        max_warnings=_MAX_WARNINGS,
        max_rows=_MAX_ROWS,
        max_sites=_MAX_SITES,
        share_text=share_text,
        lines_text=lines_text,
        isnan=math.isnan,
    )


def _figures(found: Findings, units: Units) -> dict[str, Markup]:
    draw_map = partial(draw_site_map, found, units)
    figures = {
        "counts": svg(partial(charts.draw_counts, found), 4.4, "Simulated against counted flows"),
        "map": svg(draw_map, map_height(found.city), "Map of the network and the sites"),
    }
    if charts.has_intervals(found.outcome.observations.counts):
        figures["time"] = svg(partial(charts.draw_flows_over_time, found), 2.6, "Flows over time")
    if not math.isnan(found.scores[0].speed_rmsn):
        draw = partial(charts.draw_speeds, found, units)
        figures["speeds"] = svg(draw, 4.0, "Simulated against measured speeds")
    return figures


def _stretches(found: Findings) -> list[_Stretch]:
    """Return those whose speeds differ most first."""
    pairs: dict[Edges, list[tuple[float, float]]] = defaultdict(list)
    rows = zip(found.outcome.observations.speeds, found.outcome.measured[0].speeds, strict=True)
    for row, simulated in rows:
        if not math.isnan(simulated):
            pairs[row.edges].append((row.speed, simulated))
    means = (_Stretch(edges, *np.mean(own, axis=0)) for edges, own in pairs.items())
    return sorted(means, key=lambda own: -abs(own.simulated - own.measured))
