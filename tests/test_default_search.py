"""A search is not misled by rare events, jumps, chaos or a poor scale, and keeps whole numbers."""

import itertools
import time

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import simgrad as sg
from simgrad._bench.zoo.held_out import CASES
from simgrad._optim.methods import METHODS
from support import toys

descents = pytest.mark.parametrize("method", ["auto", "adam"])


class Noisy:
    """A fast simulation with no adjoint: `function(x, uniforms)` takes a row for each seed."""

    def __init__(self, function, *parameters):
        self.function, self.parameters, self.seen = function, parameters, []

    def run(self, x, seeds):
        bits = np.array(list(seeds), np.uint64)
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(factor)
        self.seen.append(rows := np.broadcast_to(x, (len(bits), np.shape(x)[-1])))
        return {"loss": self.function(rows, (bits >> np.uint64(11)) / 2.0**53)}


def noisy(function, start, low, high, constraints=(), **more):
    simulation = Noisy(function, sg.Parameter("x", start, low, high, **more))
    return sg.Problem(simulation, minimize="loss", constraints=constraints)


@pytest.mark.parametrize("method", ["auto", "adam", "nadam", "sgd", "spsa"])
def test_a_signal_that_lies_in_rare_jumps_is_followed(method):
    """The mean, p^2 - 3p, falls all the way, though each run rises but for one jump."""
    problem = noisy(lambda x, u: x[:, 0] ** 2 - 3 * (u < x[:, 0]), [0.5], 0, 1)
    for seed in range(6 if method == "auto" else 1):
        assert sg.optimize(problem, method, runs=2000, seed=seed).x[0] > 0.95


@descents
def test_a_response_that_is_sharp_beside_its_bounds_is_resolved(method):
    def loss(x, u):
        return (95 - x[:, 0]) * stats.norm.sf(x[:, 0], 100, 2) * (0.9 + 0.2 * u)

    best = optimize.minimize_scalar(lambda x: loss(np.array([[x]]), 0.5)[0], bounds=(95, 105)).x
    found = sg.optimize(noisy(loss, [100.0], 0, 200), method, runs=300)
    assert found.x == approx(best, abs=0.1)


@descents
def test_a_narrow_peak_next_to_a_bound_is_found(method):
    problem = noisy(
        lambda x, u: 3 * x[:, 0] ** 200 - 2 * x[:, 0] ** 60 * (0.98 + 0.04 * u), [0.9], 0, 1
    )
    assert sg.optimize(problem, method, runs=400).x == approx(0.2 ** (1 / 140), abs=0.001)


def test_a_skewed_response_does_not_shift_the_optimum():
    """A customer buys below an exponential price of mean 10, which is then the best price."""
    problem = noisy(lambda x, u: -x[:, 0] * (-10 * np.log(u) > x[:, 0]), [30.0], 0, 100)
    found = [sg.optimize(problem, runs=8000, seed=seed).x[0] for seed in range(5)]
    assert np.median(found) == approx(10, abs=1)


def test_a_descent_whose_first_steps_end_where_nothing_responds_begins_again():
    """A twentieth of each range is enough to lose all customers. The start earns 29 of 119."""
    case = CASES["insurer"]
    found = [sg.optimize(case.problem(), runs=150, seed=k, score_replications=2) for k in range(3)]
    assert np.mean([case.mean(own.x) for own in found]) > 45


def test_each_of_a_few_parameters_gets_a_step_of_its_own_size():
    best = np.array([0.02, 0.1, 1.0, 7.0])
    problem = noisy(
        lambda x, u: np.log1p((x / best - 0.95 - 0.1 * u[:, None]) ** 2).sum(1), 3 * best, 0, 30
    )
    assert sg.optimize(problem, "adam", runs=600).x == approx(best, rel=0.1)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_do_not_change_a_descent(unit):
    def scaled(unit):
        def loss(x, u):
            return unit * ((x / unit - 0.3 - 0.1 * u[:, None]) ** 2).sum(1)

        return sg.optimize(noisy(loss, np.full(5, 0.8 * unit), 0, unit), "adam", runs=40).x / unit

    assert scaled(unit) == approx(scaled(1.0), abs=1e-6)


