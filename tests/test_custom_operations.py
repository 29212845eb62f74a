"""`sg.operation`: a user's numpy code, with its own vector-Jacobian product."""

import pickle
import signal
import threading
import time

import cloudpickle
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from pytest import approx

import simgrad as sg
from simgrad import events
from support.traced import Step, gradient, result


def solve_vjp(matrix, vector, cotangent):
    by_vector = np.linalg.solve(matrix.T, cotangent)
    return -np.outer(by_vector, np.linalg.solve(matrix, vector)), by_vector


solve = sg.operation(np.linalg.solve, solve_vjp)
cube = sg.operation(lambda x: x**3, lambda x, g: 3 * x**2 * g)


def by_cramers_rule(m, v):
    determinant = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    return (
        np.stack([v[0] * m[1, 1] - m[0, 1] * v[1], m[0, 0] * v[1] - v[0] * m[1, 0]]) / determinant
    )


class Market(sg.Model):
    steps = 30
    matrix = sg.Param([[2.0, 0.3], [-0.4, 1.5]])
    push = sg.Param(0.4)

    def __init__(self, solver, dtype="float64"):
        self.solver, self.dtype = solver, dtype

    def start(self, rng):
        return sg.State(x=np.ones(2))

    def step(self, s, t, rng):
        demand = s.x + rng.normal(self.push, 1, 2) + (s.x > 0.5)
        return sg.State(x=self.solver(self.matrix, demand))


X = [2.0, 0.3, -0.4, 1.5, 0.4]


@pytest.mark.parametrize(
    "options",
    [
        {"gradient": "adjoint"},
        {"gradient": "damped"},
        {"gradient": "corrected"},
        {"gradient": "differences"},
        {"mode": sg.smooth(2)},
        {"mode": sg.straight_through(2)},
    ],
    ids=str,
)
def test_it_has_the_values_and_gradients_of_built_in_operations(options):
    ours, theirs = (
        sg.trace(Market(solver), threads=3, **options).vjp(X, range(6), {"x": 1.0})
        for solver in (solve, by_cramers_rule)
    )
    assert ours[0]["x"] == approx(theirs[0]["x"])
    assert ours[1] == approx(theirs[1], rel=1e-6) and ours[1].all()


def test_it_works_in_float32_in_eager_runs_and_in_clones():
    wanted = sg.run(Market(by_cramers_rule))["x"]
    assert sg.run(Market(solve), eager=True)["x"] == approx(wanted)
    assert sg.run(Market(solve, "float32"))["x"] == approx(wanted, abs=1e-5)

    def cloned(solver):
        run = sg.trace(Market(solver)).start(X, 0)
        run.advance(10)
        (twin := run.clone(1)).advance(20)
        return twin.observe()["x"]

    assert cloned(solve) == approx(cloned(by_cramers_rule))


def test_it_is_replayed_from_checkpoints():
    """The states of all steps take 96 MB, which is more than a sweep keeps."""
    sine = sg.operation(np.sin, lambda x, g: np.cos(x) * g)

    class Large(sg.Model):
        steps, rate = 40, sg.Param(0.9)

        def __init__(self, function):
            self.function = lambda x: function(x)

        def start(self, rng):
            return sg.State(x=rng.uniform(size=300_000))

        def step(self, s, t, rng):
            return sg.State(x=self.rate * s.x + self.function(s.x.mean()))

    ours, theirs = (sg.trace(Large(f)).vjp([0.9], [0], {"x": 1.0})[1] for f in (sine, np.sin))
    assert ours == approx(theirs)


@pytest.mark.parametrize("mode", [sg.exact, sg.smooth(2), sg.straight_through(2)], ids=str)
def test_an_event_model_has_its_jacobian(mode):
    def model(solver):
        def function(x, rng):
            return solver(x[:4].reshape(2, 2), [rng.normal(x[4]), x[0] > 1.9]) * cube(x[1])

        return events.EventModel(function, X, mode=mode).jacobian(X, range(3))

    for ours, theirs in zip(model(solve), model(by_cramers_rule), strict=True):
        assert ours["value"] == approx(theirs["value"])


def test_it_works_in_an_objective_and_on_plain_numbers():
    log_gamma = sg.operation(scipy.special.gammaln, lambda x, g: scipy.special.digamma(x) * g)
    models = Step(lambda t, rng, p: 2 * p), events.EventModel(lambda p, rng: {"y": [0, 2 * p]}, 1.0)
    for model in models:
        problem = sg.Problem(model, minimize=lambda out: log_gamma(out["y"][-1]))
        found = problem.value_and_grad([2.0], [0])
        assert (found.value, *found.grad) == approx((np.log(6), 2 * (11 / 6 - np.euler_gamma)))
    assert cube(2) == 8 and isinstance(cube(2), float)
    assert solve(np.eye(2), [1, 2]).tolist() == [1, 2]


