"""Estimators are objects that ask a simulation for abilities, so each serves any kind of model."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import simgrad as sg
from simgrad._gradients.stencil import stencil
from simgrad._protocol.parameters import typical_sizes
from simgrad.estimators import Adjoint, Auto, Corrected, Damped, Differences, Estimator
from support.kinds import KINDS, RATE, Decay, OnlyRuns, Own, decay, decayed

DECAYS = {name: kind for name, kind in KINDS.items() if kind.is_decay}


def gradient_of(model, count=8, **options):
    problem = sg.Problem(model, **({"minimize": "last"} | options))
    return problem.value_and_grad(problem.start, range(count))


class Forward(Estimator):
    def vjp(self, simulation, x, seeds, cotangent):
        here, there = (simulation.run(np.add(x, h), seeds) for h in (0, 0.1))
        change = sum(weight * (there[name] - here[name]) for name, weight in cotangent.items())
        return here, change[:, None] / 0.1


@pytest.mark.parametrize("kind", DECAYS.values(), ids=DECAYS)
def test_an_estimator_of_your_own_serves_every_kind_of_model(kind):
    found = gradient_of(kind.make(), start=kind.start, gradient=Forward())
    assert found.grad == approx([100 * (0.8**5 - 0.9**5)], rel=0.005)
    assert found.estimator == "Forward"


@pytest.mark.parametrize("kind", DECAYS.values(), ids=DECAYS)
def test_a_step_is_a_share_of_the_parameters_size_in_every_kind_of_model(kind):
    found = gradient_of(kind.make(), 1, start=kind.start, gradient=Differences(step=1.0))
    assert found.grad == approx([50 * (0.8**5 - 1)], rel=0.003)


def test_a_named_estimator_can_be_asked_for_by_that_name(monkeypatch):
    monkeypatch.setattr(Estimator, "named", dict(Estimator.named))

    class Named(Forward, names=["forward"]):
        pass

    assert gradient_of(Own(), gradient="forward").estimator == "Named"


@pytest.mark.parametrize(
    ("name", "estimator"),
    {"auto": Auto, "adjoint": Adjoint, "pathwise": Adjoint, "corrected": Corrected}.items(),
)
def test_a_string_names_an_estimator(name, estimator):
    assert sg.trace(Decay(), gradient=name).gradient == estimator()


@pytest.mark.parametrize(
    ("model", "gradient", "reason"),
    [
        (OnlyRuns(), "adjoint", "has no adjoint"),
        (Own(), "likelihood_ratio", "does not know the likelihood"),
        (sg.events.EventModel(decay, RATE), Damped(), "needs damped adjoints"),
    ],
)
def test_an_estimator_says_which_ability_a_model_lacks(model, gradient, reason):
    with pytest.raises(sg.InputError, match=reason):
        sg.Problem(model, minimize="last", gradient=gradient)


class Guessing(OnlyRuns):
    """Forty numbers whose sum acts, with guesses that are three times too large."""

    parameters = (sg.Parameter("rates", np.full(40, 0.1), 0, 0.5),)

    def run(self, x, seeds):
        return {"last": np.broadcast_to(x, (len(seeds), 40)) @ np.arange(40.0)}

    def dependence(self, names):
        return sg.abilities.Dependence(decision=True, coupling=False, pathwise_state=False)

    def guesses(self, x, seeds, cotangent, dampings):
        passes = [*(3 * np.arange(40.0) for _ in dampings), np.zeros(40)]
        return self.run(x, seeds), np.tile(passes, (len(seeds), 1, 1))


@pytest.mark.parametrize("gradient", [None, "damped"])
def test_a_simulation_of_your_own_can_give_guesses(gradient):
    found = gradient_of(Guessing(), gradient=gradient)
    assert found.grad == approx(np.arange(40.0), abs=1e-3)
    assert "adjoint" in found.estimator


def test_what_an_estimator_learns_of_one_model_stays_with_it():
    class Steeper(Guessing):
        def run(self, x, seeds):
            return {"last": 2 * super().run(x, seeds)["last"]}

    shared = Damped()
    first, second = (gradient_of(kind(), gradient=shared).grad for kind in (Guessing, Steeper))
    assert second == approx(2 * first)


def test_a_wrapped_simulation_has_the_abilities_of_its_model_and_no_others():
    road = sg.Problem(sg.models.single_road(), minimize=lambda out: out["progress"] ** 2)
    own = sg.Problem(Own(), minimize=lambda out: out["y"].sum())
    for ability in (sg.ModalSimulation, sg.TimedSimulation, sg.SteppedSimulation):
        assert isinstance(road.simulation, ability) and not isinstance(own.simulation, ability)
    short = road.simulation.with_mode(sg.exact).with_steps(10).run(road.start, [0])
    plain = sg.run(sg.models.single_road(), 10)["progress"]
    assert short["objective"] == approx(plain**2)
    assert road.simulation.steps == 100


def last_squared(out):
    return out["last"] ** 2


def test_a_wrapped_simulation_can_be_sent_to_a_worker():
    problem = sg.Problem(Own(), minimize=last_squared, gradient="differences")
    sent = pickle.loads(pickle.dumps(problem))
    found, expected = (own.value_and_grad([0.2], range(3)) for own in (sent, problem))
    assert (found.value, found.grad) == (expected.value, expected.grad)


def exponential(p, rng):
    return {"wait": rng.exponential(p.mean)}


@pytest.mark.parametrize(
    "objective",
    [
        lambda out: sg.where(out["wait"] > 1, 1.0, 0.0),
        lambda out: 1.0 if out["wait"] > 1 else 0.0,
        lambda out: float(out["wait"] > 1),
    ],
    ids=["where", "if", "float"],
)
def test_an_objective_that_jumps_is_not_given_a_gradient_of_zero(objective):
    """The probability is exp(-1 / mean)."""
    found = gradient_of(sg.events.EventModel(exponential, {"mean": 1.0}), 4000, minimize=objective)
    assert found.grad == approx([np.exp(-1)], abs=3.5 * found.grad_stderr[0])
    assert 0 < found.grad_stderr[0] < 0.04 and "differences" in found.estimator


def test_a_function_of_an_output_that_jumps_is_measured_as_a_whole():
    """The chain rule would give (1 + e³) / 2, where the truth is (e³ - 1) / 3."""
    model = sg.events.EventModel(lambda p, rng: {"hit": float(rng.random() < p.p)}, {"p": 0.5})
    found = gradient_of(model, 8000, minimize=lambda out: np.exp(3 * out["hit"]) / 3)
    assert found.grad == approx([(np.exp(3) - 1) / 3], abs=3.5 * found.grad_stderr[0])
    assert found.grad_stderr[0] < 0.5


def test_an_objective_that_cannot_be_traced_is_measured():
    found = gradient_of(Own(), minimize=lambda out: math.log(out["last"]))
    assert found.grad == approx([-5 / 0.9], rel=0.005)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda out: out["lost"], r'line \d+: there is no output "lost", only y, last'),
        (lambda out: out["y"], "must be one number"),
        (lambda out: None, "must be one number"),
    ],
)
def test_a_mistake_in_an_objective_is_told_when_the_problem_is_built(objective, message):
    with pytest.raises(sg.ModelError, match=message):
        sg.Problem(Own(), minimize=objective)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sg.run(Decay), r"as in Decay\(\)"),
        (lambda: sg.run("sir"), "'sir' is no model"),
        (lambda: sg.optimize(None), "None is no model"),
        (lambda: sg.run(decay), "does not declare its parameters"),
        (lambda: sg.run(Own(), 10), "no length to set"),
        (lambda: sg.run(Own(), mode=sg.smooth()), "has no modes"),
        (lambda: sg.run(Own(), mode="smooth"), "mode must be"),
        (lambda: sg.run(Own(), eager=True), "only that has an eager run"),
        (lambda: sg.optimize(Own()), "minimize= or maximize="),
        (lambda: sg.compare({"a": Own(), "b": Own()}), "as output="),
        (lambda: sg.Problem(Own(), minimize="last", start=[0.2]), "declares its parameters"),
    ],
)
def test_what_a_model_cannot_do_is_refused_with_the_reason(call, message):
    with pytest.raises(sg.InputError, match=message):
        call()


def test_models_of_different_kinds_are_compared_by_a_function_of_their_outputs():
    scenarios = {"traced": Decay(), "event": sg.events.EventModel(decay, {"rate": 0.2})}
    found = sg.compare(scenarios, output=lambda out: out["y"][1] - out["y"][0])
    assert found.differences["event"].mean == approx(-1, abs=0.01)


@pytest.mark.parametrize("days", [range(6), range(1, 7), [0, 2, 5, 9, 20, 21]])
def test_a_model_that_states_its_times_is_matched_by_them(days):
    model = type("Timed", (Own,), {"times": days})()
    data = {"day": days, "y": 10 * 0.8 ** np.arange(6)}
    for until in (None, days[3]):
        fit = sg.calibrate(model, data, {"y": "y"}, until=until, members=20, starts=1)
        assert (
            fit.parameters["rate"].low < fit.parameters["rate"].estimate == approx(0.2, abs=0.002)
        )


@pytest.mark.parametrize("days", [range(9), range(1, 7)])
def test_a_series_that_ends_before_the_data_is_refused(days):
    data = {"day": days, "y": 10 * 0.8 ** np.array(days)}
    with pytest.raises(sg.InputError, match="ends 5 after its start"):
        sg.calibrate(Own(), data, {"y": "y"})


def test_a_function_is_calibrated_from_a_plain_start_whatever_its_other_attributes_mean():
    def function(x, rng):
        return {"y": decayed(x[0])}

    function.fixed, function.flows, function.times = True, np.ones((2, 2)), 3
    data = {"day": range(6), "y": decayed(0.2)}
    fit = sg.calibrate(function, data, {"y": "y"}, start=[0.1], members=0, starts=1)
    assert fit.parameters["x[0]"].estimate == approx(0.2, abs=1e-3)


def test_calibration_does_not_drop_a_problems_constraints():
    limit = sg.LinearConstraint([1.0], high=0.15)
    problem = sg.Problem(Own(), minimize="last", constraints=[limit])
    with pytest.raises(sg.InputError, match="constraints"):
        sg.calibrate(problem, {"day": range(6), "y": decayed(0.2)}, {"y": "y"})


def test_an_objective_that_jumps_lengthens_a_plain_functions_step():
    found = gradient_of(exponential, 4000, start={"mean": 1.0}, minimize=lambda o: o["wait"] > 1)
    assert found.grad == approx([np.exp(-1)], abs=0.1)


def test_a_simulation_may_inherit_the_protocol_give_lists_and_have_a_number_called_start():
    class Plain(OnlyRuns, sg.Simulation):
        start = 0.0

        def run(self, x, seeds):
            return {name: rows.tolist() for name, rows in super().run(x, seeds).items()}

    assert gradient_of(Plain()).grad == approx([-50 * 0.9**4], rel=0.005)
    assert not isinstance(sg.trace(Plain()), sg.SteppedSimulation)


@pytest.mark.parametrize("options", [{}, {"gradient": "adjoint"}])
@pytest.mark.parametrize("mistake", [lambda out, g: (out, g.mean(axis=0)), lambda out, g: g])
def test_a_vjp_of_another_shape_is_refused(mistake, options):
    class Wrong(Own):
        def vjp(self, *given):
            return mistake(*super().vjp(*given))

    with pytest.raises(sg.InputError, match=r"Wrong.vjp must return .* shape \(2, 1\)"):
        gradient_of(Wrong(), 2, **options)


def test_an_error_names_the_users_file_and_not_the_adapters_machinery():
    class Coin(Decay):
        def step(self, s, t, rng):
            return sg.State(y=rng.bernoulli(self.rate))

    with pytest.raises(sg.ModelError, match=r"test_estimators.py, line"):
        gradient_of(Coin(), gradient="adjoint")


def test_clones_of_a_simulation_of_your_own_never_share_a_number():
    numbers = []

    class Walk:
        def __init__(self, seed, height=0.0):
            self.random, self.height = np.random.default_rng(seed), height

        def advance(self, steps):
            self.height += self.random.normal()
            return steps

        def observe(self):
            return {"height": self.height}

        def clone(self, number):
            numbers.append(number)
            return Walk(number, self.height)

    class Walks(Own):
        steps, warmup, with_steps = 4, 0, lambda self, *_: self

        def start(self, x, seed):
            return Walk(seed)

    for seed in (0, 1):
        sg.explore(Walks(), "height > 4", replications=40, stages=4, repeats=3, seed=seed)
    assert len(set(numbers)) == len(numbers) > 100


def test_results_without_a_time_axis_have_a_row_per_replication():
    found = sg.run(Own(), replications=4)
    assert found.frame()["y[2]"].tolist() == found["y"][:, 2].tolist()
    assert [axes.get_xlabel() for axes in found.plot().axes] == ["entry", ""]


numbers = st.floats(-100, 100)


@given(st.lists(st.tuples(numbers, numbers, numbers, numbers), min_size=1, max_size=4))
@settings(max_examples=60, derandomize=True, deadline=None)
def test_a_difference_stays_within_the_bounds_and_keeps_its_direction(rows):
    low, x, high = np.sort(np.array(rows)[:, :3]).T
    moves = np.array(rows)[:, 3]
    up, down = stencil(x, moves, low, high)
    assert np.all((low <= up) & (up <= high) & (low <= down) & (down <= high))
    assert up - down == approx(np.sign(moves) * np.minimum(2 * abs(moves), high - low), abs=1e-12)


def test_entries_of_very_different_sizes_each_get_a_step_of_their_own():
    rates = sg.Parameter("rates", [1000.0, 0.001], 0)
    assert typical_sizes([rates], rates.start) == approx(rates.start)


def test_a_functions_gradient_is_not_lost_in_rounding_near_zero():
    problem = sg.Problem.from_function(lambda x, rng: ((x - 3) ** 2).sum(), [1e-9, 1e-12])
    assert problem.value_and_grad(problem.start, [0]).grad == approx([-6, -6])
