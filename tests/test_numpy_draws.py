"""Orders, choices and the draws of several numbers are numpy's, in traced and event models."""

import itertools
import math
import warnings

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import simgrad as sg
from simgrad import events
from support.traced import Step, gradient, outside_the_source, result

SOFT = pytest.mark.parametrize("mode", [sg.smooth(4), sg.straight_through(4)], ids=str)


class Drawn(sg.Model):
    """It records one draw at each step."""

    def __init__(self, draw, p, dtype="float64"):
        self.draw, self.p, self.dtype = draw, sg.Param(p), dtype

    def start(self, rng):
        return sg.State(y=self.draw(rng, self.p))

    def step(self, s, t, rng):
        return sg.State(y=self.draw(rng, self.p))

    def observe(self, s):
        return {"y": s.y}


def traced(draw, count=1, p=0.5, mode=sg.exact, dtype="float64", eager=False):
    steps = max(count - 1, 1)
    return sg.run(Drawn(draw, p, dtype), steps, mode=mode, eager=eager)["y"][0, :count]


def traced_value(draw, p, mode):
    return sg.trace(Drawn(draw, p), 1, mode=mode).run([p], [0])["y"][0, 1]


def event_value(draw, p, mode):
    return event(draw, 1, p, mode)[0]


def event(draw, count=1, p=0.5, mode=sg.exact):
    model = events.EventModel(lambda p, rng: draw(rng, p), p, mode=mode)
    return model.run(np.ravel(p), range(count))["value"]


def traced_slope(draw, p, mode):
    return sg.trace(Drawn(draw, p), 1, mode=mode).vjp(np.ravel(p), [0], {"y": [0, 1]})[1][0]


def event_slope(draw, p, mode):
    model = events.EventModel(lambda p, rng: draw(rng, p), p, mode=mode)
    return model.jacobian(np.ravel(p), [0])[1]["value"][0]


KINDS = pytest.mark.parametrize("kind", [traced, event])
SLOPES = pytest.mark.parametrize("slope", [traced_slope, event_slope])


def has_law(rows, probabilities):
    """`probabilities` has every possible row."""
    counts = [(rows == own).all(axis=1).sum() for own in probabilities]
    expected = len(rows) * np.array(list(probabilities.values()))
    return sum(counts) == len(rows) and stats.chisquare(counts, expected).pvalue > 1e-3


@KINDS
def test_all_orders_are_equally_likely(kind):
    orders = dict.fromkeys(itertools.permutations(range(4)), 1 / 24)
    assert has_law(kind(lambda rng, p: rng.permutation(4), 1200), orders)


TABLE = np.arange(12.0).reshape(4, 3)
WEIGHTS = [0.1, 0.2, 0.3, 0.4]
NUMPYS_CALLS = [
    lambda rng: rng.permutation(1),
    lambda rng: rng.permutation([5, 7, 9]),
    lambda rng: rng.permutation(TABLE),
    lambda rng: rng.permutation(TABLE, axis=1),
    lambda rng: rng.choice(4),
    lambda rng: rng.choice(4, p=WEIGHTS),
    lambda rng: rng.choice(np.array(4), 5),
    lambda rng: rng.choice(range(3, 11, 2), (2, 3)),
    lambda rng: rng.choice([5, 7, 9], 3, False),
    lambda rng: rng.choice([5, 7], (1, 2), False),
    lambda rng: rng.choice([5, 7], (3, 4), p=[0.5, 0.5]),
    lambda rng: rng.choice(4, None, False),
    lambda rng: rng.choice(4, 6, True, WEIGHTS),
    lambda rng: rng.choice(4, size=(2, 2), replace=False, p=WEIGHTS, shuffle=False),
    lambda rng: rng.choice(TABLE, 5),
    lambda rng: rng.choice(TABLE, 2, replace=False),
    lambda rng: rng.choice(TABLE.reshape(4, 1, 3), 2, p=WEIGHTS),
    lambda rng: rng.choice(TABLE, (2, 5), axis=1),
    lambda rng: rng.multinomial(3, [1.0]),
    lambda rng: rng.multinomial(0, WEIGHTS),
    lambda rng: rng.multinomial(1, WEIGHTS, (2, 3)),
    lambda rng: rng.multinomial([[1], [0]], [WEIGHTS] * 3),
    lambda rng: rng.multinomial([2, 3], [[0, 1, 0], [0, 0, 0]], (4, 2)),
    lambda rng: rng.geometric([1.0, 1.0], (3, 2)),
    lambda rng: rng.negative_binomial([2.5, 1], 1.0),
]


