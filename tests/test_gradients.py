"""Each gradient on a road network, against an independent answer."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import _core, traffic
from simgrad._backends.common.core import core_mode
from simgrad._backends.native.simulation import NativeSimulation
from simgrad.traffic._city.scenario import city_of
from support.scenarios import flow, grid_network, program, road, write

FLEETS = {"krauss": ("Krauss", "Krauss"), "idm": ("IDM", "IDM"), "mixed": ("Krauss", "IDM")}


def differences(simulation, x, seed, step):
    moves = step * np.eye(len(x))
    above, below = (simulation.run(x + s * moves, [seed] * len(x))["mean_delay_s"] for s in (1, -1))
    return (above - below) / (2 * step)


def queue_problem(scenario, **settings):
    routes = _core.ChosenRoutes(scenario.core, scenario.timing({}), 0)
    settings = {"window": 4.0, "jitter": 2.0, "storage": 1.0, "drift_free": False} | settings
    simulation = NativeSimulation(
        lambda: _core.QueueModel(routes, **settings), scenario.parameters()
    )
    return sg.Problem(simulation, minimize="mean_delay_s")


@pytest.mark.parametrize("isa", ["scalar", _core.supported_isas()[-1]])
@pytest.mark.parametrize("fleet", FLEETS)
@pytest.mark.parametrize("mode", [sg.smooth(2), sg.straight_through(2)], ids=str)
def test_the_engines_adjoint_agrees_with_the_plain_tape(tmp_path, mode, fleet, isa):
    types = "".join(f'<vType id="{i}" carFollowModel="{m}"/>' for i, m in enumerate(FLEETS[fleet]))
    routes = (
        flow("east", "A1B1", "C1D1", 500, 200, 'type="0"')
        + flow("left", "D1C1", "B1B0", 300, 200, 'type="1"')
        + flow("north", "B0B1", "B1B2", 200, 200, 'type="1"')
    )
    scenario = city_of(write(tmp_path, grid_network(1, 2), types + routes))
    engine, x = _core.CityEngine(scenario.core, isa), scenario.timing({})
    simulation = NativeSimulation(lambda: engine, scenario.parameters(), mode=mode)
    estimate = sg.Problem(simulation, minimize="mean_delay_s").value_and_grad(x, [1])
    value, gradient = engine.plain_tape_gradient(x, 1, core_mode(mode), _core.Tape())
    assert estimate.value == approx(value, rel=1e-9)
    assert np.abs(gradient).max() > 0.01
    assert estimate.grad == approx(gradient, abs=1e-7 * np.abs(gradient).max())
    assert str(mode) in estimate.estimator


@pytest.mark.parametrize("model", ["Krauss", "IDM"])
def test_the_engines_smooth_gradient_agrees_with_differences(tmp_path, model):
    routes = f'<vType id="t" carFollowModel="{model}"/><flow id="f" type="t" from="a" to="b" period="9" number="20" departSpeed="0"/>'
    net = road(program((20.3, "G"), (3, "y"), (25, "r")), first=150)
    scenario = city_of(write(tmp_path, net, routes))
    problem = sg.Problem(scenario.simulation(sg.smooth(2)), minimize="mean_delay_s")
    gradient = problem.value_and_grad(problem.start, [2]).grad
    assert gradient[3] > 0.1
    assert gradient == approx(differences(problem.simulation, problem.start, 2, 1e-6), rel=1e-4)


def test_a_gradient_is_never_silently_zero():
    scenario = city_of(traffic.grid(1, 1))
    x = scenario.timing({})
    with pytest.raises(ValueError, match="exact run"):
        scenario.simulation().with_gradient("adjoint").vjp(x, [0], {"mean_delay_s": 1.0})
    with pytest.raises(ValueError, match='"arrived" has no gradient'):
        scenario.simulation(sg.smooth(2)).vjp(x, [0], {"arrived": 1.0})


@pytest.mark.parametrize("storage", [1.0, 8.0])
def test_the_queue_models_gradient_agrees_with_differences(storage):
    problem = queue_problem(city_of(traffic.grid(2, 2)), storage=storage)
    x = problem.start + np.random.default_rng(0).uniform(0, 0.9, len(problem.start))
    estimate = problem.value_and_grad(x, [7])
    assert estimate.value == approx(problem.value(x, [7]).value, rel=1e-9)
    assert estimate.grad == approx(differences(problem.simulation, x, 7, 1e-6), rel=1e-3, abs=1e-3)


def test_the_queue_models_gradient_sees_the_jump_across_a_red(tmp_path):
    """In light traffic the mean wait is red**2 / (2 cycle). A longer green shortens it only
    because some vehicles just make it, which a pathwise gradient cannot see."""
    net = road(program((50, "G"), (50, "r")))
    scenario = city_of(write(tmp_path, net, flow("f", "a", "b", 20, 36_000)))
    problem = queue_problem(scenario, window=2.0, drift_free=True)
    estimate = problem.value_and_grad(problem.start, range(150))
    red = 50 + 1.9  # with the time lost at the start of the green
    by_green, by_red = -(red**2) / (2 * 100**2), red / 100 - red**2 / (2 * 100**2)
    assert estimate.value == approx(red**2 / 200, rel=0.08)
    assert estimate.grad[1:] == approx([by_green, by_red], abs=0.03)


def test_taking_the_drift_out_keeps_the_mean_and_cuts_the_noise(tmp_path):
    routes = flow("east", "A1B1", "C1D1", 200, 3600) + flow("north", "B0B1", "B1B2", 100, 3600)
    scenario = city_of(write(tmp_path, grid_network(1, 2), routes))
    plain, steady = (queue_problem(scenario, drift_free=flag) for flag in (False, True))
    rows = np.tile(plain.start, (600, 1))
    rows[:, [0, 9]] += np.random.default_rng(0).uniform(0, 90, (600, 1))
    noisy, quiet = (
        p.simulation.vjp(rows, range(600), {"mean_delay_s": 1.0})[1][:, [1, 10]].sum(axis=1)
        for p in (plain, steady)
    )
    assert quiet.mean() == approx(noisy.mean(), abs=4 * noisy.std() / np.sqrt(600))
    assert quiet.std() < noisy.std() / 2
