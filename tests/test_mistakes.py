"""A mistake in a model gets a message with the user's line, and the fix."""

import inspect
import math
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import simgrad as sg

DATA = np.arange(5.0)
STRAY = sg.Param(1.0)


def assign(x):
    x[0] = 1


def remember(self, s):
    self.log.append(s.x)
    return s


def branch_on_python_random(s):
    rare = random.random() < 1e-12
    return s.replace(x=0) if rare else s


# Each step is on one line, and comes with some words of its fix.
STEPS = [
    (lambda self, s, t, rng: s if s.x.sum() > 3 else None, "sg.where"),
    (lambda self, s, t, rng: s.replace(y=max(s.y, 1)), "sg.maximum"),
    (lambda self, s, t, rng: s.replace(y=math.exp(s.y)), "np.exp"),
    (lambda self, s, t, rng: s.replace(y=DATA[t]), r"sg.take\(data, index\)"),
    (lambda self, s, t, rng: s.replace(y=[1, 2, 3][t]), r"sg.take\(data, index\)"),
    (lambda self, s, t, rng: s.replace(x=np.array([s.y] * 5)), "np.stack"),
    (lambda self, s, t, rng: s.replace(x=s.x + np.ones(3)), r"\(5,\) and \(3,\) do not fit"),
    (lambda self, s, t, rng: s.replace(x=s.x[:, None] * s.x), r'"x" has shape \(5,\) from start'),
    (lambda self, s, t, rng: s.replace(x=s.x.sum()), r'"x" has shape \(5,\) from start'),
    (lambda self, s, t, rng: s.replace(x=sg.Graph.random(7, 2).sum(s.x)), "7 sources"),
    (lambda self, s, t, rng: s.replace(y=s.x[s.x > 1].sum()), "Multiply by the mask"),
    (lambda self, s, t, rng: s.replace(x=s.x[rng.bernoulli(0.5, 5)]), "Multiply by the mask"),
    (lambda self, s, t, rng: s.replace(x=s.x[rng.integers(5)]), "has no size"),
    (lambda self, s, t, rng: s.replace(y=rng.bernoulli(0.5).sum()), "has no size"),
    (lambda self, s, t, rng: s.replace(y=s.x[s.y * 0.5]), r"astype\(int\)"),
    (lambda self, s, t, rng: s.replace(y=s.x[t + 3]), "index 5 is out of range for 5"),
    (lambda self, s, t, rng: s.replace(x=sg.sum_by(s.x, t + np.arange(5), 5)), "index 5 is out"),
    (lambda self, s, t, rng: s.replace(x=np.unique(s.x)), "np.unique cannot"),
    (lambda self, s, t, rng: sg.State(x=s.x), 'does not return the field "y"'),
    (lambda self, s, t, rng: sg.State(x=s.x, y=s.y, z=1), '"z", which start does not have'),
    (lambda self, s, t, rng: s.replace(why=1), 'no field "why", only x, y'),
    (lambda self, s, t, rng: setattr(s, "x", 1), r"s.replace\(x="),
    (lambda self, s, t, rng: None, "must return an sg.State"),
    (lambda self, s, t, rng: s.replace(y=STRAY * 2), "attribute of the model"),
    (lambda self, s, t, rng: s.replace(y=(shock := rng.normal()), x=s.x + shock), r"size=\(\)"),
    (lambda self, s, t, rng: s.replace(x=s.x + np.random.rand(5)), "model's rng"),  # noqa: NPY002
    (lambda self, s, t, rng: s.replace(x=s.x + np.random.default_rng().random(5)), "model's rng"),
    (lambda self, s, t, rng: s.replace(y=self.generator.normal()), "model's rng"),
    (
        lambda self, s, t, rng: s.replace(x=np.log(s.x - t)),
        "logarithm.* in step 1.*\n.*\n.*np.clip",
    ),
    (lambda self, s, t, rng: s.replace(y=1.0 * ((s.y / s.y) > 0)), "0 / 0 gives NaN in step 0"),
    (lambda self, s, t, rng: s.replace(x=s.x + np.r_[DATA[:4], np.nan]), "np.nan_to_num"),
    (lambda self, s, t, rng: s.replace(y=1 / 0), "ZeroDivisionError"),
]
HELPERS = [
    (lambda self, s, t, rng: assign(s.x), assign, "sg.where"),
    (lambda self, s, t, rng: remember(self, s), remember, "changes self.log"),
    (lambda self, s, t, rng: branch_on_python_random(s), branch_on_python_random, "model's rng"),
]


