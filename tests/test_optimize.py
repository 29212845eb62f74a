"""`sg.optimize`, on problems whose optimum is known."""

import signal
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import optimize

import simgrad as sg
from simgrad._optim.feasible import FeasibleSet
from simgrad._optim.methods import METHODS
from support import toys

each_method = pytest.mark.parametrize("method", METHODS)
CENTRE = np.array([1.0, -2.0, 0.5])


def budget_of(method):
    is_descent = METHODS[method].uses_gradients and not METHODS[method].fixes_seeds
    return 3000 if is_descent else 6000


def search(problem, method="adam", runs=None, replications=2, **more):
    runs = runs or budget_of(method)
    replications = 30 if METHODS[method].fixes_seeds else replications
    return sg.optimize(problem, method, runs=runs, replications=replications, **more)


@each_method
def test_it_finds_the_bottom_of_a_noisy_bowl(method):
    found = search(toys.problem(toys.bowl(CENTRE), np.zeros(3)), method)
    assert found.x == approx(CENTRE, abs=0.15)
    assert found.value == approx(np.sum((found.x - CENTRE) ** 2) + 0.03, abs=4 * found.stderr)
    assert found.gain == approx(5.25, abs=0.2)
    assert found.runs <= 6000
    assert (found.estimator == "by hand") == METHODS[method].uses_gradients


@each_method
def test_it_runs_no_point_outside_the_bounds(method):
    problem = toys.problem(toys.bowl(CENTRE), np.zeros(3), low=-1.0, high=[0.5, 1, 1])
    assert search(problem, method).x == approx([0.5, -1, 0.5], abs=0.2)
    tried = np.array([x for x, *_ in problem.simulation.seen])
    assert np.all((tried >= problem.low) & (tried <= problem.high))


@each_method
@pytest.mark.parametrize("low", [-np.inf, 1.0], ids=["at most", "equal"])
def test_it_meets_a_linear_constraint_at_the_lagrange_point(method, low):
    weights = np.array([1.0, 4.0, 16.0])
    budget = sg.LinearConstraint([1, 1, 1], low, 1.0)
    problem = toys.problem(
        toys.bowl(np.ones(3), weights, 0.02), np.zeros(3), constraints=[budget], low=-2, high=2
    )
    runs = 12_000 if METHODS[method].fixes_seeds else budget_of(method) // 2
    found = search(problem, method, runs=runs)
    assert found.x.sum() <= 1 + 1e-8
    assert found.x.sum() >= low - 1e-8
    assert found.x == approx(1 - 2 / weights / np.sum(1 / weights), abs=0.2)


@pytest.mark.parametrize("method", ["slsqp", "mma", "lbfgs"])
def test_a_solver_keeps_a_constraint_on_an_output(method):
    limit = sg.OutputConstraint("sum", high=-3.5)
    problem = toys.problem(toys.bowl(CENTRE), np.zeros(3), constraints=[limit])
    assert search(problem, method, runs=30_000).x == approx(CENTRE - 1, abs=0.06)
    with pytest.raises(sg.InputError, match="Use slsqp"):
        search(problem, "adam")


@given(st.integers(0, 2**32))
def test_the_nearest_allowed_point_is_that_of_a_quadratic_programme(seed):
    random = np.random.default_rng(seed)
    rows, inside = random.normal(size=(3, 4)), random.uniform(-1, 1, 4)
    constraints = [
        sg.LinearConstraint(row, row @ inside - random.choice([0, 1, np.inf]), row @ inside)
        for row in rows
    ]
    region = FeasibleSet(toys.problem(None, np.zeros(4), constraints=constraints, low=-1, high=1))
    wanted = random.normal(size=4)
    found = region.nearest(wanted)
    assert region.holds(found, 1e-7)
    best = optimize.minimize(
        lambda x: np.sum((x - wanted) ** 2),
        inside,
        method="SLSQP",
        bounds=[(-1, 1)] * 4,
        tol=1e-12,
        constraints=[optimize.LinearConstraint(c.weights, c.low, c.high) for c in constraints],
    )
    assert np.sum((found - wanted) ** 2) <= best.fun * 1.01 + 1e-6