class Guessed(Noisy):
    """A bowl in 200 dimensions, whose guess is `gain` times the gradient of a bowl at `aim`."""

    centre = np.random.default_rng(0).uniform(-0.5, 0.5, 200)

    def __init__(self, gain, aim):
        super().__init__(
            lambda x, u: ((x - self.centre) ** 2).sum(1) * (0.9 + 0.2 * u),
            sg.Parameter("x", np.zeros(200), -1, 1),
        )
        self.gain, self.aim = gain, aim

    def dependence(self, names):
        return sg.abilities.Dependence(decision=True, coupling=False, pathwise_state=False)

    def guesses(self, x, seeds, cotangent, dampings):
        passes = [2 * self.gain * (x - self.aim), np.zeros(200)]
        return self.run(x, seeds), np.tile(passes, (len(seeds), 1, 1))


def left_of_the_gap(simulation, runs):
    found = sg.optimize(sg.Problem(simulation, minimize="loss"), runs=runs, score_replications=2)
    assert found.estimator.startswith("damped adjoints, weighed and corrected by")
    return np.sum((found.x - Guessed.centre) ** 2) / np.sum(Guessed.centre**2)


def test_a_guess_of_the_wrong_size_does_the_work_of_thousands_of_differences():
    assert left_of_the_gap(Guessed(30.0, Guessed.centre), runs=60) < 0.02


@pytest.mark.parametrize("gain", [1.0, -1.0], ids=["aims elsewhere", "points uphill"])
def test_a_misleading_guess_is_overruled(gain):
    assert left_of_the_gap(Guessed(gain, Guessed.centre + 0.4 * (gain > 0)), runs=700) < 0.1


def test_guesses_that_have_exploded_are_given_up():
    simulation, calls = Guessed(1e30, Guessed.centre + 0.4), []
    simulation.guesses = lambda *given: calls.append(given) or Guessed.guesses(simulation, *given)
    found = sg.optimize(sg.Problem(simulation, minimize="loss"), runs=700, score_replications=2)
    assert len(calls) == 1 and found.estimator.startswith("antithetic")
    assert np.sum((found.x - Guessed.centre) ** 2) < 0.1 * np.sum(Guessed.centre**2)


def test_an_exploding_adjoint_gives_way_to_differences():
    def rough(x, rng, _):
        phase = 1e6 * x[0] + rng.uniform(0, 2 * np.pi)
        return {"loss": ((x[0] - 2) ** 2 + 0.05 * np.sin(phase), 2 * (x - 2) + 5e4 * np.cos(phase))}

    found = sg.optimize(toys.problem(rough, [0.0], low=-5, high=5), "adam", runs=200)
    assert found.x == approx(2, abs=0.1)
    assert "exploded" in found.estimator


def test_an_estimator_that_was_asked_for_is_the_only_one():
    model = sg.events.EventModel(
        lambda p, rng: p**2 - 3 * (rng.random() < p), sg.Param(0.5, (0, 1))
    )
    seen = []
    found = sg.optimize(
        model,
        minimize="value",
        gradient="pathwise",
        runs=600,
        callback=lambda at: seen.append(at.x),
    )
    assert (found.method, found.estimator.split(",")[0]) == ("auto (adam)", "pathwise")
    assert seen[-1] < 0.1 and found.x == 0.5


def test_a_smooth_function_without_noise_is_solved_however_it_is_conditioned():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    problem = noisy(
        lambda x, _: ((x - 1) @ rotation) ** 2 @ np.logspace(0, 4, 8), np.zeros(8), -5, 5
    )
    found = sg.optimize(problem, runs=300)
    assert found.x == approx(np.ones(8), abs=1e-3)
    assert found.method.startswith("auto (lbfgs")


