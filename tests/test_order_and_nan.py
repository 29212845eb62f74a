"""NaN and bad arguments among sorts, searches, counts and draws, in both kinds of model."""

import warnings

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import events
from support.traced import Step, outside_the_source, result

DATA = np.array([1.5, np.nan, 3.0, 0.25, 2.5, -1.0, 5.0, 0.75])
ALIVE = np.array([0, 0, 1, 0, 1])
SCALES = np.array([1.0, -1.0, 1.0, -1.0])


def in_place(x):
    (own := x.copy()).sort()
    return own


@pytest.mark.parametrize(
    "function",
    [
        np.sort,
        np.argsort,
        np.median,
        np.argmax,
        np.ptp,
        np.unique,
        in_place,
        lambda x: np.sort(x.reshape(2, 4), axis=0),
        lambda x: np.partition(x, 2),
        lambda x: np.take_along_axis(x, x.argpartition(2), 0),
        lambda x: np.median(x[2:], keepdims=True),
        lambda x: np.quantile(x.reshape(2, 4), [0.2, 0.9], axis=1, keepdims=True),
        lambda x: np.searchsorted([0, 1, 2], x),
        lambda x: np.sort(x).searchsorted(2),
        lambda x: np.digitize(x, [2, 1, 0]),
        lambda x: np.interp(x, [0, 1, 2], [5, 3, 9]),
        lambda x: np.histogram(x, [0, 1, 4], weights=x)[0],
    ],
)
def test_nan_among_scalars_gives_numpys_values_and_their_derivatives(function):
    model = events.EventModel(lambda a, rng: function(a[0] * DATA), [1.0])
    values, slopes = (own["value"][0] for own in model.jacobian([1.0], [0]))
    low, expected, high = (np.asarray(function(a * DATA), float) for a in (1 - 1e-6, 1, 1 + 1e-6))
    assert values == approx(expected, nan_ok=True)
    known = ~np.isnan(expected)
    assert slopes[..., 0][known] == approx(((high - low) / 2e-6)[known], abs=1e-6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, rng: np.interp(2, a * np.array([3, 1, 4]), [1, 2, 3]), "xp is not in increas"),
        (lambda a, rng: np.searchsorted(a * np.array([3, 1, 4]), 2), "not in increasing order"),
        (lambda a, rng: sg.births(ALIVE, 2 * a, when_full="error"), "more births than free"),
        (lambda a, rng: sg.births(ALIVE, -a), "count of births is negative"),
        (lambda a, rng: sg.births(3 * ALIVE, a), "alive is not from 0 to 1"),
        (lambda a, rng: rng.shuffle([a]), r"rng has no shuffle.\n.*\n.*rng.permutation"),
        (lambda a, rng: rng.dirichlet([a, a]), r"rng has no dirichlet.\n.*\n.*rng.gamma"),
        (lambda a, rng: rng.multinomial(9, [2, 3, 5]), "pvals is not from 0 to 1"),
        (lambda a, rng: rng.exponential(np.nan, 2), "scale is NaN"),
    ],
)
@pytest.mark.parametrize("is_traced", [False, True])
def test_bad_input_is_one_error_in_both_kinds_of_model(function, message, is_traced):
    with pytest.raises(sg.ModelError, match=outside_the_source(message)) as raised:
        if is_traced:
            result(lambda t, rng, p: function(p, rng).sum(), p=2.0)
        else:
            model = events.EventModel(lambda p, rng: function(p.a, rng), {"a": 2.0})
            events.estimate(model, replications=2)
    assert str(raised.value).startswith(f"{__file__}, line {function.__code__.co_firstlineno}:")


@pytest.mark.parametrize(
    "place", [lambda x: np.argsort(x)[0], lambda x: np.searchsorted([1], x[0])]
)
def test_a_place_among_scalars_is_found_to_jump(place):
    def function(a, rng):
        return a[0] + place(events.array([a[0] * rng.exponential(), 1.0]))

    assert (
        "differences"
        in events.estimate(events.EventModel(function, [1.0]), replications=2).estimator
    )


def test_a_weight_that_is_nan_is_called_so():
    with pytest.raises(sg.ModelError, match="weight is NaN"):
        result(lambda t, rng, p: rng.choice(3, (), p=[0.5, np.nan, 0.1]))


@pytest.mark.parametrize(
    "count",
    [
        lambda k, rng: sg.top_k(rng.random(9), k),
        lambda k, rng: sg.winners(np.zeros(9), rng, capacity=k),
        lambda k, rng: sg.births(np.zeros(9), k, when_full="cap"),
    ],
)
def test_a_real_count_in_an_event_model_is_rounded_and_its_gradient_measured(count):
    model = events.EventModel(lambda x, rng: count(x[0] + rng.random(), rng).sum(), [4.0])
    assert set(model.run([4.0], range(9))["value"]) <= {4, 5}
    found = sg.Problem(model, minimize="value").value_and_grad([4.0], range(10))
    assert found.grad == approx([1], abs=0.3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sort(2 * x)[0],
        lambda x: x.argpartition(0)[0],
        lambda x: np.searchsorted([0, 1], x).sum(),
        lambda x: np.digitize(x, [0, 1]).sum(),
    ],
)
@pytest.mark.parametrize("is_constant", [False, True])
def test_an_order_does_not_hide_an_invalid_draw_unless_it_is_left_out(function, is_constant):
    def drawn(t, rng):
        return rng.exponential(SCALES if is_constant else SCALES + t)

    with pytest.raises(sg.ModelError, match="scale is negative"):
        result(lambda t, rng, p: function(drawn(t, rng)))
    assert result(lambda t, rng, p: function(sg.where(SCALES > 0, drawn(t, rng), np.nan))) >= 0
    assert result(lambda t, rng, p: function(np.nan_to_num(drawn(t, rng)))) >= 0


@pytest.mark.parametrize("method", ["value", "value_and_grad"])
def test_an_objective_that_is_nan_names_its_line_once(method):
    model = Step(lambda t, rng, p: sg.top_k(rng.random(3), p).sum(), p=9.0)
    call = getattr(sg.Problem(model, minimize="y"), method)
    with pytest.warns(UserWarning, match=r"test_order_and_nan.py, line \d+: k is not from 0"):
        assert np.isnan(call([9.0], iter(range(3))).value)
    with warnings.catch_warnings(action="error"):
        assert np.isnan(call([9.0], range(3)).value)


def test_the_standard_draws_and_an_endpoint_are_numpys():
    def drawn(rng):
        ends = rng.integers(1, 3, 999, endpoint=True)
        draws = rng.standard_normal(999), rng.standard_exponential(999), rng.standard_gamma(3, 999)
        return np.stack([ends.min(), ends.max(), *(own.mean() for own in draws)])

    for found in (drawn(events.Random(1)), result(lambda t, rng, p: drawn(rng), (5,))):
        assert found == approx([1, 3, 0, 1, 3], abs=0.2)
