"""A model whose replications are all the same, as it seeds its own generator, is refused."""

import random

import numpy as np
import pytest
import scipy.stats

import simgrad as sg
from simgrad import events

# ruff: noqa: NPY002 - The users' use of the old interface is what is tested.
DRAWS = {
    "Random": lambda: random.Random(42).random(),
    "random.seed": lambda: random.seed(42) or random.random(),
    "default_rng": lambda: np.random.default_rng(42).random(),
    "RandomState": lambda: np.random.RandomState(42).rand(),
    "np.random.seed": lambda: np.random.seed(42) or np.random.rand(),
    "scipy": lambda: scipy.stats.norm.rvs(random_state=42),
}


def traced(draw, uses_rng=False):
    class Walk(sg.Model):
        steps, minimize, x = 2, "y", sg.Param(1.0)

        def start(self, rng):
            return sg.State(y=rng.normal(size=()) if uses_rng else 0.0)

        def step(self, s, t, rng):
            return sg.State(y=s.y + self.x * draw())

    return sg.Problem(Walk())


def event(draw, uses_rng=False):
    def function(x, rng):
        return x[0] * draw() + (rng.stream("noise").normal() if uses_rng else 0.0)

    return sg.Problem(events.EventModel(function, [1.0]), minimize="value")


def plain(draw, uses_rng=False):
    return sg.Problem.from_function(lambda x, rng: draw() + (uses_rng and rng.normal()), [1.0])


@pytest.mark.parametrize("kind", [traced, event, plain])
@pytest.mark.parametrize("name", DRAWS)
def test_a_seeded_generator_is_refused_each_time(kind, name):
    for _ in range(3):
        with pytest.raises(sg.ModelError, match=r"test_own_generator.py, line"):
            kind(DRAWS[name]).value([1.0], range(3))


@pytest.mark.parametrize("kind", [event, plain])
@pytest.mark.parametrize("name", DRAWS)
def test_one_problem_is_refused_again_and_in_any_mode(kind, name):
    problem = kind(DRAWS[name])
    for own in (problem, problem, problem.with_mode(sg.smooth())):
        with pytest.raises(sg.ModelError):
            own.value_and_grad([1.0], range(3))


@pytest.mark.parametrize("kind", [traced, event, plain])
def test_a_model_without_chance_runs_and_so_does_one_with_fixed_data_beside_its_draws(kind):
    data = np.random.default_rng(0).random(3)
    random.seed(1)
    state = random.getstate()
    assert kind(lambda: scipy.stats.norm(data[0]).mean()).value([1.0], range(2)).stderr == 0
    assert kind(DRAWS["default_rng"], uses_rng=True).value([1.0], range(3)).stderr > 0
    assert random.getstate() == state


def test_a_generator_that_lives_on_between_runs_widens_the_interval():
    own = random.Random(1)
    with pytest.raises(sg.ModelError, match="cannot be repeated"):
        event(own.random).value([1.0], range(3))
    assert plain(own.random).value([1.0], range(3)).stderr > 0
    found = plain(own.random).value_and_grad([1.0], range(30))
    assert 0 < found.grad_stderr[0] < 0.3 and abs(found.grad[0]) < 4 * found.grad_stderr[0]
