"""The built-in models, against closed forms and finite differences."""

from functools import partial

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import _core, models
from simgrad.models._moving_sir import geometric_graph

SMALL = {
    "cellular": partial(models.cellular, size=5, steps=6, p_max=0.5),
    "sir by counts": partial(models.moving_sir, agents=120, nodes=30),
    "sir by agents": partial(models.moving_sir, agents=120, nodes=30, match="agents"),
    "single road": partial(models.single_road, vehicles=9),
    "grid": partial(models.grid, size=3, vehicles=30, steps=300),
    "grid delay": partial(models.grid, size=3, vehicles=30, steps=300, objective="delay"),
    "neural": partial(models.neural_signals, size=2, vehicles=21, hidden=11, steps=300, interval=8),
}
each_model = pytest.mark.parametrize("model", SMALL.values(), ids=SMALL)
THROUGH = sg.straight_through(8)


def assert_gradient_agrees_with_differences(problem, x=None):
    """Of a random mix of all outputs, along random directions."""
    random = np.random.default_rng(0)
    simulation, x = problem.simulation, problem.start if x is None else x
    weights = {
        name: random.normal(size=rows.shape[1:]) for name, rows in simulation.run(x, [0]).items()
    }

    def mixed(outputs):
        return sum(np.sum(weights[name] * rows) for name, rows in outputs.items())

    outputs, gradient = simulation.vjp(x, [7], weights)
    assert mixed(outputs) == approx(mixed(simulation.run(x, [7])), rel=1e-12)
    for direction in (
        1e-6 * np.minimum(problem.high - problem.low, 1) * random.normal(size=(3, len(x)))
    ):
        change = mixed(simulation.run(x + direction, [7])) - mixed(
            simulation.run(x - direction, [7])
        )
        assert abs(change) > 1e-9
        assert 2 * gradient[0] @ direction == approx(change, rel=2e-4)