def test_its_shape_is_found_from_the_models_own_values():
    """A random matrix has no Cholesky factor. `sg.exp` inside must not be traced."""
    factor = sg.operation(lambda m: sg.exp(scipy.linalg.cholesky(m)[0]), lambda m, g: None)
    found = result(lambda t, rng, p: factor(p * np.eye(9) + t), (9,), p=4.0)
    assert found == approx(np.exp([2] + [0] * 8))


def test_a_step_may_make_it_anew_and_a_class_may_hold_it():
    class Holder(Step):
        held = cube

        def step(self, s, t, rng):
            made = sg.operation(lambda x: x * self.steps, lambda x, g: g * self.steps)
            return sg.State(y=made(self.held(self.p)))

    assert gradient(Holder(None, p=2.0)) == approx([12])


def test_a_problem_keeps_its_data_and_can_be_pickled():
    data = np.array([3.0])
    scaled = sg.operation(lambda x: data[0] * x, lambda x, g: data[0] * g)
    problem = sg.Problem(Step(lambda t, rng, p: scaled(p)), minimize="y")
    data[0] = 5.0
    for own in (problem, pickle.loads(cloudpickle.dumps(problem))):
        found = own.value_and_grad([2.0], [0])
        assert (found.value, *found.grad) == approx((6, 3))


def in_a_traced_model(function):
    model = Step(lambda t, rng, p: function(p, p[0]), (2,), p=[1.0, 2.0])
    return gradient(model, threads=2)


def in_an_event_model(function):
    model = events.EventModel(lambda p, rng: function(p, p[0]), [1.0, 2.0])
    return model.jacobian([1.0, 2.0], [0])[1]["value"].sum(axis=(0, 1))


WRONG_VJPS = {
    "cannot take 2 input": lambda x, g: g,
    "gives 1 cotangent": lambda x, y, g: y * g,
    "gives 3 cotangent": lambda x, y, g: (g, g, g),
    "shape (2,) for input 2 of shape ()": lambda x, y, g: (y * g, x * g),
    "must give real numbers": lambda x, y, g: ("g", 1.0),
    "wrong for input 1": lambda x, y, g: (1.1 * y * g, x @ g),
    "wrong for input 2": lambda x, y, g: (y * g, None),
    "gives the derivative nan": lambda x, y, g: (np.nan * g, x @ g),
    "ZeroDivisionError": lambda x, y, g: 1 // 0,
}


@pytest.mark.parametrize("kind", [in_a_traced_model, in_an_event_model])
@pytest.mark.parametrize("message", WRONG_VJPS)
def test_a_wrong_vjp_is_named(kind, message):
    vjp = WRONG_VJPS[message]
    with pytest.raises(sg.ModelError) as raised:
        kind(sg.operation(lambda x, y: x * y, vjp))
    first = str(raised.value).splitlines()[0]
    assert first.startswith(f"{__file__}, line {vjp.__code__.co_firstlineno}: ")
    assert message in first


@pytest.mark.parametrize("kind", [in_a_traced_model, in_an_event_model])
def test_an_input_may_be_a_nested_list(kind):
    row = sg.operation(lambda m: m[1], lambda m, g: np.outer([0, 1], g))
    assert kind(lambda x, y: row([[y, 0], [3 * y, x[1]]])).tolist() == [3, 1]


@pytest.mark.parametrize("kind", [in_a_traced_model, in_an_event_model])
def test_a_kink_and_a_surrogate_gradient_pass(kind):
    relu = sg.operation(lambda x, y: np.maximum(x - 1, 0), lambda x, y, g: (g * (x > 1), None))
    assert kind(relu).tolist() == [0, 1]
    surrogate = sg.operation(lambda x, y: np.floor(x + 0.5), lambda x, y, g: (g, None), check=False)
    assert kind(surrogate).tolist() == [1, 1]


def failing(x):
    if x > 2:
        raise KeyError("late")
    return x


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (failing, f"line {failing.__code__.co_firstlineno + 2}: KeyError"),
        (lambda x: np.ones(1 + int(x > 2)), "gave the shape"),
        (lambda x: np.random.default_rng().random(), "another result each time"),
        (lambda x: None, "must give real numbers"),
        (lambda x, y: x, "cannot take 1 input"),
        (lambda x: np.log(2 - x), "gives NaN in step 3"),
    ],
    ids=range(6),
)
def test_a_fault_in_the_value_is_named_from_any_thread(value, message):
    function = sg.operation(value, lambda x, g: g)
    with pytest.raises(sg.ModelError) as raised:
        sg.run(Step(lambda t, rng, p: function(t).sum()), 5, replications=8, threads=4)
    first = str(raised.value).splitlines()[0]
    assert first.startswith(__file__) and message in first


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_stops_it(threads):
    slow = sg.operation(lambda x: time.sleep(0.002) or x, lambda x, g: g)
    simulation = sg.trace(Step(lambda t, rng, p: slow(t)), 10_000, threads=threads)
    started = time.perf_counter()
    threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        simulation.run([1.0], range(3))
    assert time.perf_counter() - started < 5
