"""`sg.gradient`: its intervals against closed forms, its budget, and its result."""

import json
import math
import tracemalloc

import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtri
from scipy.stats import norm

import simgrad as sg
from simgrad._bench.zoo.tuning import CASES
from simgrad._cli import main
from support.kinds import KINDS
from support.traced import Once


def uniforms(seeds, count=1, stream=0):
    """Each seed's own numbers, by SplitMix64, for many seeds at once."""
    keys = np.arange(stream * 10**5, stream * 10**5 + count, dtype=np.uint64)
    z = np.array(seeds, np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    z = z + keys * np.uint64(0xD1B54A32D192ED03)
    for factor, shift in ((0xBF58476D1CE4E5B9, 30), (0x94D049BB133111EB, 27), (1, 31)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return ((z >> np.uint64(11)) + 0.5) / 2**53


def normals(seeds, count=1, stream=0):
    return ndtri(uniforms(seeds, count, stream))


def chaos(x, seeds):
    """Noise that no two points share."""
    bits = np.ascontiguousarray(x @ np.sqrt(np.arange(2, x.shape[1] + 2))).view(np.uint64)
    return normals(np.array(seeds, np.uint64) ^ bits)[:, 0]


class Runs:
    """A simulation that has nothing but runs, and counts them."""

    def __init__(self, function, *parameters):
        self.function, self.parameters, self.count = function, parameters, 0

    def run(self, x, seeds):
        self.count += len(seeds)
        rows = np.broadcast_to(x, (len(seeds), np.shape(x)[-1]))
        for parameter, values in zip(self.parameters[:1], [rows], strict=True):
            own = values[:, : parameter.start.size]
            assert np.all((parameter.low.ravel() <= own) & (own <= parameter.high.ravel()))
        return {"y": np.reshape(self.function(rows, seeds), -1)}


def problem_of(function, start, low=-math.inf, high=math.inf, **options):
    return sg.Problem(Runs(function, sg.Parameter("x", start, low, high, **options)), minimize="y")


# Each has its function, its start and bounds, its derivative, and the most error to expect.
ONE = {
    "a coin": (lambda x, s: 3 * (uniforms(s) < x) - x**2, (0.5, 0, 1), 2, 0.25),
    "a rare loss": (lambda x, s: 1000.0 * (uniforms(s) < x), (0.02, 0, 1), 1000, 0.6),
    "near a bound": (
        lambda x, s: (uniforms(s, 200) < x**100).mean(1),
        (0.99, 0, 1),
        100 * 0.99**99,
        0.05,
    ),
    "a sharp threshold": (
        lambda x, s: ((100 + 2 * normals(s, 200) > x) * (x - 95)).mean(1),
        (100, 0, 200),
        0.5 - 2.5 * norm.pdf(0),
        0.07,
    ),
    "at a bound of 0": (
        lambda x, s: (uniforms(s, 100) < -np.expm1(-300 * x)).mean(1),
        (0, 0, 1),
        300,
        0.08,
    ),
    "at 0, and tiny": (
        lambda x, s: (1e-4 * normals(s, 100) < x).mean(1),
        (0,),
        1e4 * norm.pdf(0),
        0.06,
    ),
    "at 0, and huge": (
        lambda x, s: (1e4 * normals(s, 100) < x).mean(1),
        (0,),
        1e-4 * norm.pdf(0),
        0.5,
    ),
    "chaos": (
        lambda x, s: 30 * np.exp(-3 * x[:, 0]) + 0.2 * chaos(x, s),
        (1.2, 0.8, 2),
        -90 * math.exp(-3.6),
        0.15,
    ),
    "rounding": (lambda x, s: np.round(x) ** 3 + normals(s), (3, 1, 10), 28, 1e-3),
    "sloping stairs": (lambda x, s: np.round(x) + 0.1 * x + normals(s), (5, 0, 20), 1.1, 0.01),
    "trials at a price": (
        lambda x, s: (uniforms(s, 30) < 0.5 * (np.arange(30) < np.round(x))).sum(1) - 0.2 * x[:, 0],
        (10, 0, 30),
        0.3,
        0.1,
    ),
    "rounding down": (lambda x, s: (uniforms(s, 50) < x // 1 / 10).mean(1), (3, 1, 10), 0.1, 0.05),
    "treads of five": (lambda x, s: 5 * np.round(x / 5) * (2 + normals(s) / 9), (52,), 2, 0.02),
}


@pytest.mark.parametrize("name", ONE)
def test_a_step_is_found_and_the_interval_holds(name):
    function, declared, slope, most = ONE[name]
    found = [sg.gradient(problem_of(function, *declared), runs=360, seed=k) for k in range(12)]
    misses = np.array([abs(own.grad[0] - slope) for own in found])
    assert np.sum(misses <= [1.96 * own.grad_stderr[0] for own in found]) >= 9
    assert np.median(misses) < most * abs(slope)
    assert np.median([own.error for own in found]) < 1.5 * most


@pytest.mark.parametrize("jumps", [100, 10_000])
def test_jumps_at_odd_places_that_all_seeds_share_give_their_trend(jumps):
    random = np.random.default_rng(jumps)
    places = np.sort(random.uniform(0, 10, jumps))
    heights = np.cumsum(random.normal(1, 2, jumps + 1)) * 10 / jumps

    def stairs(x, seeds):
        return heights[np.searchsorted(places, x[:, 0])]

    found = [sg.gradient(problem_of(stairs, x), runs=300) for x in np.arange(2.1, 6.5, 0.6)]
    grads, errors = np.array([(own.grad[0], own.grad_stderr[0]) for own in found]).T
    assert np.all(abs(grads - 1) < 3 * errors)
    assert np.median(errors) < 8 / jumps**0.5


CUSTOMERS = np.random.default_rng(0).random(3000)


@pytest.mark.parametrize(
    ("function", "x", "slope", "most"),
    [
        (lambda x: np.round(x, 2) * (10 - x), 3, 4, 0.02),
        (lambda x: x - 10 * np.ceil(x / 12), 100, 1 / 6, 0.01),
        (lambda x: x * (x < CUSTOMERS).mean(1, keepdims=True), 0.8, -0.6, 0.15),
        (lambda x: x + 5 * (x > 4.1) + 7 * (x > 1.9), 3, 1, 0.01),
    ],
    ids=["cents", "pallets", "fixed customers", "two far jumps"],
)
def test_sloping_treads_that_all_seeds_share_count_with_their_jumps(function, x, slope, most):
    found = sg.gradient(problem_of(lambda x, seeds: function(x), x))
    assert abs(found.grad[0] - slope) <= 3 * found.grad_stderr[0] + 1e-9
    assert found.grad_stderr[0] < most


def test_parameters_of_very_different_sizes_each_get_their_own_step():
    sizes = np.array([1e-6, 1.0, 1e6])
    problem = problem_of(
        lambda x, s: (normals(s, 300).reshape(-1, 100, 3) < x[:, None] / sizes).mean(1).sum(1),
        np.zeros(3),
    )
    found = [sg.gradient(problem, runs=3000, seed=k) for k in range(6)]
    misses = np.array([abs(own.grad - norm.pdf(0) / sizes) for own in found])
    assert np.all(np.median(misses, axis=0)[:2] < 0.1 * norm.pdf(0) / sizes[:2])
    # A step may fail to grow a million times in these runs, and its interval is then wide.
    is_sure = np.array([own.grad_stderr[2] for own in found]) < norm.pdf(0) / sizes[2]
    assert is_sure.any() and np.all(misses[is_sure, 2] < 0.5 * norm.pdf(0) / sizes[2])
    assert np.all(misses < [3 * own.grad_stderr for own in found])


@pytest.mark.parametrize("width", [1, 20])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_response_that_never_changed_has_a_wide_interval(value, width):
    def flat(x, rng):
        return value + 1e9 * (rng.random() < 1e-12 * x[0])

    event = sg.events.EventModel(flat, sg.Param(np.full(width, 0.5), bounds=(0, 1)))
    plain = sg.Problem.from_function(flat, np.full(width, 0.5), low=0, high=1)
    for problem in (sg.Problem(event, minimize="value"), plain):
        for found in (
            sg.gradient(problem, runs=300),
            problem.value_and_grad(problem.start, range(12)),
        ):
            assert np.all(found.grad_stderr > 0.01)


def test_a_derivative_that_is_zero_on_every_seed_is_not_taken_as_certain():
    model = Once(
        lambda rng, a, b: a * rng.normal() + sg.maximum(rng.exponential() - b, 0), 1.0, 6.0
    )
    found = sg.Problem(model, minimize="y").value_and_grad([1.0, 6.0], range(12))
    assert found.grad[1] == 0 and math.exp(-6) < 1.96 * found.grad_stderr[1]


def stock(q, rng):
    return q + 200 * max(rng.exponential(100) - q, 0)


def spares(n, rng):
    return n + 1000 * all(rng.random() < 0.1 for _ in range(n))


@pytest.mark.parametrize(
    ("function", "parameter", "slope"),
    [
        (stock, sg.Param(460.0, bounds=(0, 2000)), 1 - 200 * math.exp(-4.6)),
        (spares, sg.Param(3, bounds=(0, 10), integer=True), -3.95),
    ],
)
def test_a_derivative_that_all_seeds_share_may_hide_a_rare_path(function, parameter, slope):
    problem = sg.Problem(sg.events.EventModel(function, parameter), minimize="value")
    found = [problem.value_and_grad(problem.start, range(k, k + 12)) for k in range(0, 96, 12)]
    found += [sg.gradient(problem, runs=200, seed=k) for k in range(8)]
    assert sum(abs(own.grad[0] - slope) < 1.96 * own.grad_stderr[0] for own in found) >= 14
    assert not any(own.converged for own in found[8:])


def test_ripples_are_not_mistaken_for_their_trend():
    """Trucks hold 20 each, and the load is halfway between two full ones. The trend is 5."""
    problem = problem_of(lambda x, s: 100 * np.ceil((x + 3 * normals(s)) / 20), 210.0, 0, 1000)
    found = [sg.gradient(problem, runs=1000, seed=k) for k in range(8)]
    slope = 200 * norm.pdf(10, scale=3)
    assert sum(abs(own.grad[0] - slope) < 1.96 * own.grad_stderr[0] for own in found) >= 6


@pytest.mark.parametrize("runs", [1000, 5000])
def test_a_function_of_hundreds_of_parameters_keeps_to_its_budget(runs):
    calls, start = [], np.linspace(1, 2, 600)

    def function(x, rng):
        calls.append(None)
        return x @ x * rng.normal(1, 0.1)

    problem = sg.Problem(function, start=start)
    calls.clear()
    found = sg.gradient(problem, runs=runs)
    assert found.runs == len(calls) <= runs
    assert np.mean(abs(found.grad - 2 * start) < 1.96 * found.grad_stderr) > 0.85
    assert np.linalg.norm(found.grad - 2 * start) < 0.3 * np.linalg.norm(2 * start)


def ridge(width, noise=0.2):
    """Each parameter bends in its own way, and the noise is as in a chaotic model."""
    weights, rates, phases = (
        np.random.default_rng(width).uniform([-1, 1, -1], [1, 5, 1], (width, 3)).T
    )

    def function(x, seeds):
        return np.tanh(rates * (x - 1) + phases) @ (weights / rates) + noise * chaos(x, seeds)

    return function, weights / np.cosh(phases) ** 2


def misses_of(found, truth):
    return np.linalg.norm(found.grad - truth) / np.linalg.norm(truth)


def test_pooled_intervals_hold_and_both_bias_and_noise_fall():
    function, truth = ridge(40)
    errors = []
    for runs, repeats in ((360, 5), (3600, 2)):
        found = [
            sg.gradient(problem_of(function, np.ones(40)), runs=runs, seed=k)
            for k in range(repeats)
        ]
        assert np.mean([abs(own.grad - truth) <= 1.96 * own.grad_stderr for own in found]) > 0.86
        errors.append(np.mean([misses_of(own, truth) for own in found]))
        assert 0.5 < np.mean([own.error for own in found]) / errors[-1] < 2
    assert errors[1] < 0.5 * errors[0] < 0.17


@pytest.mark.parametrize("name", ["stocks", "market"])
def test_adjoints_and_differences_together_beat_either(name):
    case = CASES[name]
    found, plain, guess = (
        sg.gradient(case.problem(), runs=360, gradient=own)
        for own in (None, sg.estimators.Differences(step=0.1), sg.estimators.Damped(0.5))
    )
    assert np.mean(abs(found.grad - case.truth) <= 1.96 * found.grad_stderr) > 0.85
    others = min(misses_of(own, case.truth) for own in (plain, guess))
    assert misses_of(found, case.truth) < min(others, 0.2)


class Misleading(Runs):
    """Its guesses have nothing to do with its gradient."""

    size = 1.0

    def dependence(self, names):
        return sg.abilities.Dependence(decision=True, coupling=False, pathwise_state=False)

    def guesses(self, x, seeds, cotangent, dampings):
        guess = self.size * np.cos(np.arange(len(x)) ** 2.0)
        return self.run(x, seeds), np.tile([guess, 0 * guess], (len(seeds), 1, 1))


@pytest.mark.parametrize("size", [1.0, 1e200])
def test_a_wrong_guess_does_not_count(size):
    function, truth = ridge(30, noise=0.05)
    simulation = Misleading(function, sg.Parameter("x", np.ones(30)))
    simulation.size = size
    found = sg.gradient(simulation, runs=500, minimize="y")
    assert misses_of(found, truth) < 0.12 and "adjoints" in found.estimator


def test_a_parameter_that_is_far_too_sensitive_does_not_drown_the_others():
    weights = np.array([1e5, *np.linspace(1, 2, 11)])

    def function(x, seeds):
        return np.tanh(weights * x).sum(axis=1) + 0.01 * chaos(x, seeds)

    simulation = Runs(function, *(sg.Parameter(f"x{i}", 0.0) for i in range(12)))
    found = sg.gradient(simulation, runs=600, minimize="y")
    assert found.grad == approx(weights, rel=0.2)


def test_a_rough_mean_is_a_direction_only():
    phases = np.random.default_rng(0).uniform(0, 6, (9, 1, 12))

    def function(x, seeds):
        waves = 2.0 ** np.arange(9)[:, None, None]
        return (np.sin(waves * x + phases) / waves**0.2).sum(axis=(0, 2)) + 0.3 * chaos(x, seeds)

    found = sg.gradient(problem_of(function, np.ones(12)), runs=6000)
    truth = (
        np.cos(2.0 ** np.arange(9)[:, None, None] + phases)
        * 2 ** (0.8 * np.arange(9))[:, None, None]
    ).sum(axis=(0, 1))
    assert "direction only" in found.estimator or misses_of(found, truth) < 2 * found.error


def test_ten_thousand_parameters_take_linear_memory():
    slopes = 1 + np.sin(np.arange(10_000) / 2000)
    problem = problem_of(lambda x, s: x @ slopes + chaos(x, s), np.ones(10_000))
    tracemalloc.start()
    found, peak = sg.gradient(problem, runs=160), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert misses_of(found, slopes) < 0.05 and peak < 10_000**2 * 8 / 4


@pytest.mark.slow
def test_more_pairs_than_one_fit_holds_still_lessen_the_error():
    function, truth = ridge(250, noise=0.02)
    few, many = (sg.gradient(problem_of(function, np.ones(250)), runs=n) for n in (300, 1700))
    assert misses_of(many, truth) < min(0.3 * misses_of(few, truth), 2 * many.error)


def test_a_chaotic_model_is_measured_by_every_default():
    case = CASES["ponds"]
    problem = case.problem()
    found = sg.gradient(problem, runs=600)
    assert "differences" in found.estimator and misses_of(found, case.truth) < 0.15
    assert misses_of(problem.value_and_grad(problem.start, range(30)), case.truth) < 0.2
    rows = problem.simulation.vjp(problem.start, range(60), {problem.objective: 1.0})[1]
    assert rows.mean(axis=0) == approx(case.truth, abs=0.25 * np.linalg.norm(case.truth))
    assert misses_of(sg.gradient(problem, runs=600, gradient="pathwise"), case.truth) > 10
    checked = sg.check(problem, slopes=[], replications=24)
    assert checked.explodes and checked.trusted


def test_a_short_step_that_is_too_long_for_a_function_is_noticed():
    problem = sg.Problem.from_function(lambda x, rng: np.sin(1e7 * x[0]) + x[1], [0.0, 1.0])
    assert problem.value_and_grad(problem.start, range(2)).grad == approx([1e7, 1], rel=1e-3)


@pytest.mark.parametrize("gradient", [None, "pathwise", "differences", "corrected"])
@pytest.mark.parametrize(("count", "slope"), [(3, 28), (1, 7), (5, 61)])
def test_a_whole_number_gets_the_difference_between_its_neighbours(count, slope, gradient):
    def cube(p, rng):
        return sum(p.count**2 for _ in range(p.count)) + p.rate * rng.uniform(1.9, 2.1)

    declared = {"count": sg.Param(count, bounds=(1, 5), integer=True), "rate": 1.0}
    model = sg.events.EventModel(cube, declared)
    found = sg.gradient(model, runs=600, minimize="value", gradient=gradient)
    assert found.grad == approx([slope, 2], rel=0.03)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_kind_of_model_has_a_gradient_that_a_seed_repeats(kind):
    problem = sg.Problem(kind.make(), minimize=kind.output, start=kind.start)
    first, again = (sg.gradient(problem, runs=240, seed=3) for _ in range(2))
    assert np.array_equal(first.grad, again.grad) and first.runs <= 240
    if kind.is_decay:
        assert first.grad == approx([-50 * 0.9**4], rel=0.01) and first.converged


@pytest.mark.parametrize("runs", [40, 120, 360, 1500])
@pytest.mark.parametrize("jumps", [False, True])
def test_each_call_of_a_function_is_counted(jumps, runs):
    calls = []

    def function(x, rng):
        calls.append(x)
        return x @ x * rng.normal(1, 0.1) + jumps * (rng.normal() < x[0])

    problem = sg.Problem(function, start=[1.0, 2.0])
    calls.clear()
    assert sg.gradient(problem, runs=runs).runs == len(calls) <= runs


def test_a_tolerance_ends_it_early_or_the_budget_does():
    problem = problem_of(ONE["a sharp threshold"][0], 100, 0, 200)
    met, short = (sg.gradient(problem, tolerance=0.01, runs=runs) for runs in (None, 200))
    assert met.converged and met.error <= 0.01 and 360 < met.runs < 10_000
    assert met.grad == approx([ONE["a sharp threshold"][2]], rel=0.03)
    assert not short.converged and short.runs <= 200
    assert "meets the tolerance of 1%" in str(met) and "budget ended" in str(short)


def test_a_mode_that_was_asked_for_is_obeyed_and_named():
    model = Once(lambda rng, a: sg.where(a > rng.normal(), 1.0, 0.0), 0.0)
    found = sg.gradient(model, minimize="y", mode=sg.smooth(0.5))
    assert "smooth(slope=0.5)" in found.estimator and found.grad == approx([0.118], abs=0.005)
    assert sg.gradient(model, minimize="y").grad == approx([norm.pdf(0)], abs=0.15)


def test_many_parameters_that_act_through_draws_get_a_likelihood_ratio():
    def late(means, rng):
        return float(sum(rng.exponential(mean) for mean in means) > 20)

    found = sg.gradient(sg.events.EventModel(late, np.ones(20)), runs=4000, minimize="value")
    slope = math.exp(20 * math.log(20) - 20 - math.lgamma(21))
    assert "likelihood ratio" in found.estimator
    assert np.mean(abs(found.grad - slope) < 1.96 * found.grad_stderr) > 0.8


@pytest.mark.parametrize("width", [1, 12])
def test_ctrl_c_keeps_the_estimate_so_far(width):
    def function(x, seeds):
        if simulation.count > 500:
            raise KeyboardInterrupt
        return x.sum(axis=1) + 0.01 * chaos(x, seeds)

    simulation = Runs(function, sg.Parameter("x", np.ones(width)))
    found = sg.gradient(simulation, runs=10**6, minimize="y")
    assert found.interrupted and found.grad == approx(np.ones(width), abs=0.1)


@pytest.mark.parametrize("width", [2, 40])
def test_a_result_is_printed_drawn_saved_and_loaded(width, tmp_path):
    found = sg.gradient(problem_of(ridge(width)[0], np.ones(width)), runs=100)
    found.save(tmp_path)
    loaded = sg.Gradient.load(tmp_path)
    assert str(loaded) == str(found) and np.array_equal(loaded.grad, found.grad)
    assert str(found).count("±") == min(width, 24)
    assert len(found.plot().axes[0].lines[0].get_xdata()) == width
    assert (tmp_path / "gradient.svg").exists()


def test_the_command_prints_and_stores_a_gradient(tmp_path, capsys):
    arguments = ["gradient", "single-road", "--runs", "200", "--json", "--out", str(tmp_path)]
    assert main(arguments) == 0
    printed, road = json.loads(capsys.readouterr().out), sg.models.single_road(mode=sg.smooth(32))
    assert printed["grad"] == approx(road.value_and_grad(road.start, [0]).grad, rel=0.02)
    assert sg.Gradient.load(tmp_path).model["name"] == "single-road"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 5}, "runs must be"),
        ({"tolerance": 0}, "tolerance must be"),
        ({"x": [2.0]}, "must be within its bounds, 0 to 1"),
        ({"x": [0.0]}, "every run gives NaN"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_gets_one_clear_error(options, message):
    with pytest.raises(sg.InputError, match=message):
        sg.gradient(problem_of(lambda x, s: np.where(x > 0, x, np.nan), 0.5, 0, 1), **options)
