"""In a traced model, each operation counts as a decision, or has a right pathwise gradient."""

from functools import partial

import numpy as np
import pytest
from pytest import approx
from scipy.special import expit

import simgrad as sg
from simgrad._backends.common.distributions import DISTRIBUTIONS
from simgrad._backends.traced.array import FUNCTIONS

AGENTS = 500
TABLE = np.array([1.0, 4.0, 9.0, 16.0, 25.0])
GRAPHS = [sg.Graph.random(AGENTS, 2, seed) for seed in range(2)]


def pair(a, b):
    return np.stack([a, b])


def in_turn(a, b):
    return sg.Timer(AGENTS, 3).set(1, 2 * b + a).tick().rings


def stepped(x):
    return x + np.floor(x)


def sloped(x, cotangent):
    return cotangent


def single(x):
    return np.tanh(x.astype(np.float32)) - np.float32(0.5)


def each(names, call):
    return {name: partial(call, getattr(np, name)) for name in names.split()}


def of_pair(function, a, b):
    return function(pair(a, b), axis=0)


# At the first parameter, `a` is from -1 to 1 and `b` from 0.2 to 1.2.
UNARY = "absolute arctan cos cosh exp exp2 expm1 fabs negative positive sin sinh square tanh"
CONTINUOUS = (
    each(UNARY, lambda f, a, b: f(a))
    | each("log log10 log1p log2 reciprocal sqrt", lambda f, a, b: f(b))
    | each("add divide hypot logaddexp maximum minimum multiply subtract", lambda f, *ab: f(*ab))
    | each("median sort", of_pair)
    | each("partition", lambda f, a, b: f(a, 9)[9])
    | each("percentile quantile", lambda f, a, b: f(a, b / 2))
    | each("interp", lambda f, a, b: f(a, [-0.5, 0, 2], b[:3]))
    | each("amax amin average cumsum diff max mean min prod std sum var", of_pair)
    | {
        "arccos": lambda a, b: np.arccos(a / 2),
        "arcsin": lambda a, b: np.arcsin(a / 2),
        "tan": lambda a, b: np.tan(a),
        "expit": lambda a, b: expit(a),
        "power": lambda a, b: b**a,
        "clip": lambda a, b: a.clip(0, b),
        "dot": lambda a, b: np.dot(a, b) / AGENTS,
        "matmul": lambda a, b: np.ones(2) @ pair(a, b),
        "outer": lambda a, b: np.outer(a[:9], b[:9]),
        "linalg.norm": lambda a, b: np.linalg.norm(pair(a, b), axis=0),
        "an angle in the right half": lambda a, b: np.arctan2(a, 1.5 + np.sin(b)),
        "a unit vector": lambda a, b: a / np.hypot(a, b),
        "a soft sign": lambda a, b: a / (abs(a) + 0.5),
        "a fixed remainder": lambda a, b: a * (np.arange(AGENTS) % 3 == 1),
        "a sum over neighbours": lambda a, b: GRAPHS[0].mean(a),
        "an operation with a kink": lambda a, b: sg.operation(np.abs, lambda x, g: np.sign(x) * g)(
            a
        ),
        "an operation in float32": lambda a, b: sg.operation(
            single, lambda x, g: g / np.cosh(x) ** 2
        )(a),
    }
)
JUMPING = (
    each("around ceil floor rint round sign trunc", lambda f, a, b: f(a))
    | each("greater greater_equal less less_equal", lambda f, a, b: f(a, b))
    | each("argmax argmin argsort", of_pair)
    | each("argpartition", lambda f, a, b: f(a, 9)[9])
    | each("count_nonzero", lambda f, a, b: f(a.clip(0, None)))
    | each("digitize searchsorted", lambda f, a, b: f(np.sort(a), np.sort(b)))
    | each("histogram", lambda f, a, b: f(a, 3)[0][0])
    | each("isfinite isinf isnan nan_to_num", lambda f, a, b: f(np.log(a)))
    | each("take_along_axis", lambda f, a, b: f(b, np.argsort(a), 0))
    | each(
        "logical_and logical_or logical_xor", lambda f, a, b: f(a.clip(0, 1), (b - 1).clip(0, 1))
    )
    | each("bitwise_and bitwise_or bitwise_xor", lambda f, a, b: f((4 * b).astype(int), 6))
    | {
        "equal": lambda a, b: a == np.maximum(a, b),
        "not_equal": lambda a, b: a != a.clip(0, None),
        "logical_not": lambda a, b: np.logical_not(a.clip(0, None)),
        "any": lambda a, b: pair(a, b - 1).clip(0, None).any(axis=0),
        "all": lambda a, b: pair(a, b).clip(0, None).all(axis=0),
        "invert": lambda a, b: ~(a == a.clip(0, None)),
        "where": lambda a, b: np.where(a.clip(0, None), 1.0, b),
        "astype": lambda a, b: (3 * b).astype(int),
        "astype(bool)": lambda a, b: a.clip(0, None).astype(bool),
        "remainder": lambda a, b: a % 1,
        "a moving divisor": lambda a, b: 3 % b,
        "floor_divide": lambda a, b: a // b,
        "arctan2": lambda a, b: np.arctan2(a, -b),
        "a sign by division": lambda a, b: a / abs(a),
        "a guarded sign": lambda a, b: a / (np.sqrt(a**2) + 1e-12),
        "take": lambda a, b: sg.take(TABLE, (3 * b).astype(int)),
        "getitem": lambda a, b: b[:2][(a == a.clip(0, None)).astype(int)],
        "bincount": lambda a, b: np.bincount((3 * b).astype(int), minlength=5) * TABLE / AGENTS,
        "a timer": in_turn,
        "births": lambda a, b: sg.births(np.zeros(AGENTS), b.sum()),
        "a picked graph": lambda a, b: sg.Graph.pick(GRAPHS, (b[0] > 0.7).astype(int)).sum(1),
        "an operation with a step": lambda a, b: sg.operation(stepped, sloped)(b),
        "an operation that counts": lambda a, b: sg.operation(
            lambda x: (x > 0.3).sum(), lambda x, g: None
        )(a),
    }
)
# These only move values about, or say what shape they have.
LAYOUTS = """broadcast_to column_stack concatenate copy diagonal expand_dims flip fliplr flipud
append full_like hstack linalg.matmul linalg.outer moveaxis ndim ones_like ravel repeat reshape roll rot90
shape size squeeze stack swapaxes tile transpose vstack zeros_like"""
DRAWS = {
    "random": lambda rng, p: p * rng.random(AGENTS),
    "uniform": lambda rng, p: rng.uniform(-p, 3 * p, AGENTS),
    "triangular": lambda rng, p: rng.triangular(0, p, 1, AGENTS),
    "normal": lambda rng, p: rng.normal(p, p, AGENTS),
    "lognormal": lambda rng, p: rng.lognormal(p, p, AGENTS),
    "exponential": lambda rng, p: rng.exponential(p, AGENTS),
    "weibull": lambda rng, p: rng.weibull(1 + p, p, AGENTS),
    "gamma": lambda rng, p: rng.gamma(1 + p, p, AGENTS),
    "beta": lambda rng, p: rng.beta(p, 2 - p, AGENTS),
    "geometric": lambda rng, p: rng.geometric(p, AGENTS),
    "negative_binomial": lambda rng, p: rng.negative_binomial(2, p, AGENTS),
    "integers": lambda rng, p: rng.integers(0, (9 * p).round(), AGENTS),
    "bernoulli": lambda rng, p: rng.bernoulli(p, AGENTS),
    "bernoulli:gumbel": lambda rng, p: rng.bernoulli(p, AGENTS, gumbel=0.5),
    "poisson": lambda rng, p: rng.poisson(p, AGENTS),
    "binomial": lambda rng, p: rng.binomial(5, p, AGENTS),
    "choice": lambda rng, p: rng.choice([1.0, 5.0], [p, 1 - p], AGENTS),
}


