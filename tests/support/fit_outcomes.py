"""Outcomes of a demand fit that are stated and not fitted, so that their figures are known."""

import math

import numpy as np

from simgrad.traffic._counts.observations import Count, Observations, Site
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.loading import open_scenario
from simgrad.traffic._fit.outcome import FitOutcome
from support.scenarios import grid_network, write

EAST, NORTH, LEFT = ("A1B1", "B1C1"), ("B0B1", "B1B2"), ("A1B1", "B1B2")


def crossing(folder, net=None):
    """The setting of one signal with no traffic, for half an hour."""
    return open_scenario(write(folder, net or grid_network(), "", end=1800)).setting(0, 1800)


def edges_of(setting, ids):
    return tuple(setting.city.contents.network.edge_by_id[name].number for name in ids)


def counts_of(setting, rows):
    """Each row has the ids of a path, a begin, an end and a count. Its line is its place plus 2."""
    return [
        Count(Site((edges_of(setting, ids),), " to ".join(ids)), *row, f"counts.csv, line {line}")
        for line, (ids, *row) in enumerate(rows, 2)
    ]


def demand_of(setting, vehicles):
    """So many vehicles on each path depart evenly in half an hour."""
    route = np.repeat(np.arange(len(vehicles)), list(vehicles.values()))
    depart = np.linspace(0, 1800, len(route), endpoint=False)
    return Demand([edges_of(setting, ids) for ids in vehicles], route, depart, 0 * route)


def run(counts, speeds=(), delay=40.0, never_inserted=0.0, teleports=0.0):
    arrays = (np.array(own, float) for own in (counts, speeds))
    return Measured(*arrays, delay, 30.0, never_inserted, teleports)


def outcome_of(setting, rows, runs, seen=None, **changes):
    """`seen` holds further observations, and `changes` further fields of the outcome."""
    first = setting.city.contents.network.edges[0].id
    usual = {
        "demands": [demand_of(setting, {(first,): 30})] * len(runs),
        "by_sumo": False,
        "before": None,
        "held_out": np.full(len(rows), math.nan),
        "suggestions": (),
        "seed": 0,
        "seconds": 1.0,
        "engine_runs": 9,
        "sumo_runs": 0,
    }
    observations = Observations(counts_of(setting, rows), **(seen or {}))
    return FitOutcome(setting, observations, measured=runs, **(usual | changes))