@KINDS
@pytest.mark.parametrize("call", NUMPYS_CALLS)
def test_numpys_call_gives_numpys_shape_and_values(kind, call):
    random = np.random.default_rng(0)
    theirs = np.array([call(random) for _ in range(60)])
    with warnings.catch_warnings(action="error"):
        ours = kind(lambda rng, p: call(rng), 60)
    assert ours.shape == theirs.shape and set(ours.flat) == set(theirs.flat)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, p: rng.permutation(p * TABLE),
        lambda rng, p: rng.choice(40, 2000, p=p + np.arange(40) % 3),
        lambda rng, p: rng.choice(40, 9, False, p + np.arange(40)),
        lambda rng, p: rng.multinomial(20, [0.1, p, 0.1, 0.2, 0.1], 5),
        lambda rng, p: rng.beta(p, 2, 9) + rng.geometric(p, 9) + rng.negative_binomial(2, p, 9),
    ],
)
def test_an_eager_run_has_the_engines_numbers(draw, dtype):
    assert traced(draw, 2, dtype=dtype, eager=True) == approx(traced(draw, 2, dtype=dtype), 1e-4)


@SLOPES
def test_values_keep_their_derivatives_in_another_order(slope):
    def draw(rng, p):
        return (rng.permutation(p * TABLE) ** 2).sum() + rng.choice(p * TABLE, 4, False).sum()

    assert slope(draw, 0.5, sg.exact) == approx([(TABLE**2).sum() + TABLE.sum()])


@KINDS
@pytest.mark.parametrize("weights", [None, [1, 0, 2, 5]])
def test_a_choice_without_replacement_draws_one_after_another(kind, weights):
    w = np.array(weights or [1] * 4) / sum(weights or [4])
    pairs = itertools.permutations(np.flatnonzero(w), 2)
    law = {(i, j): w[i] * w[j] / (1 - w[i]) for i, j in pairs}
    assert has_law(kind(lambda rng, p: rng.choice(4, 2, False, weights), 1000), law)


def test_a_few_of_very_many_cost_little_in_an_event_model():
    assert len(set(events.Random(0).choice(10**9, 5, replace=False))) == 5
    assert sorted(events.Random(0).permutation(["b", "a"])) == ["a", "b"]


