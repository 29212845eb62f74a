"""Names what a fit cannot give any traffic."""

from collections.abc import Iterator

import numpy as np

from simgrad.traffic._fit.gauss_newton import LeastSquares
from simgrad.traffic._fit.prior import FROM_MAP
from simgrad.traffic._fit.task import Task

_NAMED = 3


def gaps(task: Task, first: LeastSquares) -> Iterator[str]:
    prior = first.model.prior
    is_reached = task.passing(prior.routes).sum(axis=1) > 0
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
    if prior.belief is FROM_MAP and (idle := np.diff(task.periods)[task.busy_seconds == 0].sum()):
        yield (
            f"No traffic is made for {idle / 60:,.0f} minutes of the scenario, which are far from "
            "all counts. Set its begin and end around them."
        )