@each_method
def test_it_maximises_and_takes_one_parameter(method):
    hill = toys.Toy(lambda x, *_: {"height": (-((x[0] - 3) ** 2), -2 * (x - 3))}, [0.0], 0, 5)
    found = search(sg.Problem(hill, maximize="height"), method, runs=2000)
    assert found.x == approx([3], abs=0.05)
    assert found.gain == approx(9, abs=0.01)


@each_method
def test_runs_that_give_nan_are_reported_and_do_no_harm(method):
    def cliff(x, rng, toy):
        outputs = toys.bowl(CENTRE)(x, rng, toy)
        return (
            {"loss": (np.nan, np.full(3, np.nan))}
            if x[0] > 1.05 or rng.random() < 0.05
            else {"loss": outputs["loss"]}
        )

    runs = 10_000 if METHODS[method].fixes_seeds else 5000
    found = search(toys.problem(cliff, np.zeros(3)), method, runs=runs, replications=4)
    assert found.x == approx(CENTRE, abs=0.3)
    assert found.failed_runs > 0
    assert any("NaN" in warning for warning in found.warnings)
    assert found.value < 0.2


def test_the_score_is_the_exact_model_on_seeds_that_the_search_did_not_see():
    def steps(x, rng, toy):
        weight, slope = toy.greater(x - rng.normal())
        return {"loss": (weight[0] + 100 * (toy.mode != sg.exact), slope)}

    problem = toys.problem(steps, [0.0], kind=toys.ModalToy, low=-1, high=1)
    found = search(problem, runs=500, score_replications=400)
    (*searched,) = problem.simulation.seen[:-800]
    assert not {seed for _, seed, _ in searched} & {
        seed for _, seed, _ in problem.simulation.seen[-800:]
    }
    assert found.value == approx(0.159, abs=4 * found.stderr)
    assert found.stderr == approx(np.sqrt(0.159 * 0.841 / 400), rel=0.25)


@pytest.mark.parametrize(
    ("mode", "first", "last"),
    [(None, 4, 32), (sg.smooth(5), 5, 5), ((sg.smooth(1), sg.smooth(100)), 1, 100)],
)
def test_the_slope_starts_low_and_grows(mode, first, last):
    slopes = []

    def noting(x, rng, toy):
        slopes.extend([toy.mode.slope] * (toy.mode != sg.exact))
        return toys.bowl(1.0)(x, rng, toy)

    search(toys.problem(noting, [0.0], kind=toys.ModalToy), runs=1000, mode=mode)
    assert (slopes[0], slopes[-1]) == approx((first, last), rel=0.06)
    assert slopes == sorted(slopes)


def test_the_schedule_finds_a_well_that_a_steep_slope_cannot_feel():
    def well(x, _, toy):
        (left, by_left), (right, by_right) = toy.greater(x - 2.5), toy.greater(x - 3.0)
        return {"loss": (right[0] - left[0], by_right - by_left)}

    problem = toys.problem(well, [0.0], kind=toys.ModalToy, low=0, high=5)
    assert search(problem, runs=1000).value == -1
    assert search(problem, runs=1000, mode=sg.smooth(32)).value == 0


def test_methods_without_gradients_run_the_exact_model_only():
    def exact_only(x, rng, toy):
        assert toy.mode == sg.exact
        return toys.bowl(1.0)(x, rng, toy)

    for method in ("de", "cne", "sa", "spsa", "cma"):
        assert (
            search(toys.problem(exact_only, [0.0], kind=toys.ModalToy), method, runs=400).gain > 0
        )


def test_adam_and_cne_take_turns_and_leave_a_valley_that_holds_adam():
    def valleys(x, *_):
        return {
            "loss": (0.1 * (x[0] - 3) ** 2 - np.cos(6 * x[0]), 0.2 * (x - 3) + 6 * np.sin(6 * x))
        }

    problem = toys.problem(valleys, [0.0], low=-5, high=5)
    assert search(problem, "adam", step_size=0.005).x == approx([0], abs=0.1)
    problem.simulation.seen.clear()
    assert search(problem, "adam+cne", step_size=0.005).x == approx([np.pi], abs=0.1)
    assert sum(a[2] != b[2] for a, b in pairwise(problem.simulation.seen)) > 4


