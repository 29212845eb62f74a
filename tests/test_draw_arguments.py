"""A draw refuses what numpy's would, and is never shared by all agents unasked."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import events
from support.traced import Step, gradient, outside_the_source, result

# Each draws four values from `x`, which is fine at 1 and not at the number that follows.
DRAWS = [
    (lambda rng, x: rng.uniform(0, x, 4), -1, "low <= high"),
    (lambda rng, x: rng.integers(x, size=4), 0, "no number to draw"),
    (lambda rng, x: rng.integers(-x, 2 * x, 4), -1, "no number to draw"),
    (lambda rng, x: rng.normal(0, x, 4), -1, "scale is negative"),
    (lambda rng, x: rng.exponential(x, 4), -1, "scale is negative"),
    (lambda rng, x: rng.gamma(x, 1, 4), -1, "shape is negative"),
    (lambda rng, x: rng.gamma(1, x, 4), -1, "scale is negative"),
    (lambda rng, x: rng.beta(x, 2, 4), 0, "a is not positive"),
    (lambda rng, x: rng.geometric(x / 2, 4), 0, "p is not above 0"),
    (lambda rng, x: rng.negative_binomial(2, x / 2, 4), 3, "p is not above 0 and at most 1"),
    (lambda rng, x: rng.multinomial(x, [0.2, 0.3, 0.5], 4)[:, 0], -1, "n is negative"),
    (lambda rng, x: rng.poisson(x, 4), -1, "mean is negative"),
    (lambda rng, x: rng.binomial(x, 0.5, 4), -1, "negative"),
    (lambda rng, x: rng.binomial(5, x / 2, 4), -1, "p is not from 0 to 1"),
    (lambda rng, x: rng.binomial(5, x / 2, 4), 3, "p is not from 0 to 1"),
    (lambda rng, x: rng.categorical(np.stack([x, 3 * x], -1), 4)[:, 0], -1, "weight is negative"),
    (lambda rng, x: rng.categorical(np.stack([x, x + 3], -1), 4)[:, 0], -1, "weight is negative"),
    (lambda rng, x: rng.categorical(np.stack([x, x], -1), 4)[:, 0], 0, "add up to 0"),
    (lambda rng, x: rng.categorical(np.stack([x, x], -1), 4, gumbel=1)[:, 0], -1, "is negative"),
]
IS_BAD = np.array([0, 0, 1, 0])


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.parametrize("route", ["number", "data", "traced", "parameter"])
@pytest.mark.parametrize(("draw", "bad", "message"), DRAWS)
def test_an_invalid_argument_is_told_at_its_line(draw, bad, message, route, eager):
    def function(t, rng, p):
        data = np.where(IS_BAD, bad, 1)
        return draw(rng, {"number": bad, "data": data, "traced": data + t, "parameter": p}[route])

    with pytest.raises(sg.ModelError, match=outside_the_source(message)) as raised:
        result(function, (4,), p=bad, eager=eager)
    assert str(raised.value).startswith(f"{__file__}, line {draw.__code__.co_firstlineno}: ")


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("draw", "bad", "message"), DRAWS)
def test_a_guarded_draw_has_the_values_and_gradients_of_a_valid_one(draw, bad, message, dtype):
    def model(data):
        def function(t, rng, p):
            return sg.where(IS_BAD, 7, draw(rng, p * data) + draw(rng, data))

        return Step(function, (4,), dtype)

    guarded, valid = model(np.where(IS_BAD, bad, 1)), model(np.ones(4))
    assert sg.run(guarded)["y"].tolist() == sg.run(valid)["y"].tolist()
    assert sg.run(guarded, eager=True)["y"] == approx(sg.run(valid)["y"], rel=1e-4)
    mode = sg.straight_through()
    assert gradient(guarded, mode=mode) == approx(gradient(valid, mode=mode))


def test_an_agent_with_no_contacts_may_be_left_out_after_its_lookup():
    contacts = np.array([1, 0, 1])

    def meets(t, rng, p):
        other = rng.integers(contacts)
        return sg.where(contacts, p[other], 0) + sg.sum_by(p * contacts, other, 3)

    model = Step(meets, (3,), p=[1.0, 10.0, 100.0])
    for eager in (False, True):
        assert sg.run(model, eager=eager)["y"][0, 1].tolist() == [102, 0, 1]
    assert gradient(model).tolist() == [3, 0, 1]


@pytest.mark.parametrize("eager", [False, True])
def test_arguments_at_the_edge_of_their_range_are_valid(eager):
    def edges(t, rng, p):
        draws = [rng.uniform(t, t, ()), rng.integers(t + 1, size=()), rng.normal(0, t, ())]
        draws += [rng.exponential(t, ()), rng.gamma(t, 1, ()), rng.poisson(t, ())]
        draws += [rng.binomial(t, 0.5, ()), rng.binomial(5, t, ()), rng.categorical([t, 1], ())[0]]
        return np.stack([*draws, rng.binomial(5, (t + 0.1) * 3 / 0.3, ()) - 5])

    assert result(edges, (10,), eager=eager).tolist() == [0] * 10


def test_a_smooth_run_may_overstep_a_range():
    found = result(
        lambda t, rng, p: rng.exponential(sg.minimum(p, 0), ()), p=0.0, mode=sg.smooth(1000)
    )
    assert -0.02 < found < 0


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng: rng.bernoulli(30, ()), "p is not from 0 to 1: it is 30"),
        (lambda rng: rng.bernoulli(0.5, (), scale=0), "scale must be"),
        (lambda rng: rng.bernoulli(0.5, (), gumbel=-1), "gumbel must be"),
        (lambda rng: rng.categorical([-1, -3], ())[0], "weight is negative: it is -3"),
        (lambda rng: rng.integers(2.5, size=()), "must be whole"),
        (lambda rng: rng.integers(2**63, size=()), "Give a smaller one"),
        (lambda rng: rng.binomial(2.5, 0.5, ()), "must be whole"),
        (lambda rng: rng.normal(size=2.5).sum(), "2.5 is no size"),
        (lambda rng: rng.normal(size=(2, 0)).sum(), "is no size"),
    ],
)
def test_an_invalid_constant_is_refused_before_any_run(draw, message):
    with pytest.raises(sg.ModelError, match=outside_the_source(message)):
        sg.trace(Step(lambda t, rng, p: draw(rng)))


class Town(sg.Model):
    steps = 2

    def __init__(self, first, change=lambda s, rng: {}):
        self.first, self.change = first, change

    def start(self, rng):
        return sg.State(**self.first(rng))

    def step(self, s, t, rng):
        return s.replace(**self.change(s, rng))


AGENTS = np.zeros(1000)


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.parametrize(
    "first",
    [
        lambda rng: {"y": AGENTS, "age": rng.uniform(0, 80)},
        lambda rng: {"y": AGENTS, "old": 1 - (rng.uniform(0, 80) < 40)},
        lambda rng: {"y": AGENTS, "people": sg.State(age=rng.integers(80))},
        lambda rng: {"y": AGENTS, "past": sg.Window(rng.normal(), 3)},
    ],
)
def test_a_field_that_starts_as_a_draw_with_no_size_is_refused_beside_agents(first, eager):
    with pytest.raises(sg.ModelError, match=r"would share one value.\n.*\n.*size=n") as raised:
        sg.run(Town(first), eager=eager)
    assert f"line {first.__code__.co_firstlineno}: " in str(raised.value)


@pytest.mark.parametrize("eager", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda s, rng: {"y": (2 * s.age > AGENTS).sum()},
        lambda s, rng: {"y": rng.bernoulli(s.age, 1000).sum()},
        lambda s, rng: {"y": rng.bernoulli(p := rng.uniform(), ()) + (p + AGENTS).sum()},
    ],
)
def test_a_draw_that_became_one_number_is_not_handed_to_agents(change, eager):
    with pytest.raises(sg.ModelError, match=r"has no size, and is used with shape \(\), and with"):
        sg.run(Town(lambda rng: {"y": 0, "age": rng.uniform()}, change), eager=eager)


@pytest.mark.parametrize("eager", [False, True])
def test_single_numbers_need_no_size_where_no_agent_can_be_meant(eager):
    def runs(size):
        walk = Town(
            lambda rng: {"x": rng.normal(size=size), "k": rng.integers(2, size=size)},
            lambda s, rng: {"x": s.x + sg.take([1, 2], 1 - s.k) + rng.normal(size=size)},
        )
        market = Town(
            lambda rng: {"wealth": AGENTS, "price": 1},
            lambda s, rng: {"wealth": s.wealth + s.price, "price": s.price + rng.normal(size=size)},
        )
        return [sg.run(m, eager=eager)[k].tolist() for m, k in ((walk, "x"), (market, "wealth"))]

    assert runs(None) == runs(())


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng: rng.uniform(2, 1), "low <= high"),
        (lambda rng: rng.uniform(0, np.inf), "finite"),
        (lambda rng: rng.triangular(0, 1, np.inf), "finite"),
        (lambda rng: rng.integers(0), "no number to draw"),
        (lambda rng: rng.integers(0.5, 3), "must be whole"),
        (lambda rng: rng.choice([1, 2], [-1, -3]), "none negative"),
        (lambda rng: rng.choice([1, 2], [0, 0]), "not all 0"),
        (lambda rng: rng.choice([1, 2], [1, np.inf]), "finite weights"),
        (lambda rng: rng.choice([1, 2], [1, np.nan]), "finite weights"),
    ],
)
def test_an_event_models_draw_refuses_the_same(draw, message):
    with pytest.raises(sg.ModelError, match=outside_the_source(message)) as raised:
        events.EventModel(lambda x, rng: draw(rng), [1.0]).run([1.0], [0])
    assert f"line {draw.__code__.co_firstlineno}: " in str(raised.value)