def valleys(noise):
    def loss(x, u):
        wells = [
            np.exp(-np.sum((x - at - noise * u[:, None]) ** 2, axis=1) / 2) for at in (-3, 2.5)
        ]
        return -wells[0] - 2 * wells[1]

    return noisy(loss, [-2.5, -2.5], -5, 5)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_default_leaves_a_valley_that_holds_a_descent(noise):
    assert sg.optimize(valleys(noise), "adam", runs=300).x == approx([-3, -3], abs=0.2)
    found = sg.optimize(valleys(noise), runs=1500)
    assert found.x == approx([2.5, 2.5], abs=0.2)
    assert "cma" in found.method


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_default_resumes_bit_for_bit_from_each_of_its_stages(noise, tmp_path):
    how, told = {"runs": 250, "score_replications": 2}, []
    whole = sg.optimize(valleys(noise), callback=told.append, **how)
    assert "cma" in whole.method
    how["checkpoint"] = tmp_path / "state.npz"
    for stop in range(3, len(told), len(told) // 6):
        sg.optimize(valleys(noise), callback=lambda at, stop=stop: at.number == stop, **how)
    resumed = sg.optimize(valleys(noise), **how)
    assert (resumed.x.tolist(), resumed.iterations) == (whole.x.tolist(), whole.iterations)
    assert [m.value for m in resumed.history] == [m.value for m in whole.history]


def test_the_default_survives_a_model_that_raises_far_from_its_start():
    def loss(x, rng):
        return 1 / float(x[0]) + float(x[0]) * rng.uniform(0.9, 1.1)

    found = sg.optimize(sg.Problem.from_function(loss, [3.0], low=0, high=10), runs=400)
    assert found.x == approx(1, abs=0.1) and found.failed_runs > 0


@pytest.mark.parametrize("method", ["adam", "cma", "de", "sa", "lbfgs"])
def test_no_method_returns_a_point_whose_rare_losses_outweigh_its_gain(method):
    """Below 4, one run in 25 loses 2,000. The gradient and most batches of ten never see that."""

    def insured(x, rng, _):
        return {"loss": (x[0] + 2000 * (rng.random() < 0.04 and x[0] < 4), np.ones(1))}

    problem = toys.problem(insured, [5.0], low=0, high=40)
    for seed in range(3):
        assert sg.optimize(problem, method, runs=300, seed=seed, replications=2).x[0] >= 4


def mixed(constraints=()):
    """The real entry is best at a tenth of the first whole one."""

    def loss(x, u):
        off = x[:, :3] - [6.3, 2.8, 0.9] + 0.1 * u[:, None] - 0.05
        return off**2 @ [1.0, 2.0, 3.0] + 4 * (x[:, 3] - x[:, 0] / 10) ** 2

    counts = sg.Parameter("counts", [1, 1, 0], 0, [20, 20, 1], integer=True)
    simulation = Noisy(loss, counts, sg.Parameter("share", 0.1, 0, 1))
    return sg.Problem(simulation, minimize="loss", constraints=constraints), simulation


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("total", [None, 7])
def test_every_method_finds_the_best_whole_numbers_and_runs_no_others(method, total):
    limits = [] if total is None else [sg.LinearConstraint([1, 1, 1, 0], total, total)]
    problem, simulation = mixed(limits)
    best = min(
        (
            own
            for own in itertools.product(range(9), range(9), range(2))
            if total in (None, sum(own))
        ),
        key=lambda own: simulation.function(np.array([[*own, own[0] / 10]]), np.array([0.5])),
    )
    runs = 250 if METHODS[method].uses_gradients else 1200
    found = sg.optimize(problem, method, runs=runs, replications=1, score_replications=2)
    assert found.x[:3].tolist() == list(best)
    if method in ("auto", "adam", "lbfgs", "cma"):
        assert found.x[3] == approx(best[0] / 10, abs=0.05)
    seen = np.concatenate(simulation.seen)[:, :3]
    assert np.array_equal(seen, np.rint(seen))


def test_constraints_that_no_whole_numbers_keep_are_refused():
    with pytest.raises(sg.InputError, match="no point with whole values"):
        sg.optimize(mixed([sg.LinearConstraint([2, 2, 0, 0], 5, 5)])[0], runs=10)


def test_the_default_keeps_a_constraint_on_an_output():
    limit = sg.OutputConstraint("sum", high=1.0)
    problem = toys.problem(toys.bowl(1.0, noise=0), np.zeros(2), constraints=[limit])
    found = sg.optimize(problem, runs=100, replications=1)
    assert (found.method, found.x) == ("slsqp", approx([0.5, 0.5], abs=1e-4))


def test_a_timed_search_of_a_slow_model_ends_on_time():
    def slow(x, u):
        time.sleep(0.002 * len(x))
        return ((x - u[:, None]) ** 2).sum(1)

    found = sg.optimize(noisy(slow, np.zeros(40), -1, 1), seconds=0.3, score_replications=2)
    assert 0.3 <= found.seconds < 0.8
