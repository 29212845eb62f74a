"""Sorts, searches and top_k: their gradients, modes and errors. test_like_numpy has the values."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import expit
from scipy.stats import norm

import simgrad as sg
from simgrad import events
from simgrad._backends.traced.nodes import reached
from simgrad._backends.traced.programs import AdjointGraph
from support.traced import Step, gradient, outside_the_source, result

X = np.array([3.0, 1.0, 4.1, 1.5, 9.0, 2.6])
MODES = [sg.exact, sg.smooth(3), sg.straight_through(3)]
CONTINUOUS = {
    "sort": lambda x: np.sort(x.reshape(2, 3), axis=0).ravel() @ X,
    "partition": lambda x: np.partition(x, 2)[2],
    "median": lambda x: np.median(x) + np.median(x.reshape(2, 3), axis=1)[0],
    "quantile": lambda x: np.quantile(x, [0.3, 0.95]).sum(),
    "quantile by q": lambda x: np.quantile(X, x[0] / 10) + np.percentile(x, 7 * x[:2]).sum(),
    "interp by x": lambda x: np.interp(x, [1.2, 2, 5], [1, 4, 2]).sum(),
    "interp by all": lambda x: np.interp(x[:3] * 0.9, xp=np.sort(x), fp=x**2).sum(),
    "interp to its ends": lambda x: np.interp(x, [1.2, 5], [0, 1], left=0, right=1).sum(),
    "interp on a ring": lambda x: np.interp(x, x[3:] + 0.27, x[:3], period=x[2]).sum(),
    "bincount": lambda x: np.bincount([0, 1, 1, 2, 0, 0], x**2, 5)[0],
    "histogram by weights": lambda x: np.histogram(X, [0, 2, 10], weights=x, density=True)[0][0],
}
JUMPING = {
    "argsort": lambda x: x[np.argsort(x)][2] + np.argsort(x)[0],
    "argpartition": lambda x: np.take_along_axis(x, np.argpartition(x, 2), 0)[2],
    "searchsorted": lambda x: np.searchsorted([1.1, 2.0, 3.3], x).sum() * x[0],
    "digitize": lambda x: np.digitize(x, [3.3, 2.0, 1.1]).sum() * x[0],
    "histogram": lambda x: np.histogram(x, 3, density=True)[0][0],
    "lower quantile": lambda x: np.quantile(x, x[0] / 10, method="lower"),
    "interp with a left": lambda x: np.interp(x, [1.2, 2, 5], [1, 4, 2], left=x[0]).sum(),
    "interp with a step": lambda x: np.interp(x, [0, 2, 2, 5], [1, 4, 0, 2]).sum(),
    "count_nonzero": lambda x: np.count_nonzero(x > 2) * x[0],
    "isnan": lambda x: np.where(np.isnan(y := x * [1, np.nan, 1, 1, 1, 1]), 0, y)[[0, 1]].sum(),
    "nan_to_num": lambda x: np.nan_to_num(x + np.array([0, np.nan, 0, 0, np.inf, 0]), posinf=2) @ X,
    "top_k": lambda x: (sg.top_k(x, 2) * x).sum(),
    "rank_by": lambda x: (sg.rank_by(x, [0, 1, 0, 1, 0, 1]) * x).sum(),
    "winners": lambda x: (sg.winners([0, 1, 0, 1, 0, 1], x) * x).sum(),
}
ALL = CONTINUOUS | JUMPING


def differences(function, x, step=1e-6):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


def of_parameters(function, shape=(), p=X, **options):
    return Step(lambda t, rng, p: function(p), shape, p=p, **options)


@pytest.mark.parametrize("name", ALL)
def test_the_pathwise_gradient_is_numpys_and_only_jumps_count_as_decisions(name):
    model = of_parameters(ALL[name])
    assert gradient(model, gradient="adjoint") == approx(differences(ALL[name], X), abs=1e-6)
    assert sg.trace(model).dependence(["y"])[0] == (name in JUMPING)


@pytest.mark.parametrize("name", ALL)
def test_an_event_model_has_numpys_value_and_derivative(name):
    model = events.EventModel(lambda p, rng: {"y": ALL[name](p.x)}, {"x": sg.Param(X)})
    outputs, found = sg.trace(model, gradient="adjoint").vjp(X, [0], {"y": 1.0})
    assert outputs["y"][0] == approx(ALL[name](X))
    assert found[0] == approx(differences(ALL[name], X), abs=1e-6)


@pytest.mark.parametrize("mode", MODES[1:], ids=str)
def test_a_permutation_is_exact_in_the_other_modes(mode):
    def picked(x):
        values = x + np.array([0, 0, np.inf, 0, 0, 0])
        return values[np.argsort(values)][:5]

    assert result(lambda t, rng, p: picked(p), 5, p=X, mode=mode).tolist() == picked(X).tolist()
    assert gradient(of_parameters(picked, 5), np.arange(5), mode=mode).tolist() == [
        3,
        0,
        0,
        1,
        4,
        2,
    ]


@pytest.mark.parametrize("eager", [False, True])
def test_isnan_clears_a_nan_and_leaves_the_blame_for_another(eager):
    def cleared(t, rng, p):
        logs = np.log(p - 2)
        return np.where(np.isnan(logs), 0, logs)

    assert result(cleared, 6, p=X, eager=eager) == approx(np.log(np.where(X > 2, X - 2, 1)))
    with pytest.raises(sg.ModelError, match=outside_the_source("the root of a negative number")):
        result(lambda t, rng, p: cleared(t, rng, p) + np.sqrt(p - 2), 6, p=X, eager=eager)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("seed", range(3))
def test_top_k_marks_the_first_of_the_largest_in_each_row(seed, dtype):
    random = np.random.default_rng(seed)
    values = random.choice([-np.inf, -1, 0, 0.5, 2, np.inf], (4, length := 1 + 20 * seed))
    counts = np.array([0, length, *random.integers(length + 1, size=2)])
    wanted = [
        [i in sorted(range(length), key=lambda j: -row[j])[:k] for i in range(length)]
        for row, k in zip(values, counts, strict=True)
    ]

    def chosen(t, rng, p):
        return sg.top_k(values * p, counts + 0.3 * (p - 1))

    assert sg.top_k(values, counts).tolist() == wanted
    for options in ({}, {"eager": True}, {"mode": sg.straight_through(2)}):
        assert result(chosen, values.shape, dtype, **options).tolist() == wanted
    smoothed = result(chosen, values.shape, dtype, mode=sg.smooth(50))
    assert smoothed.sum(1) == approx(counts, abs=1e-3)


def test_a_smooth_top_k_is_a_logistic_about_the_threshold_that_adds_up_to_k():
    weights = expit(2 * (X - (4.1 + 3.0) / 2))
    near = weights * (1 - weights)
    wanted = weights + (2 - weights.sum()) * near / near.sum()
    found = result(lambda t, rng, p: sg.top_k(p, 2, scale=3), 6, p=X, mode=sg.smooth(6))
    assert found == approx(wanted)
    tied = result(lambda t, rng, p: sg.top_k(p * np.ones(8), 3), 8, mode=sg.smooth(6))
    assert tied == approx(3 / 8)


def test_the_derivative_by_k_is_the_value_at_the_margin():
    def total(k):
        return (sg.top_k(X, k) * X).sum()

    for mode in MODES[1:]:
        assert gradient(of_parameters(total, p=2.0), mode=mode) == approx((4.1 + 3.0) / 2)
        assert gradient(of_parameters(total, p=2.3), mode=mode) == approx(3.0)


SMOOTHED = {
    "top_k": lambda x: sg.top_k(x, x[5]) @ X,
    "searchsorted": lambda x: np.searchsorted(np.sort(x[:4]), x * 1.1) @ X,
    "histogram": lambda x: np.histogram(x, 4, (x[1] - 0.3, 5))[0] @ X[:4],
}


@pytest.mark.parametrize("name", SMOOTHED)
def test_a_smooth_rule_is_continuous_has_its_derivative_and_sharpens_to_the_exact_value(name):
    model = of_parameters(SMOOTHED[name])
    simulation = sg.trace(model, mode=sg.smooth(3))
    wanted = differences(lambda x: simulation.run(x, [0])["y"][0, 1], X)
    assert gradient(model, mode=sg.smooth(3)) == approx(wanted, abs=1e-6)
    assert np.abs(wanted).max() > 0.1
    path = X + np.linspace(0, 1.5, 2000)[:, None] * [1, 0.1, -1, 0.2, -3, 1]
    smooth, exact = (
        sg.trace(model, mode=m).run(path, range(2000))["y"][:, 1] for m in MODES[1::-1]
    )
    assert np.abs(np.diff(smooth)).max() < 0.3 < 1 <= np.abs(np.diff(exact)).max()
    whole = np.where(np.arange(6) == 5, 2.0, X)
    sharp = sg.run(of_parameters(SMOOTHED[name], p=whole), mode=sg.smooth(500))["y"][0, 1]
    assert sharp == approx(sg.run(of_parameters(SMOOTHED[name], p=whole))["y"][0, 1], abs=1e-3)


def test_whole_numbers_are_searched_half_way_between():
    def places(t, rng, p):
        counts = np.arange(4) + (p > 0)
        return np.stack([np.searchsorted([1, 3, 3], counts, side) for side in ("left", "right")])

    wanted = np.array([[0, 1, 1, 3], [1, 1, 3, 3]])
    assert result(places, (2, 4), mode=sg.smooth(40)) == approx(wanted, abs=1e-6)


HALF = np.arange(400) < 200
# Half of 400 standard normal values are shifted by p, which is 0.
KNOWN = {
    "median": (np.median, 0.5),
    "top_k": (lambda x: (sg.top_k(x, 200) * HALF).sum(), 100 * norm.pdf(0)),
    "argsort": (lambda x: (np.argsort(x)[200:] < 200).sum(), 100 * norm.pdf(0)),
    "rank_by": (lambda x: sg.rank_by(x)[:200].mean(), 200 * norm.pdf(0) / np.sqrt(2)),
    "searchsorted": (lambda x: np.searchsorted(np.sort(x), 0.5), -200 * norm.pdf(0.5)),
    "histogram": (lambda x: np.histogram(x, 2, (0, 2))[0][0], 200 * (norm.pdf(0) - norm.pdf(1))),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_default_gradient_is_the_known_one(name):
    function, truth = KNOWN[name]
    model = Step(lambda t, rng, p: function(rng.normal(size=400) + p * HALF), p=0.0)
    found = sg.Problem(model, minimize="y").value_and_grad([0.0], seeds=range(400))
    assert found.grad[0] == approx(truth, abs=4 * found.grad_stderr[0])
    assert found.grad_stderr[0] < 0.1 * abs(truth)
    assert ("adjoint" in found.estimator) == (name == "median")


@pytest.mark.parametrize("name", ["top_k", "searchsorted"])
def test_the_guess_of_a_corrected_gradient_is_near_the_known_one(name):
    function, truth = KNOWN[name]
    model = Step(lambda t, rng, p: function(rng.normal(size=400) + p * HALF))
    guesses = sg.trace(model).guesses([0.0], range(400), {"y": np.array([0, 1.0])}, [1.0])[1]
    assert guesses[:, 0].mean() == approx(truth, rel=0.3)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_no_array_of_a_run_or_its_adjoint_is_much_longer_than_the_agents(mode):
    def everything(t, rng, p):
        x = rng.normal(size=500) * p
        cell, edges = rng.binomial(499, sg.logistic(x)), np.sort(x)
        parts = [
            x[np.argsort(x)] + np.quantile(x, sg.logistic(x)) + np.interp(x, edges, x),
            x[np.searchsorted(edges[1:], x)] + np.histogram(x, 500)[0] + sg.top_k(x, 9 * p),
            sg.rank_by(x, cell) + sg.winners(cell, x, x > 0) + x[sg.random_pairs(rng, cell)],
            x[sg.match(rng, cell, cell, x > 0)[2]],
        ]
        return sum(parts).sum()

    simulation = sg.trace(Step(everything), mode=mode)
    recording = simulation.engines.recording(mode)
    adjoint = AdjointGraph(recording, ["y"], ["expected" if mode == sg.exact else "through"])
    nodes = reached(recording.after + adjoint.after_step, lambda node: node.operands)
    assert max(node.size for node in nodes) <= 1000


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: sg.top_k(X, -1), "k is not from 0 to the number of values, 6: it is -1"),
        (lambda p: sg.top_k(X, 7), "k is not from 0"),
        (lambda p: sg.top_k(X, np.nan), "k is not from 0"),
        (lambda p: sg.top_k(X, 2.5), "k is 2.5, which is not whole"),
        (lambda p: sg.top_k(X, 8 * p), "k is not from 0"),
        (lambda p: sg.where(sg.top_k(X * p, -2 * p), 1, 2), "k is not from 0"),
        (lambda p: sg.top_k(X, np.sqrt(-p)), "the root of a negative"),
        (lambda p: sg.top_k(np.log(X - 2 * p), 1), "the logarithm of a negative"),
        (lambda p: sg.top_k(X, [1, 2]), "k has shape"),
        (lambda p: np.quantile(X * p, 50), "q is not from 0 to 1"),
        (lambda p: np.quantile(X * p, 0.5, method="hazen"), "no quantiles by the method"),
        (lambda p: np.median(np.log(X - 2 * p)), "the logarithm of a negative"),
        (lambda p: np.partition(X * p, 6), "no place among 6"),
        (lambda p: np.searchsorted(X, p), "not in increasing order"),
        (lambda p: np.interp(2, X * p, X), "xp is not in increasing order"),
        (lambda p: np.interp(p, [1, 2], [1]), "xp has 2 values, and fp 1"),
        (lambda p: np.histogram(X * p, "auto")[0], "number of bins must be known"),
        (lambda p: np.histogram(X * p, 3, (2, 1))[0], "ends below its start"),
        (lambda p: np.bincount((X * p).astype(int)), "number of bins must be known"),
        (lambda p: np.take_along_axis(X * p, np.zeros((1, 1), int), 0), "the indices"),
    ],
)
def test_bad_input_is_an_error_at_the_users_line(function, message):
    for mode in MODES[:2]:
        with pytest.raises(sg.ModelError, match=outside_the_source(message)) as raised:
            result(lambda t, rng, p: function(p).sum(), mode=mode)
        assert str(raised.value).startswith(f"{__file__}, line {function.__code__.co_firstlineno}:")


def test_k_may_be_a_whole_parameter_or_an_event_models_number():
    model = of_parameters(lambda k: sg.top_k(X, k) @ X)
    model.p = sg.Param(2, bounds=(0, 6), integer=True)
    found = sg.Problem(model, minimize="y").value_and_grad([2], seeds=range(2))
    assert (found.value, found.grad[0]) == approx((13.1, (4.1 + 3.0) / 2))
    model = events.EventModel(
        lambda p, rng: {"y": sg.top_k(X, round(p.k)) @ X}, {"k": sg.Param(2.2)}
    )
    assert events.estimate(model, replications=2)["y"].value.mean == approx(13.1)
