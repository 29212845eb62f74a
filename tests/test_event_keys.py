"""Numbers with derivatives as the keys of caches, sets and dicts."""

import functools
from collections import Counter

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import events


def in_a_dict(function):
    kept = {}
    return lambda *key: kept[key] if key in kept else kept.setdefault(key, function(*key))


@pytest.mark.parametrize("memo", [functools.lru_cache, in_a_dict])
@pytest.mark.parametrize("is_warm", [False, True])
def test_a_cached_function_of_a_parameter_keeps_its_derivative(memo, is_warm):
    price = memo(lambda s: 2 / s)
    model = events.EventModel(lambda x, rng: price(x[0]) + x[0] + rng.random(), [0.5])
    if is_warm:
        model.run([0.5], [0])
    assert model.jacobian([0.5], range(3))[1]["value"] == approx(np.full((3, 1), -7))
    assert events.estimate(model, replications=4)["value"].gradient.mean == approx([-7])
    assert price(0.5) + 1 == 5


@pytest.mark.parametrize("mode", [sg.exact, sg.smooth()])
def test_equal_parameters_do_not_share_a_cached_derivative_even_at_a_bound(mode):
    @functools.cache
    def cube(s):
        assert s <= 1
        return s**3

    start = sg.Param([1.0, 1.0], bounds=(0, 1))
    model = events.EventModel(lambda x, rng: cube(x[0]) + 2 * cube(x[1]), start, mode=mode)
    assert model.jacobian([1, 1], [0])[1]["value"][0] == approx([3, 6])


def test_a_search_goes_through_a_cache():
    price = functools.cache(lambda s: 2 / s)
    model = events.EventModel(lambda x, rng: price(x[0]) + x[0], sg.Param([0.7], bounds=(0.1, 2)))
    found = sg.optimize(sg.Problem(model, minimize="value"), runs=200, score_replications=2)
    assert found.x == approx([2**0.5], abs=0.05)


@pytest.mark.parametrize("gradient", ["auto", "likelihood_ratio"])
def test_a_jump_is_found_behind_a_cache(gradient):
    mean = functools.cache(lambda s: 2 * s)
    model = events.EventModel(
        lambda x, rng: rng.exponential(mean(x[0])) > 1, [0.5], gradient=gradient
    )
    found = events.estimate(model, replications=500)["value"].gradient
    assert found.mean == approx([2 / np.e], abs=4 * found.stderr[0]) and found.stderr < 0.17


def test_keys_within_a_run_match_equal_numbers():
    def function(x, rng):
        zeros = Counter([x[0] - x[0], 0.0, 0 * x[0]])[0]
        return zeros * sum({2 * x[0], x[0] + x[0], x[0]})

    model = events.EventModel(function, [0.7])
    found = events.estimate(model, replications=4)
    assert found.estimator == "pathwise" and found["value"].gradient.mean == [9]


@pytest.mark.parametrize("look_up", [{0.5: 4}.__getitem__, lambda s: {0.5: 4}.get(s, 1)])
def test_a_table_with_an_entry_for_one_value_has_that_entrys_derivative(look_up):
    model = events.EventModel(lambda x, rng: look_up(x[0]) * x[0], [0.5])
    assert model.jacobian([0.5], [0])[1]["value"] == [[4]]


def test_a_smooth_run_leaves_nothing_in_a_cache_for_the_exact_model_to_find():
    def cost(count):
        return (count - 3) ** 2 * 1.5

    def model(cost, mode=sg.exact):
        return events.EventModel(lambda x, rng: cost(rng.poisson(x[0])), [4.0], mode=mode)

    cached = functools.cache(cost)
    model(cached, sg.smooth()).jacobian([4.0], range(20))
    found, expected = (model(own).run([4.0], range(20))["value"] for own in (cached, cost))
    assert np.array_equal(found, expected)