@each_model
@pytest.mark.parametrize("warmup", [0, 4])
@pytest.mark.parametrize("mode", [sg.smooth(6), sg.smooth(12, 0.001)], ids=str)
def test_the_smooth_gradient_agrees_with_differences(model, mode, warmup):
    problem = model(mode=mode)
    assert_gradient_agrees_with_differences(
        problem.with_warmup(warmup * problem.simulation.steps // 10)
    )


@pytest.mark.parametrize("isa", _core.supported_isas())
@pytest.mark.parametrize("model", ["neural", "grid delay"])
def test_each_instruction_set_has_the_right_gradient(model, isa, monkeypatch):
    monkeypatch.setenv("SIMGRAD_ISA", isa)
    assert_gradient_agrees_with_differences(SMALL[model](mode=sg.smooth(6)))


def test_an_epidemic_that_is_replayed_from_checkpoints_has_the_right_gradient():
    assert_gradient_agrees_with_differences(
        models.moving_sir(agents=30_000, nodes=50_000, steps=45, mode=sg.smooth(6))
    )


@each_model
def test_straight_through_has_exact_values_and_a_steep_slope_comes_close(model):
    def value(mode):
        problem = model(mode=mode)
        return problem.value(problem.start, range(3)).value

    through = model(mode=sg.straight_through(8))
    assert through.value_and_grad(through.start, range(3)).value == approx(
        value(sg.exact), rel=1e-12
    )
    assert value(sg.smooth(1e7)) == approx(value(sg.exact), rel=1e-4)


@each_model
def test_an_exact_run_refuses_to_give_a_zero_gradient(model):
    problem = sg.Problem(model(), gradient="adjoint")
    with pytest.raises(ValueError, match="use smooth or straight_through"):
        problem.value_and_grad(problem.start, [0])


@each_model
def test_threads_and_stops_on_the_way_change_no_bit(model):
    mode = model().simulation.usual_smoothing
    one, two = model(mode=mode, threads=1), model(mode=mode, threads=2)
    assert np.array_equal(
        one.value_and_grad(one.start, range(3)).grad, two.value_and_grad(one.start, range(3)).grad
    )
    run = one.simulation.start(one.start, 5)
    run.advance(3)
    twin = run.clone(1)
    assert twin.observe()[one.objective] == run.observe()[one.objective]
    assert run.advance(10**6) == twin.advance(10**6) == one.simulation.steps - 3
    assert run.observe()[one.objective] == one.value(one.start, [5]).value


@pytest.mark.parametrize("name", ["single road", "grid", "grid delay"])
def test_a_warm_up_takes_off_what_the_first_steps_gave(name):
    problem = SMALL[name](mode=sg.exact)
    whole, rest = (p.value(p.start, [1]).value for p in (problem, problem.with_warmup(70)))
    first = problem.simulation.with_steps(70).run(problem.start, [1])[problem.objective][0]
    assert 0 < first < whole
    assert rest == approx(whole - first)


@pytest.mark.parametrize("mode", [sg.exact, sg.smooth(32)], ids=str)
def test_a_cell_next_to_the_first_catches_on_with_its_own_chance(mode):
    problem = models.cellular(size=5, steps=1, p_max=1, mode=mode)
    cells = problem.simulation.run(problem.start, range(4000))["cells"].mean(axis=0)
    expected = np.pad(problem.start.reshape(5, 5)[1:4, 1:4], 1)
    expected[2, 2] = 1
    assert cells == approx(expected, abs=0.03)


def test_the_epidemic_on_one_node_follows_reed_and_frost():
    problem = models.moving_sir(agents=20, nodes=1, steps=1, mode=sg.exact)
    initial, rate, chance = 0.2, 0.5, 0.1
    outputs = problem.simulation.run([initial, rate, chance], range(20_000))
    assert outputs["susceptible"][:, 1].mean() == approx(
        20 * (1 - initial) * (1 - initial * chance) ** 19, rel=0.01
    )
    assert outputs["recovered"][:, 1].mean() == approx(20 * initial * (1 - np.exp(-rate)), rel=0.02)
    assert outputs["susceptible"] + outputs["ill"] + outputs["recovered"] == approx(
        np.full((20_000, 2), 20)
    )


def test_an_epidemic_spreads_further_where_agents_can_walk():
    def spared(degree):
        problem = models.moving_sir(agents=2000, nodes=1000, degree=degree, steps=30, mode=sg.exact)
        return problem.simulation.run(np.r_[0.02, 0, np.ones(1000)], range(5))["susceptible"][
            :, -1
        ].mean()

    assert spared(0) == approx(2000 * 0.98 * np.exp(-2 * 0.02), rel=0.02)
    assert spared(5) < 0.7 * spared(0)


def test_the_graph_has_the_asked_degree_and_links_go_both_ways():
    first, neighbours = geometric_graph(4000, 5, np.random.default_rng(0))
    links = set(zip(np.repeat(np.arange(4000), np.diff(first)), neighbours, strict=True))
    assert len(links) / 4000 == approx(5, rel=0.04)
    assert links == {(b, a) for a, b in links}


def test_on_the_single_road_a_green_is_free_a_red_holds_and_lanes_change():
    def outputs(offset, **settings):
        return models.single_road(mode=sg.exact, **settings).simulation.run([offset], [0])

    assert outputs(4.5, vehicles=1)["progress"] == approx([10 * 50 / 3.6], rel=0.01)
    assert outputs(4.0, vehicles=1, steps=85)["position"] < 100
    crowd = outputs(2.0, vehicles=14, steps=300)
    lanes, position = crowd["lanes"][0], crowd["position"][0]
    assert lanes.sum(axis=1) == approx(np.ones(14))
    assert np.any(lanes.argmax(axis=1) != np.arange(14) % 3)
    assert all(np.diff(np.sort(position[lane == 1])).min() > 5 for lane in lanes.T)


def slopes_uphill(problem, step):
    """Return the gradient's signs, its slope along them, and the exact model's for each seed."""
    x, seeds = problem.start, range(100, 148)
    direction = np.sign(problem.value_and_grad(x, range(16)).grad)
    exact = problem.with_mode(sg.exact).simulation
    up, down = (exact.run(x + h * direction, seeds)[problem.objective] for h in (step, -step))
    return direction, problem.value_and_grad(x, seeds).grad @ direction, (up - down) / (2 * step)


@pytest.mark.parametrize(("period", "warmup"), [(20, 0), (40, 0), (20, 600)])
def test_the_grids_own_gradient_agrees_with_the_exact_model_and_the_smooth_one_does_not(
    period, warmup
):
    problem = models.grid(size=8, vehicles=128, period=period, mode=THROUGH).with_warmup(warmup)
    direction, claimed, measured = slopes_uphill(problem, 0.5)
    assert claimed == approx(measured.mean(), rel=0.35)
    smooth = problem.with_mode(sg.smooth(32)).value_and_grad(problem.start, range(100, 116))
    assert abs(smooth.grad @ direction - measured.mean()) > 2 * abs(claimed - measured.mean())


@pytest.mark.parametrize(
    ("make", "step"),
    [
        (
            partial(models.neural_signals, size=3, vehicles=70, hidden=12, objective="progress"),
            0.02,
        ),
        (partial(models.grid, size=8, vehicles=128, objective="delay"), 0.4),
    ],
    ids=["network", "delay"],
)
def test_a_gradient_that_only_steers_points_uphill_on_the_exact_model(make, step):
    _, claimed, measured = slopes_uphill(make(mode=THROUGH), step)
    assert measured.mean() > 2 * measured.std() / np.sqrt(len(measured))
    assert 0.1 < claimed / measured.mean() < 1.5


def test_a_trained_controller_is_saved_loaded_and_run_on_the_exact_model(tmp_path):
    problem = models.neural_signals(mode=THROUGH)
    assert len(problem.start) == 91_585
    trained = sg.optimize(problem, runs=600, score_replications=20)
    trained.save(tmp_path)
    loaded = sg.Solution.load(tmp_path)
    assert np.array_equal(loaded.x, trained.x)
    found = sg.compare(
        {"untrained": problem, "trained": loaded},
        models.neural_signals(),
        replications=20,
    )
    assert found.differences["trained"].low > 100


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.grid(size=0), "size must be"),
        (lambda: models.grid(size=2, vehicles=5000), "half of the roads"),
        (lambda: models.grid(period=float("inf")), "period"),
        (lambda: models.grid(objective="fuel"), "objective"),
        (lambda: models.grid(steps=2**40), "steps"),
        (lambda: models.grid(size=3).with_warmup(1800), "warmup"),
        (lambda: models.neural_signals(size=500), "coefficients"),
        (lambda: models.moving_sir(degree=-1), "degree"),
        (lambda: models.moving_sir(agents=10**7, steps=10**6), "agents times steps"),
        (lambda: models.single_road(vehicles=2.5), "whole number"),
        (lambda: models.cellular(p_max=2), "p_max"),
    ],
)
def test_a_bad_setting_is_named(make, message):
    with pytest.raises(sg.InputError, match=message):
        make()