def test_a_traced_choice_with_no_size_is_one_for_each_agent():
    def function(t, rng, p):
        return np.zeros(500) + rng.choice([0, 1], p=[1, 3]) + 2 * rng.choice(500, replace=False)

    drawn = result(function, (500,))
    assert sorted(drawn // 2) == list(range(500)) and (drawn % 2).mean() == approx(0.75, abs=0.07)


def test_a_large_choice_has_the_numbers_of_a_small_one_and_no_table():
    weights = np.arange(100) % 7

    def draw(rng, p):
        options = 3 * np.arange(100)
        table = rng.categorical(weights, 900, name="a") @ options
        return rng.choice(options, 900, p=weights, name="a") - table

    assert not traced(draw).any()
    many = np.arange(10**5) % 2
    assert (traced(lambda rng, p: rng.choice(10**5, 10**4, p=p * many)) % 2).all()


@SOFT
@SLOPES
def test_a_large_choice_keeps_the_derivative_of_its_mean(slope, mode):
    options = np.arange(60.0)
    has_weight = options % 3 == 1

    def draw(rng, p):
        return rng.choice(options, 1500, p=has_weight * (30 + p * options)).mean()

    def mean(p):
        return np.average(options, weights=has_weight * (30 + p * options))

    assert slope(draw, 0.5, mode) == approx([(mean(0.501) - mean(0.499)) / 0.002], rel=0.1)
    kind = traced if slope is traced_slope else event
    assert kind(draw, mode=mode)[0] == approx(mean(0.5), abs=1.5)


@KINDS
def test_the_released_order_of_choice_still_holds(kind):
    assert (kind(lambda rng, p: rng.choice([3, 4], [0, 1], 5)) == [[4] * 5]).all()
    assert (kind(lambda rng, p: rng.choice([3, 4], (0, 1), size=5)) == [[4] * 5]).all()
    assert kind(lambda rng, p: rng.choice([3, 4], None, 5)).shape == (1, 5)
    assert kind(lambda rng, p: rng.choice([3, 4], [[0, 1], [1, 0]])).tolist() == [[4, 3]]


def test_a_tuple_that_could_be_a_size_or_weights_is_never_taken_in_silence():
    with pytest.warns(UserWarning, match="size or its weights"):
        assert np.ndim(events.Random(0).choice([-1, 1], (10, 20))) == 0
    with pytest.raises(sg.ModelError, match="size or its weights"):
        traced(lambda rng, p: rng.choice([-1, 1], (10, 20)))


@KINDS
def test_an_integer_after_weibulls_shape_is_a_scale_with_a_warning(kind):
    with pytest.warns(UserWarning, match="numpy has the size") as caught:
        lone = kind(lambda rng, p: rng.weibull(2.0, 100))
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert lone == kind(lambda rng, p: rng.weibull(2.0, 100.0))
        assert lone == kind(lambda rng, p: rng.weibull(2.0, scale=100))
        assert kind(lambda rng, p: rng.weibull(2.0, 100, 3)).shape == (1, 3)
        assert kind(lambda rng, p: rng.weibull(2.0, 100, scale=3)).shape == (1, 100)


@KINDS
def test_a_multinomial_has_its_joint_law(kind):
    pvals = [0.2, 0.0, 0.3, 0.1, 0.4]
    rows = (k for k in itertools.product(range(4), repeat=5) if sum(k) == 3 and not k[1])
    law = {k: stats.multinomial.pmf(k, 3, pvals) for k in rows}
    assert has_law(kind(lambda rng, p: rng.multinomial(3, pvals, 2000))[0], law)


@KINDS
def test_a_smooth_multinomial_keeps_its_sum(kind):
    drawn = kind(lambda rng, p: rng.multinomial(7, [0.1, p, 0.1, 0.3], 50), mode=sg.smooth(4))[0]
    assert drawn.sum(axis=1) == approx(7) and drawn.min() >= 0 and (drawn % 1).any()


def test_a_last_category_of_no_probability_is_not_drawn_by_rounding():
    def draw(rng, p):
        return rng.multinomial(10**7, p * np.array([0.01, 0.53, 0.46, 0]), 50)

    assert not traced(draw, p=1.0, dtype="float32")[..., -1].any()


@KINDS
@pytest.mark.parametrize(("a", "b"), [(0.01, 0.01), (0.01, 5), (3, 0.2), (2e5, 1e6)])
def test_a_beta_of_tiny_or_large_shapes_has_its_law(kind, a, b):
    drawn = kind(lambda rng, p: rng.beta(a, b, 1000))[0]
    points = stats.beta(a, b).ppf(np.linspace(0.05, 0.95, 19))
    points = points[points < 1 - 1e-12]
    assert (drawn[:, None] <= points).mean(0) == approx(stats.beta(a, b).cdf(points), abs=0.055)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("a", "b"), [(0.01, 0.02), (2e3, 1e4)])
def test_a_beta_has_the_gradient_of_its_mean_by_both_shapes(a, b, dtype):
    model = Step(lambda t, rng, p: rng.beta(p[0], p[1], 20_000).mean(), (), dtype, [a, b])
    assert gradient(model) == approx(np.array([b, -a]) / (a + b) ** 2, rel=0.15)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, p: rng.geometric(p, 20).sum(),
        lambda rng, p: rng.negative_binomial(1 + p, p, 20).sum(),
        lambda rng, p: rng.multinomial(9, [0.1, p, 0.9 - p], 20)[:, 1].sum(),
        lambda rng, p: rng.choice(40, 1700, p=(np.arange(40) % 2) * (p + np.arange(40))).sum(),
    ],
)
@pytest.mark.parametrize(
    ("value", "slope"), [(traced_value, traced_slope), (event_value, event_slope)]
)
def test_a_smooth_draws_derivative_is_that_of_its_value(value, slope, draw):
    mode = sg.smooth(4)
    low, high = (value(draw, 0.4 + h, mode) for h in (-1e-7, 1e-7))
    assert slope(draw, 0.4, mode) == approx([(high - low) / 2e-7], rel=1e-3)


