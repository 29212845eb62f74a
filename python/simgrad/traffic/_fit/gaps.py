"""Names where the data leave a fit without traffic, or with guesses."""

from collections.abc import Iterator

import numpy as np

from simgrad.traffic._fit.flow_model import Point
from simgrad.traffic._fit.gauss_newton import LeastSquares
from simgrad.traffic._fit.task import NEAR, Task

_NAMED, _MOST_GUESSED = 3, 0.4


def gaps(task: Task, first: LeastSquares, point: Point) -> Iterator[str]:
    prior = first.model.prior
    passing = task.passing(prior.routes)
    is_reached = passing.sum(axis=1) > 0
    is_missed = ~is_reached & (task.totals > task.by_site(task.staying[task.rows]) * 1.5)
    rows = np.unique(task.sites[1], return_index=True)[1][is_missed]
    if missed := [task.counts[row] for row in rows]:
        names = "; ".join(f"{own.site.name} ({own.where})" for own in missed[:_NAMED])
        ends = " from zone to zone" if task.observations.zones else ""
        yield (
            f"No car or bus can pass {len(missed):,} of the counted sites{ends}, so they get no "
            f"traffic: {names}{'; and others' if missed[_NAMED:] else ''}. If trams or bicycles "
            "were counted there, add them to the scenario."
        )
    if lost := prior.unroutable:
        yield (
            f"{sum(own.vehicles for own in lost):,.0f} trips of the matrix have no route and are "
            f"left out, such as those from {lost[0].origin} to {lost[0].destination} "
            f"({lost[0].where}). Check the sources and sinks of those zones."
        )
    if prior.belief.is_from_map and (idle := np.diff(task.periods)[task.busy_seconds == 0].sum()):
        yield (
            f"No traffic is made for {idle / 60:,.0f} minutes of the scenario, which are far from "
            "all counts. Set its begin and end around them."
        )
    totals = first.model.by_route(first.model.flows(point))
    guessed = totals @ (passing.sum(axis=0) == 0) / max(totals.sum(), 1.0)
    if prior.belief.is_from_map and guessed > _MOST_GUESSED:
        yield f"{guessed:.0%} of the vehicles pass no counted site, so they are a guess."
    far = ~task.is_near_data[task.graph.lanes > 0]
    if prior.belief.is_from_map and not task.observations.zones and far.mean() > _MOST_GUESSED:
        yield (
            f"{far.mean():.0%} of the roads are over {NEAR:g} m from all data, and get only the "
            "traffic that comes nearer. Do not retime signals there."
        )