class Case(sg.Model):
    """The values pass through the state, so that what is known of them must last a step."""

    steps, dtype, minimize = 2, "float64", "y"
    p = sg.Param(0.5)

    def __init__(self, draw):
        self.draw = draw

    def start(self, rng):
        return sg.State(drawn=0.0, y=0.0)

    def step(self, s, t, rng):
        return sg.State(drawn=np.mean(self.draw(rng, self.p)), y=s.drawn)


def moved(function):
    def draw(rng, p):
        return function(rng.uniform(-1.5, 0.5, AGENTS) + p, rng.uniform(0.1, 1.1, AGENTS) + p / 5)

    return draw


def audit(draw):
    """Return whether it has a decision, or else check its pathwise gradient by a long difference."""
    simulation = sg.Problem(Case(draw)).simulation
    if simulation.dependence(None).decision:
        return True
    points = np.linspace(0.3, 0.7, 41)[:, None]
    outputs, slopes = simulation.adjoint_vjp(points, [0] * 41, {"final_y": 1.0})
    change = outputs["final_y"][-1] - outputs["final_y"][0]
    assert np.sum(slopes[1:] + slopes[:-1]) * 0.005 == approx(change, rel=0.01, abs=1e-4)
    return False


def test_the_audit_covers_every_function_and_draw():
    assert FUNCTIONS.keys() <= {*CONTINUOUS, *JUMPING, *LAYOUTS.split()}
    assert DISTRIBUTIONS.keys() <= DRAWS.keys()


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_operation_keeps_its_pathwise_gradient(name):
    assert not audit(moved(CONTINUOUS[name]))


@pytest.mark.parametrize("name", JUMPING)
def test_an_operation_that_jumps_is_a_decision(name):
    assert audit(moved(JUMPING[name]))


@pytest.mark.parametrize("name", DRAWS)
def test_a_draw_is_a_decision_if_it_is_discrete(name):
    assert audit(DRAWS[name]) == (name == "choice" or DISTRIBUTIONS[name].kind.name != "REAL")


def test_a_remainder_keeps_its_derivative_for_those_who_ask():
    problem = sg.Problem(Case(moved(lambda a, b: a % 1)), gradient="adjoint")
    assert problem.value_and_grad([0.5], range(2)).grad == approx(1)


def test_the_winner_of_an_auction_is_found_by_equality():
    def profit(rng, bid):
        bids = np.concatenate([np.full_like(rival := rng.random((AGENTS, 1)), bid), rival], 1)
        return (bids[:, 0] == bids.max(axis=1)) * (2 - bid)

    found = sg.Problem(Case(profit)).value_and_grad([0.5], range(40))
    assert found.grad == approx(2 - 2 * 0.5, abs=0.15)
