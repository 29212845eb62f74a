"""Small problems for the demand fit."""

from collections import Counter

import numpy as np

from simgrad import traffic
from simgrad.traffic._demand.engine_runs import EngineRuns
from simgrad.traffic._demand.loading import open_scenario
from simgrad.traffic._fit.fitting import task_of
from simgrad.traffic._fit.gauges import Gauges
from simgrad.traffic._fit.simulators import Simulator
from simgrad.traffic._fit_demand import read_inputs


def table(path, heading, rows):
    path.write_text("\n".join([heading, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def counts_file(folder, *rows):
    """Each row is (from, to, begin, end, count). A road has no `to`."""
    return table(folder / "counts.csv", "from,to,begin,end,count", rows)


def speeds_file(folder, *rows):
    return table(folder / "speeds.csv", "edge,begin,end,speed", rows)


def fit(scenario, counts, **options):
    usual = {"iterations": 3, "demands": 1, "verify": False, "threads": 1, "progress": False}
    return traffic.fit_demand(scenario, counts, **(usual | options))


def vehicles_on(result, *names, number=0):
    """How many vehicles of a fitted demand drive these edges in a row."""
    demand = result.outcome.demands[number]
    edges = result.outcome.setting.city.contents.network.edges
    routes = Counter(
        " ".join(["", *(edges[edge].id for edge in demand.routes[route]), ""])
        for route in demand.route
    )
    return sum(count for route, count in routes.items() if f" {' '.join(names)} " in route)


def observe(config, folder, turns, roads, end, seed=99):
    """Write the counts and speeds of a run of the scenario, by quarter hour. Return its delay too."""
    setting = open_scenario(config).setting(0, end)
    number = {edge.id: edge.number for edge in setting.city.contents.network.edges}
    bounds = np.arange(0, end + 1, 900)
    run = EngineRuns(setting).run(setting.prior, seed, bounds)
    counts, speeds = [], []
    for i, begin in enumerate(bounds[:-1]):
        leaves = (begin <= run.left[:-1]) & (run.left[:-1] < begin + 900)
        leaves &= run.vehicle[:-1] == run.vehicle[1:]
        for a, b in turns:
            passed = leaves & (run.edge[:-1] == number[a]) & (run.edge[1:] == number[b])
            counts.append((a, b, begin, begin + 900, passed.sum()))
        for road in roads:
            speed = run.metres[i, number[road]] / run.seconds[i, number[road]]
            speeds.append((road, begin, begin + 900, speed))
    return counts_file(folder, *counts), speeds_file(folder, *speeds), run.mean_delay_s


def task_and_engine(config, counts, **options):
    setting, observations = read_inputs(config, counts, **options)
    gauges = Gauges(observations, setting.city.contents.network)
    engine = Simulator(EngineRuns(setting), gauges, 0, 1)
    return task_of(setting, observations, engine), engine