def model_with(step):
    class Broken(sg.Model):
        steps = 4
        rate = sg.Param(1.0)

        def __init__(self):
            self.generator = np.random.default_rng(0)
            self.log = []

        def start(self, rng):
            return sg.State(x=self.rate + DATA, y=0)

    Broken.step = step
    return Broken()


@pytest.mark.parametrize(("step", "fix"), STEPS)
def test_a_mistake_is_told_at_its_line(step, fix):
    with pytest.raises(sg.ModelError, match=fix) as raised:
        sg.run(model_with(step))
    assert str(raised.value).startswith(f"{__file__}, line {step.__code__.co_firstlineno}: ")


@pytest.mark.parametrize(("step", "helper", "fix"), HELPERS)
def test_a_mistake_in_a_helper_is_told_there(step, helper, fix):
    with pytest.raises(sg.ModelError, match=fix) as raised:
        sg.run(model_with(step))
    assert f"line {inspect.getsourcelines(helper)[1] + 1}: " in str(raised.value)


def traced_with(function):
    return sg.trace(model_with(lambda self, s, t, rng: s.replace(y=function(self.rate))))


def eager_with(function):
    return sg.events.EventModel(lambda x, rng: {"y": function(x[0])}, [1.0])


@pytest.mark.parametrize("draw", [random.random, np.random.rand])
@pytest.mark.parametrize("make", [traced_with, eager_with])
def test_only_the_models_own_thread_is_blamed_for_a_draw(make, draw):
    turns, done = iter(range(3)), threading.Event()

    def disturbed(x):
        if next(turns, None) is not None:
            other.submit(draw).result()
        return 2 * x

    def slow(x):
        time.sleep(0.005)
        return 2 * x

    def keep_drawing():
        while not done.wait(0.001):
            draw()

    with ThreadPoolExecutor(1) as other:
        assert make(disturbed).run([3.0], [0])["y"].max() == 6
        with pytest.raises(sg.ModelError, match="rng"):
            make(lambda x: x if draw() < 2 else -x).run([3.0], [0])
        other.submit(keep_drawing)
        try:
            assert make(slow).run([3.0], [0])["y"].max() == 6
        finally:
            done.set()


@pytest.mark.parametrize("job", [sg.optimize, sg.check])
def test_a_search_and_a_check_name_the_line_of_a_nan(job):
    problem = sg.Problem(
        model_with(lambda self, s, t, rng: s.replace(x=np.sqrt(-s.x))), minimize="x"
    )
    with pytest.raises(sg.ModelError, match="root of a negative number"):
        job(problem, progress=False)


def test_a_nan_on_a_side_without_weight_harms_neither_value_nor_gradient():
    def step(self, s, t, rng):
        return s.replace(y=sg.where(s.x > 2.5, np.log(s.x - 2.5), 0).sum())

    problem = sg.Problem(model_with(step), minimize="y", gradient="adjoint")
    found = problem.value_and_grad([1.0], [0])
    assert (found.value, found.grad[0]) == pytest.approx(
        (np.log(0.5 * 1.5 * 2.5), 2 + 1 / 1.5 + 0.4)
    )


def test_an_exact_draw_never_gives_a_silent_zero():
    model = model_with(lambda self, s, t, rng: s.replace(y=rng.bernoulli(self.rate / 2) > 0.5))
    with pytest.raises(sg.ModelError, match="adjoint would be zero"):
        sg.Problem(model, minimize="y", gradient="adjoint").value_and_grad([1.0], [0])


def test_a_parameter_cannot_be_used_before_the_run():
    with pytest.raises(sg.InputError, match="only while its model runs"):
        STRAY * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": "z"}, 'no scalar output "z", only x, y'),
        ({"minimize": lambda out: out["x"]}, "must be one number"),
        ({"minimize": lambda out: out["z"]}, 'no output "z"'),
        ({"minimize": "x", "gradient": "best"}, "must be one of adjoint, auto"),
        ({"minimize": "x", "steps": 0}, "steps must be"),
        ({}, "either minimize= or maximize="),
    ],
)
def test_a_bad_problem_is_refused(options, message):
    with pytest.raises(sg.InputError, match=message):
        sg.Problem(model_with(lambda self, s, t, rng: s), **options)
