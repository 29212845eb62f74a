"""A smooth run approaches the exact one as its slope grows, also through counts and choices."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import softmax

import simgrad as sg
from simgrad import events

COUNTS = np.arange(200)
# Each is a draw, the parameter's value, and the probabilities of `COUNTS`.
DRAWS = {
    "a rare Poisson": (
        lambda r, x, n: r.poisson(x, n),
        0.1,
        lambda x: stats.poisson.pmf(COUNTS, x),
    ),
    "Poisson": (lambda r, x, n: r.poisson(x, n), 2.5, lambda x: stats.poisson.pmf(COUNTS, x)),
    "binomial": (lambda r, x, n: r.binomial(4, x, n), 0.7, lambda x: stats.binom.pmf(COUNTS, 4, x)),
    "one trial": (
        lambda r, x, n: r.binomial(1, x, n),
        0.2,
        lambda x: stats.binom.pmf(COUNTS, 1, x),
    ),
    "thinning": (
        lambda r, x, n: r.binomial(r.poisson(x, n), 0.4),
        2.0,
        lambda x: stats.poisson.pmf(COUNTS, 0.4 * x),
    ),
    "integers": (
        lambda r, x, n: r.integers(0, 1 + r.bernoulli(x, n)),
        0.5,
        lambda x: np.pad([1 - x / 2, x / 2], (0, len(COUNTS) - 2)),
    ),
    "choice": (
        lambda r, x, n: r.choice([0.0, 1.0, 3.0], [0.5, x, 0.5 - x], n),
        0.2,
        lambda x: np.pad([0.5, x, 0, 0.5 - x], (0, len(COUNTS) - 4)),
    ),
}


class Drawn(sg.Model):
    steps, minimize = 1, "y"
    x = sg.Param(0.5)

    def __init__(self, draw, dtype="float32"):
        self.draw, self.dtype = draw, dtype

    def start(self, rng):
        return sg.State(y=0.0)

    def step(self, s, t, rng):
        return sg.State(y=self.draw(rng, self.x).mean())


def traced(draw, f, slope, agents=20_000):
    return sg.Problem(Drawn(lambda r, x: f(draw(r, x, agents))), mode=sg.smooth(slope))


def event(draw, f, slope):
    model = events.EventModel(
        lambda x, r: sum(f(draw(r, x[0], None)) for _ in range(100)) / 100,
        [0.5],
        mode=sg.smooth(slope),
        gradient="pathwise",
    )
    return sg.Problem(model, minimize="value")


def check(problem, name, f, seeds, bias):
    _, x, law = DRAWS[name]
    outputs, rows = problem.simulation.adjoint_vjp([x], range(seeds), {problem.objective: 1.0})
    slope = (law(x + 1e-6) - law(x - 1e-6)) @ f(COUNTS) / 2e-6
    for found, true in ((outputs[problem.objective], law(x) @ f(COUNTS)), (rows, slope)):
        assert found.mean() == approx(true, abs=4 * stats.sem(found, None) + bias * abs(true))


def saturating(count):
    return np.exp(-2.0 * count)


@pytest.mark.parametrize("name", DRAWS)
def test_a_steep_draw_has_the_exact_value_and_gradient(name):
    check(traced(DRAWS[name][0], saturating, 1000), name, saturating, 12, 0.01)


@pytest.mark.parametrize("name", ["Poisson", "binomial", "thinning"])
def test_a_steep_draw_of_an_event_model_has_the_exact_value_and_gradient(name):
    check(event(DRAWS[name][0], saturating, 200), name, saturating, 30, 0.03)


@pytest.mark.parametrize("name", ["a rare Poisson", "Poisson", "binomial", "one trial", "thinning"])
def test_a_count_keeps_its_mean_at_a_low_slope(name):
    check(traced(DRAWS[name][0], lambda count: count, 2), name, lambda count: count, 8, 0)


def test_a_rare_count_is_as_often_above_zero():
    problem = traced(lambda r, x, n: r.poisson(x, n), lambda count: count > 0, 1000, 100_000)
    found = problem.value_and_grad([0.01], range(8))
    assert found.value == approx(-np.expm1(-0.01), rel=0.05)
    assert found.grad == approx(np.exp(-0.01), rel=0.15)


@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_count_stays_in_range_and_has_the_derivative_of_its_values(seed):
    random = np.random.default_rng(seed)
    mean, p, slope = 10 ** random.uniform(-1, 2), random.random(), random.uniform(1, 40)

    def function(x, rng):
        trials = rng.poisson(x[0])
        successes = rng.binomial(trials, x[1])
        return {"both": [successes, trials - successes]}

    model, x = events.EventModel(function, [mean, p], mode=sg.smooth(slope)), np.array([mean, p])
    values, derivatives = model.jacobian(x, range(50))
    assert values["both"].min() > -1e-12
    for i, step in enumerate(1e-7 * np.eye(2)):
        up, down = (model.run(x + sign * step, range(50))["both"] for sign in (1, -1))
        assert derivatives["both"][..., i] == approx((up - down) / 2e-7, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("x", [0.0, 1.0])
def test_a_certain_count_is_exact(x):
    problem = traced(lambda r, x, n: r.binomial(5, x, n) + r.poisson(0 * x, n), abs, 8, 100)
    found = problem.value_and_grad([x], range(2))
    assert found.value == approx(5 * x, abs=1e-6) and np.isfinite(found.grad).all()


QUALITIES, MARGINS = np.array([0.3, -0.2, 0.5, 0.0, 0.1]), np.array([5.0, 0.0, 9.0, 1.0, 3.0])
USES = {
    "a table": lambda choice: sg.take(MARGINS, choice),
    "rows": lambda choice: sg.take(np.outer(MARGINS, [0.5, 1.5]), choice[:, None]),
    "a group": lambda choice: sg.sum_by(1 / len(choice), choice, 6)[:5] @ MARGINS,
    "equality": lambda choice: (choice[:, None] == np.arange(-1, 6))[:, 1:6] @ MARGINS,
}


@pytest.mark.parametrize("use", USES)
def test_what_a_choice_looks_up_is_mixed_by_the_candidates_shares(use):
    """With Gumbel tastes, the shares are those of the multinomial logit."""
    lever = np.array([1.0, 0, 0, 0, -1])

    def profit(rng, x):
        tastes = -np.log(rng.exponential(size=(4000, 5)))
        return USES[use]((QUALITIES + x * lever + tastes).argmax(1))

    shares = softmax(QUALITIES + 0.5 * lever)
    slope = shares @ (MARGINS * (lever - shares @ lever))
    # At so low a slope, a mix of neighbouring indices would be far off.
    found = sg.Problem(Drawn(profit), mode=sg.smooth(6)).value_and_grad([0.5], range(4))
    assert found.value == approx(shares @ MARGINS, rel=0.03)
    assert found.grad == approx(slope, abs=0.05)
    eager = sg.run(Drawn(profit), mode=sg.smooth(6), eager=True)
    assert eager["y"] == approx(sg.run(Drawn(profit), mode=sg.smooth(6))["y"], rel=1e-4)
