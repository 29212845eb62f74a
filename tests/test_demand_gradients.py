"""The parts of the demand fit, each against an independent answer."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import approx_fprime, minimize

from simgrad.traffic._demand.engine_runs import EngineRuns
from simgrad.traffic._demand.loading import open_scenario
from simgrad.traffic._demand.sumo_runs import SumoRuns
from simgrad.traffic._fit import misfit
from simgrad.traffic._fit.candidates import sample
from simgrad.traffic._fit.coverage import coverage_of
from simgrad.traffic._fit.descent import Descent
from simgrad.traffic._fit.first_fit import first_fit
from simgrad.traffic._fit.flow_model import Point
from simgrad.traffic._fit.gauges import Counters, Window
from simgrad.traffic._fit.guess import Guess
from simgrad.traffic._fit.influences import Sources, influences_on
from simgrad.traffic._fit.outputs import Outputs
from simgrad.traffic._fit.paths import PathFinder, Ways
from simgrad.traffic._fit.queues import Queues
from simgrad.traffic._fit.schedule import assignment
from simgrad.traffic._fit.slopes import Slopes
from simgrad.traffic._fit.vehicles import Vehicles
from support.fits import counts_file, speeds_file, task_and_engine
from support.scenarios import (
    STEADY,
    connection,
    edge,
    flow,
    fork,
    grid_network,
    needs_sumo,
    program,
    road,
    write,
)

SIGNAL = program((27, "G"), (3, "y"), (30, "r"))


def passages_of(config, bounds, runs=EngineRuns):
    setting = open_scenario(config).setting(bounds[0], bounds[-1])
    return runs(setting).run(setting.prior, 0, bounds), setting


def test_a_steady_car_leaves_each_edge_when_its_speed_says(tmp_path):
    net = edge("a", "A", "B", 300, speed=10) + edge("tiny", "B", "C", 1, speed=10)
    net += edge("b", "C", "D", 400, speed=10) + connection("a", "tiny") + connection("tiny", "b")
    car = STEADY + '<trip id="0" type="steady" from="a" to="b" depart="105" departSpeed="max"/>'
    run = passages_of(write(tmp_path, net, car, begin=100, end=160), [100, 130, 160])[0]
    assert run.edge.tolist() == [0, 1, 2] and run.left.tolist() == [135, 135, np.inf]
    assert run.metres[:, 0] == approx([240, 59.9]) and run.seconds[:, 0] == approx([24, 5.99])
    assert run.metres[1] / run.seconds[1] == approx(10)


@needs_sumo
def test_the_engine_counts_and_times_traffic_as_sumo_does(tmp_path):
    routes = STEADY + "".join(
        f'<flow id="{a}" type="steady" from="{a}" to="{b}" begin="0" end="500" period="{period}"/>'
        for a, b, period in [("A1B1", "C1D1", 7), ("B0B1", "B1B2", 20)]
    )
    config = write(tmp_path, grid_network(1, 2), routes, begin=0, end=600)
    (ours, setting), (theirs, _) = (
        passages_of(config, [0, 300, 600], r) for r in (EngineRuns, SumoRuns)
    )
    network = setting.city.contents.network
    windows = [Window((turn,), t, t + 300) for turn in network.turns for t in (0, 300)]
    counters = Counters(windows, len(network.edges))
    assert counters.count(ours).sum() > 150
    assert counters.count(ours) == approx(counters.count(theirs), abs=1)
    driven = theirs.seconds > 0
    assert ((ours.seconds > 0) == driven).all()
    speeds = (own.metres[driven] / own.seconds[driven] for own in (ours, theirs))
    assert next(speeds) == approx(next(speeds), rel=0.08)


@pytest.mark.parametrize("seed", range(20))
def test_paths_are_found_wherever_a_plain_search_finds_them(seed):
    rng = np.random.default_rng(seed)

    def some(count, longest):
        return [tuple(rng.integers(0, 4, rng.integers(1, longest)).tolist()) for _ in range(count)]

    ways, paths = some(8, 9), list(dict.fromkeys(some(6, 4)))
    starts = np.cumsum([0, *map(len, ways)])
    expected = [
        (start + at, number)
        for way, start in zip(ways, starts, strict=False)
        for number, path in enumerate(paths)
        for at in range(len(way))
        if way[at : at + len(path)] == path
    ]
    found = PathFinder(paths, 4).find(Ways.of(ways))
    assert sorted(zip(*found, strict=True)) == sorted(expected)


def test_a_schedule_shifts_vehicles_into_the_next_count_by_their_travel_time(tmp_path):
    config = write(tmp_path, road(first=1389), "", begin=0, end=1800)
    task = task_and_engine(config, counts_file(tmp_path, ("a", "b", 0, 900, 1)))[0]
    windows = [Window(((0, 1),), 0, 900), Window(((0, 1),), 900, 1800), Window(((1,),), 0, 300)]
    shares = assignment(task.graph, [(0, 1), (0,)], np.array([0, 900, 1800]), windows).toarray()
    to_end = 100 + 500 / 13.89
    assert shares * 900 == approx(
        np.array([[800, 0, 0, 0], [100, 800, 0, 0], [300 - to_end, 0, 0, 0]])
    )


def test_a_sample_stands_for_the_whole():
    rng = np.random.default_rng(0)
    sizes, totals = np.append(rng.lognormal(0, 2, 50), 0), np.zeros(51)
    for _ in range(2000):
        kept, stand_for = sample(sizes, 20, rng)
        totals[kept] += stand_for / 2000
        assert len(kept) == 20 and sizes[kept] @ stand_for == approx(sizes.sum())
    assert totals[sizes > 0.5] == approx(1, abs=0.15) and totals[-1] == 0


VALUES = np.array([3.0, 40.0, 500.0])
TERMS = [
    misfit.Measurements(VALUES, np.array([1.0, 9.0, np.inf])),
    misfit.Thresholds(VALUES, np.array([1.0, 0.0, 0.5]), np.array([0.0, 1.0, 0.5])),
    misfit.Guesses(VALUES, 1.5, 4.0),
    misfit.Capacities(VALUES, np.array([0.0, 0.1, 0.01])),
]


@pytest.mark.parametrize("term", TERMS, ids=lambda term: type(term).__name__)
@pytest.mark.parametrize("share", [0.3, 1.1, 4.0])
def test_each_loss_has_the_gradient_of_its_value(term, share):
    at, step = share * VALUES, 1e-5
    differences = (term.loss(at + step).value - term.loss(at - step).value) / (2 * step)
    assert term.loss(at).gradient == approx(differences, rel=1e-4, abs=1e-8)
    assert (term.loss(at).curvature >= 0).all()


@pytest.fixture
def forked(tmp_path):
    rows = [
        ("a", to, t, t + 900, n + t / 90)
        for to, n in [("short", 30), ("long", 90)]
        for t in (0, 900)
    ]
    config = write(tmp_path, fork(SIGNAL), "", begin=0, end=1800)
    task = task_and_engine(config, counts_file(tmp_path, *rows))[0]
    return task, *first_fit(task, np.random.default_rng(0))


def flat_objective(problem, point):
    return lambda x: problem.value(Point(*np.split(x, [len(point.factors)])))


def test_the_prior_has_the_gradient_of_its_value(forked):
    _, problem, point = forked
    model, centre = problem.model, np.full(len(point.factors), 0.3)

    def penalty(x):
        own = Point(*np.split(x, [len(centre)]))
        return model.penalty(own, model.flows(own), centre)

    x = np.concatenate(point) + np.random.default_rng(0).normal(0, 0.1, sum(map(len, point)))
    differences = approx_fprime(x, lambda own: penalty(own)[0], 1e-7)
    assert np.concatenate(penalty(x)[1]) == approx(differences, rel=1e-3, abs=1e-4)


def test_gauss_newton_finds_the_minimum_that_bfgs_does(forked):
    _, problem, point = forked
    start = np.concatenate(problem.model.prior_mode())
    best = minimize(flat_objective(problem, point), start, method="BFGS")
    assert problem.value(point) == approx(best.fun, abs=0.02)
    assert problem.value(problem.model.prior_mode()) > 10 * best.fun


def test_vehicles_are_as_many_as_their_flows_and_few_change_with_them(forked):
    task, problem, point = forked
    model, rng = problem.model, np.random.default_rng(0)
    flows, manner = model.flows(point), model.manner(point)
    drawn = [Vehicles(task, model, flows, rng) for _ in range(200)]
    assert np.mean([own.numbers(flows) for own in drawn], axis=0) == approx(flows, abs=0.12)
    assert [own.numbers(flows).sum() for own in drawn] == approx([flows.sum()] * 200, abs=2)
    before, after = (drawn[0].demand(drawn[0].numbers(share * flows), manner) for share in (1, 1.1))
    assert set(zip(before.route, before.depart, strict=True)) < set(
        zip(after.route, after.depart, strict=True)
    )


def test_slopes_recover_a_known_sparse_jacobian_from_fewer_runs_than_inputs():
    rng, size, periods = np.random.default_rng(0), 150, np.array([0.0, 900, 1800])
    numbers = (np.arange(size)[:, None] + np.arange(4)) % size
    true = np.zeros((size, 2 * size + 1))
    true[np.arange(size), 2 * np.arange(size) + 1], true[:, -1] = 2.0, -1.0
    true[np.arange(size), 2 * numbers[:, 2]] = 1.0
    slopes = Slopes(Sources(numbers, np.ones((size, 4))), [(900, 1800)] * size, periods, shared=1)
    for centre in (0.0, 5.0):
        inputs = centre + rng.standard_normal((60, true.shape[1]))
        slopes.add(inputs, inputs @ true.T + 0.5 * rng.standard_normal((60, size)))
    assert slopes.jacobian().toarray() == approx(true, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "factor", "slope"), [(120, 1.0, 1.0), (190, 1.4, 0.0)])
def test_the_jacobian_agrees_with_differences_of_the_engine(tmp_path, count, factor, slope):
    """A count follows its demand until the stop line is full. The speed falls in either case."""
    config = write(tmp_path, road(SIGNAL, first=1000, second=50), "", begin=0, end=900)
    counts = counts_file(tmp_path, ("a", "b", 0, 900, count))
    task, engine = task_and_engine(config, counts, speeds=speeds_file(tmp_path, ("a", 0, 900, 5)))
    rng = np.random.default_rng(0)
    (first, point), outputs = first_fit(task, rng), Outputs(task)
    model = first.model
    vehicles = Vehicles(task, model, model.flows(point), rng)
    guesses = [
        Guess(point._replace(own=point.own + np.log(factor * share)), first.centre, vehicles)
        for share in (0.85, 1.0, 1.15)
    ]
    influences = influences_on(task.graph, model, guesses[1].flows, outputs.roads)
    descent = Descent(task, first, outputs, influences)
    descent.differentiate(guesses[1], engine, 400, 1.0, rng)
    low, middle, high = (outputs.mean(engine([own.demand] * 40)) for own in guesses)
    problem = descent.problem(guesses[1], middle)
    predicted = [problem.predicted(own.point, own.flows)[:2] for own in guesses]
    change = predicted[2] - predicted[0]
    assert change[0] / (0.3 * factor * count) == approx(slope, abs=0.15)
    assert change[0] == approx(high[0] - low[0], abs=8)
    assert change[1] == approx(high[1] - low[1], rel=0.35) and change[1] < 0


def test_a_queue_is_laid_at_its_bottleneck_unless_speeds_have_shown_it(tmp_path):
    net = edge("far", "X", "A", 400) + connection("far", "a") + road(SIGNAL, first=100)
    config = write(tmp_path, net, flow("f", "far", "b", 1200, 900), begin=0, end=900)
    speeds = speeds_file(tmp_path, ("far", 0, 900, 2), ("a", 0, 900, 2))
    task = task_and_engine(config, counts_file(tmp_path, ("a", "b", 0, 900, 9)), speeds=speeds)[0]
    run, demand = passages_of(config, [0, 900])[0], task.setting.prior
    unseen = Queues(task.graph, replace(task.observations, speeds=()), 900).waits(demand, run)
    assert unseen[:2].tolist() == [0, 0] and unseen[2] > 120
    assert Queues(task.graph, task.observations, 900).waits(demand, run).max() == 0


@pytest.mark.parametrize("covers_all", [True, False])
def test_a_road_without_a_speed_is_quiet_only_if_all_busy_roads_have_one(tmp_path, covers_all):
    busy, exits = ["A1B1", "B1C1", "D1C1", "C1B1", "B0B1"], ["B1A1", "C1D1", "B1B2"]
    counts = counts_file(tmp_path, *((name, "", 0, 900, 80) for name in busy))
    probed = [*busy[: None if covers_all else 3], *exits]
    speeds = speeds_file(tmp_path, *((name, 0, 900, 8) for name in probed))
    config = write(tmp_path, grid_network(1, 2), "", begin=0, end=900)
    task = task_and_engine(config, counts, speeds=speeds)[0]
    paths, term = coverage_of(task)
    edges = task.graph.network.edges
    quiet = {edges[path[0]].id for path, below in zip(paths, term.below, strict=True) if below}
    assert quiet == ({edge.id for edge in edges} - set(probed) if covers_all else set())