def test_the_objective_ignores_a_warm_up():
    def chase(x, _, toy):
        off = x[0] - np.arange(toy.warmup, toy.steps)
        return {"loss": (np.mean(off**2), [2 * off.mean()])}

    problem = toys.problem(chase, [0.0], kind=toys.TimedToy, low=0, high=40)
    assert search(problem, "lbfgs").x == approx([19.5], abs=1e-3)
    assert search(problem, "lbfgs", warmup=30).x == approx([34.5], abs=1e-3)


def test_a_search_that_only_gets_worse_returns_its_start():
    problem = toys.problem(lambda x, *_: {"loss": (x[0] ** 2, -np.ones(1))}, [0.0], scale=1)
    found = search(problem, runs=500)
    assert (found.x, found.gain) == ([0], 0)
    assert "nothing better" in found.warnings[0]


@each_method
def test_a_callback_sees_each_iteration_and_can_stop_the_search(method):
    told, shares = [], []
    found = search(
        toys.problem(toys.bowl(CENTRE), np.zeros(3)),
        method,
        callback=lambda step: told.append(step) or step.number == 3,
        progress=lambda _, share: shares.append(share),
    )
    assert [step.number for step in told] == [1, 2, 3]
    assert (found.iterations, found.runs) == (3, told[-1].runs)
    assert shares == sorted(shares)
    assert len(set(shares)) >= 3


@each_method
def test_ctrl_c_keeps_the_best_point_so_far(method):
    def press(step):
        if step.value < 2:
            signal.raise_signal(signal.SIGINT)

    found = search(toys.problem(toys.bowl(CENTRE), np.zeros(3)), method, callback=press)
    assert found.interrupted
    assert found.gain > 1


def test_a_timed_search_uses_its_seconds_and_a_tiny_budget_is_named():
    problem = toys.problem(toys.bowl(CENTRE), np.zeros(3))
    assert sg.optimize(problem, seconds=0.3).seconds >= 0.3
    assert "first iteration" in sg.optimize(problem, "CMA-ES", runs=3).warnings[0]


def test_nadams_steps_follow_its_formula():
    nadam = sg.Adam(1.0, nesterov=True)
    nadam.step(4.0)
    mean = -nadam.step(2.0) * nadam.divisor
    assert mean == approx(0.9 * (0.09 * 4 + 0.1 * 2) / (1 - 0.9**3) + 0.1 * 2 / (1 - 0.9**2))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "newton"}, "only adam"),
        ({"seconds": 1, "runs": 5}, "not both"),
        ({"runs": 0}, "runs must be"),
        ({"seconds": float("nan")}, "seconds must be"),
        ({"step_size": -1}, "step_size"),
        ({"replications": 0}, "replications"),
        ({"population": 10**12}, "population"),
        ({"seed": -1}, "seed"),
        ({"warmup": 5}, "warm-up"),
        ({"mode": sg.smooth(3)}, "no modes"),
        ({"start": [1.0]}, r"shape \(3,\)"),
        ({"start": {"y": 1}}, 'no parameter "y"'),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(sg.InputError, match=message):
        sg.optimize(toys.problem(toys.bowl(CENTRE), np.zeros(3)), **settings)


def test_constraints_that_nothing_keeps_and_a_start_that_always_fails_are_refused():
    impossible = [sg.LinearConstraint([1, 1], low=3)]
    with pytest.raises(sg.InputError, match="no point keeps"):
        search(toys.problem(toys.bowl(0), np.zeros(2), constraints=impossible, low=0, high=1))
    with pytest.raises(sg.InputError, match="every run gives NaN"):
        search(sg.Problem.from_function(lambda *_: np.nan, [0.0]))
