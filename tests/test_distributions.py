"""Traced and event models have the same draws, under numpy's names."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import simgrad as sg
from simgrad import events
from simgrad._backends.common.distributions import DISTRIBUTIONS
from support.traced import Step, gradient, result

N = 2000
P = 0.6
# Each is a draw of the parameter p, with scipy's distribution for any p.
DRAWS = {
    "random": (lambda rng, p, n: p * rng.random(n), lambda p: stats.uniform(0, p)),
    "uniform": (lambda rng, p, n: rng.uniform(p, 2, n), lambda p: stats.uniform(p, 2 - p)),
    "triangular": (
        lambda rng, p, n: rng.triangular(0, p, 2, n),
        lambda p: stats.triang(p / 2, 0, 2),
    ),
    "normal": (lambda rng, p, n: rng.normal(p, scale=p, size=n), lambda p: stats.norm(p, p)),
    "lognormal": (lambda rng, p, n: rng.lognormal(0, p, n), stats.lognorm),
    "exponential": (lambda rng, p, n: rng.exponential(p, n), lambda p: stats.expon(0, p)),
    "weibull": (
        lambda rng, p, n: rng.weibull(a=2, scale=p, size=n),
        lambda p: stats.weibull_min(2, 0, p),
    ),
    "gamma": (lambda rng, p, n: rng.gamma(p, 2, n), lambda p: stats.gamma(p, 0, 2)),
    "beta": (lambda rng, p, n: rng.beta(p, 3 - p, n), lambda p: stats.beta(p, 3 - p)),
    "geometric": (lambda rng, p, n: rng.geometric(p, n), stats.geom),
    "negative_binomial": (
        lambda rng, p, n: rng.negative_binomial(2 / p, p, n),
        lambda p: stats.nbinom(2 / p, p),
    ),
    "multinomial": (
        lambda rng, p, n: rng.multinomial(9, [0.9 - p, 0.1, p], n)[:, 2],
        lambda p: stats.binom(9, p),
    ),
    "integers": (lambda rng, p, n: rng.integers(2, 7, n), lambda p: stats.randint(2, 7)),
    "bernoulli": (lambda rng, p, n: rng.bernoulli(p, n), stats.bernoulli),
    "poisson": (lambda rng, p, n: rng.poisson(lam=5 * p, size=n), lambda p: stats.poisson(5 * p)),
    "binomial": (lambda rng, p, n: rng.binomial(9, p, n), lambda p: stats.binom(9, p)),
    "categorical": (lambda rng, p, n: rng.categorical([1 - p, p], n)[:, 1], stats.bernoulli),
    "choice": (
        lambda rng, p, n: rng.choice([3, 4], p=[1 - p, p], size=n),
        lambda p: stats.bernoulli(p, 3),
    ),
    "equal choice": (lambda rng, p, n: rng.choice(4, size=n), lambda p: stats.randint(0, 4)),
}


def in_a_traced_model(draw, mode):
    model = Step(lambda t, rng, p: draw(rng, p, N), (N,), p=P)
    values = sg.run(model, mode=mode)["y"][0, 1]
    return values, None if mode == sg.exact else gradient(model, mode=mode)[0] / N


def in_an_event_model(draw, mode):
    model = events.EventModel(lambda p, rng: draw(rng, p, N), P, mode=mode)
    values, jacobians = model.jacobian([P], [0])
    return values["value"][0], jacobians["value"].mean()


KINDS = pytest.mark.parametrize("kind", [in_a_traced_model, in_an_event_model])


def test_each_distribution_is_tested():
    assert {name.partition(":")[0] for name in DISTRIBUTIONS} <= DRAWS.keys()


@KINDS
@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_has_its_distribution(kind, name):
    draw, law = DRAWS[name]
    values = kind(draw, sg.exact)[0]
    points = law(P).ppf(np.linspace(0.05, 0.95, 19))
    assert (values[:, None] <= points).mean(axis=0) == approx(law(P).cdf(points), abs=0.04)


@KINDS
@pytest.mark.parametrize("mode", [sg.smooth(4), sg.straight_through(4)], ids=str)
@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_keeps_its_mean_and_the_derivative_of_that(kind, name, mode):
    draw, law = DRAWS[name]
    values, derivative = kind(draw, mode)
    assert values.mean() == approx(law(P).mean(), abs=4 * law(P).std() / N**0.5)
    assert derivative == approx((law(P + 1e-5).mean() - law(P - 1e-5).mean()) / 2e-5, rel=0.2)


@pytest.mark.parametrize("mode", [sg.smooth(4), sg.straight_through(4)], ids=str)
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, p, n: rng.bernoulli(p, n, gumbel=0.5),
        lambda rng, p, n: rng.categorical([1 - p, p, 0.5], n, gumbel=0.5)[:, 1],
        lambda rng, p, n: rng.integers(0, 5 * p + 1, n),
    ],
)
def test_the_other_rules_agree_in_the_mean(draw, mode):
    (ours, first), (theirs, second) = in_a_traced_model(draw, mode), in_an_event_model(draw, mode)
    assert (ours.mean(), first) == approx((theirs.mean(), second), rel=0.12)


def test_the_default_gradient_of_an_event_model_sees_a_discrete_draw():
    for name in ("bernoulli", "poisson", "choice"):
        draw, law = DRAWS[name]
        model = events.EventModel(lambda p, rng, draw=draw: p + draw(rng, p, 5).mean(), P)
        found = sg.Problem(model, minimize="value").value_and_grad([P], range(150))
        wanted = 1 + (law(P + 0.01).mean() - law(P).mean()) / 0.01
        assert found.grad == approx([wanted], rel=0.3)


def test_an_array_of_draws_is_those_that_a_loop_makes():
    rng, again = events.Random(3), events.Random(3)
    assert rng.normal([0, 10], 2).tolist() == [again.normal(0, 2), again.normal(10, 2)]
    assert rng.integers(9, size=(1, 2)).tolist() == [[again.integers(9), again.integers(9)]]
    assert rng.gamma(np.float32(2), name="a") == again.stream("a").gamma(2)
    assert type(rng.poisson(3)) is type(rng.integers(np.int64(4))) is int
    assert rng.choice("ab", [0, 1], 2).tolist() == ["b", "b"]


def test_a_traced_stream_is_not_shifted_by_other_draws():
    def draws(others):
        def function(t, rng, p):
            for _ in range(others):
                rng.normal(size=2)
            return np.stack([rng.stream("a").normal(size=()) for _ in range(2)])

        return result(function, (2,)).tolist()

    assert draws(0) == draws(1) and len(set(draws(0))) == 2


def test_a_seed_keeps_its_numbers():
    rng = events.Random(1)
    drawn = [rng.exponential(2), rng.normal(), rng.triangular(0, 1, 3), rng.integers(100)]
    assert drawn == approx(
        [2.180019846304491, 0.19352399052760394, 2.4873942514721463, 62], rel=1e-12
    )

    def function(t, rng, p):
        return np.stack([rng.exponential(2, ()), rng.normal(size=()), rng.integers(100, size=())])

    assert result(function, (3,)) == approx(
        [1.2549763109997891, -1.5888765580705135, 73.0], rel=1e-12
    )