def second_of_two(p):
    """Return the probability that the option of weight p comes second, among 1, 1 and p."""
    return 2 / (2 + p) * p / (1 + p)


MEANS = {
    "geometric": (lambda rng, p: rng.geometric(p, ()), lambda p: 1 / p),
    "negative_binomial": (
        lambda rng, p: rng.negative_binomial(9 * p, 1 - p, ()),
        lambda p: 9 * p * p / (1 - p),
    ),
    "multinomial": (lambda rng, p: rng.multinomial(9, [0.1, 0.9 - p, p])[2], lambda p: 9 * p),
    "distinct": (lambda rng, p: rng.choice([0, 0, 1], 2, False, [1, 1, p])[1], second_of_two),
    "beta": (lambda rng, p: rng.beta(p, 1, ()) > 0.3, lambda p: 1 - 0.3**p),
}


@pytest.mark.parametrize("name", MEANS)
@pytest.mark.parametrize("way", ["traced", "auto", "likelihood_ratio"])
def test_the_gradient_of_a_mean_is_right(way, name):
    draw, mean = MEANS[name]
    start = sg.Param(0.3, bounds=(0.05, 0.8))
    if way == "traced":
        model = Drawn(draw, 0.3)
        model.p = start
        problem, count = sg.Problem(model, steps=1, minimize="y"), 1200
    else:
        model = events.EventModel(lambda p, rng: draw(rng, p), start, gradient=way)
        problem, count = sg.Problem(model, minimize="value"), 600
    found, wanted = problem.value_and_grad([0.3], range(count)), (mean(0.301) - mean(0.299)) / 0.002
    assert found.grad == approx([wanted], abs=4 * found.grad_stderr[0] + 0.02 * abs(wanted))
    assert found.grad_stderr[0] < 0.4 * abs(wanted)


@KINDS
@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng, p: rng.permutation(2.5), "a count that is an integer"),
        (lambda rng, p: rng.permutation(p), "a count that is an integer"),
        (lambda rng, p: rng.permutation(TABLE, 2), "has no axis 2"),
        (lambda rng, p: rng.choice(0), "no options"),
        (lambda rng, p: rng.choice(3, 0.5), "0.5 is no size"),
        (lambda rng, p: rng.choice(3, p=0.5), "a weight for each"),
        (lambda rng, p: rng.choice(3, [1, 2]), "3 options, and 2 weights"),
        (lambda rng, p: rng.choice(3, 2, size=2), "two values for size"),
        (lambda rng, p: rng.choice(3, 4, False), "cannot draw 4 of 3"),
        (lambda rng, p: rng.choice(3, 2, False, [0, 0, p]), "fewer weights"),
        (lambda rng, p: rng.choice(3, 2, False, [1, 1, -p]), "negative"),
        (lambda rng, p: rng.choice(99, 999, p=np.arange(99) - p), "negative"),
        (lambda rng, p: rng.multinomial(3, 0.5), "a row of probabilities"),
        (lambda rng, p: rng.multinomial(3, [p, 0.7, 0.1]), "sum of a multinomial's"),
        (lambda rng, p: rng.multinomial(3, [-p, 0.7, 0.8]), "one of a multinomial's"),
        (lambda rng, p: rng.multinomial(3, [0.3, 0.7, -p]), "one of a multinomial's"),
        (lambda rng, p: rng.multinomial(-3, [p, p]), "n is negative"),
        (lambda rng, p: rng.beta(1, math.inf), "b is not positive and finite"),
        (lambda rng, p: rng.geometric(3 * p), "p is not above 0 and at most 1"),
        (lambda rng, p: rng.negative_binomial(0, p), "n is not positive"),
    ],
)
def test_a_bad_argument_is_told_at_its_line(kind, draw, message):
    with pytest.raises(sg.ModelError, match=outside_the_source(message)) as raised:
        kind(draw)
    assert f"line {draw.__code__.co_firstlineno}: " in str(raised.value)
