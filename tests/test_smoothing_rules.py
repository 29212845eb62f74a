"""A decision means the same in a traced model, in an event model and in the C++ headers."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.special import expit

import simgrad as sg
from simgrad import _core, events
from support.paths import ROOT
from support.traced import Once

MODES = [sg.exact, sg.smooth(3), sg.smooth(3, threshold=0.1), sg.straight_through(3)]

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def traced(function, x, mode, seeds=(0,)):
    """Return the values of `function(x, rng)`, and the gradient of their sum."""
    model = sg.trace(Once(lambda rng, x: function(x, rng), x), mode=mode, gradient="adjoint")
    shape = model.run(np.ravel(x), [0])["y"].shape[2:]
    last = np.stack([np.zeros(shape), np.ones(shape)])
    outputs, gradients = model.vjp(np.ravel(x), seeds, {"y": last})
    return outputs["y"][:, 1], gradients


def event(function, x, mode, seeds=(0,)):
    model = events.EventModel(function, x, mode=mode)
    values, jacobians = (own["value"] for own in model.jacobian(np.ravel(x), seeds))
    assert model.run(np.ravel(x), seeds[:1])["value"] == approx(values[:1], nan_ok=True)
    return values, jacobians.reshape(len(values), -1, np.size(x)).sum(axis=1)


# Each makes a number (n), a truth value (t) or a whole number (w) from those that it names.
GRAMMAR = {
    "n": [
        "({n} + {n})",
        "({n} * {n})",
        "({n} - {w})",
        "(0.7 * {t})",
        "({t} * {n})",
        "abs({n})",
        "({n} % 0.75)",
        "np.exp(-0.1 * {w})",
        "sg.where({t}, {n}, {n})",
        "sg.where({w}, {n}, 0.3)",
        "sg.maximum({n}, {n})",
        "sg.minimum({n}, 0.5, scale=2.0)",
        "np.maximum({n}, 0.0)",
        "np.minimum({n}, {n})",
        "np.clip({n}, -0.5, 1.0)",
        "np.round({n}, 1)",
    ],
    "t": [
        "({n} > {n})",
        "({n} <= 0.5)",
        "(0.0 < {n})",
        "({n} >= {n})",
        "({w} > 0)",
        "({w} <= {w})",
        "({w} == 1)",
        "({w} != {w})",
        "np.logical_and({t}, {w})",
        "np.logical_or({t}, {t})",
        "np.logical_xor({t}, {t})",
        "np.logical_not({w})",
        "sg.where({t}, 0, 1)",
        "sg.greater({n}, {n}, scale=0.5)",
        "np.maximum({t}, {t})",
    ],
    "w": [
        "np.floor({n})",
        "np.ceil({n})",
        "np.rint({n})",
        "np.trunc({n})",
        "np.sign({n})",
        "({n} // 0.5)",
        "({w} // 2)",
        "({w} % 3)",
        "({w} + {t})",
        "({w} * {w})",
        "abs({w})",
        "sg.maximum({w}, 2)",
        "np.clip({w}, 0, 2)",
        "sg.where({t}, {w}, 2)",
    ],
}
LEAVES = {"n": "{x}", "t": "({x} > {x})", "w": "np.floor({x})"}


def expression(random, kind, depth):
    if kind == "x":
        return "abc"[random.integers(3)]
    first, *rest = (random.choice(GRAMMAR[kind]) if depth else LEAVES[kind]).split("{")
    return first + "".join(expression(random, own[0], max(depth - 1, 0)) + own[2:] for own in rest)


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize("form", ["numbers", "arrays"])
def test_random_expressions_have_the_same_values_and_gradients_in_both_kinds(form, mode):
    random = np.random.default_rng([MODES.index(mode), form == "arrays"])
    sources = [expression(random, "ntw"[i % 3], 1 + i // 3 % 3) for i in range(54)]
    functions = [eval(f"lambda a, b, c: 1.0 * {source}") for source in sources]
    x = random.uniform(-2, 2, (len(sources), 3, *([2] if form == "arrays" else [])))
    if mode.name != "smooth":  # Quarters make ties, and are added and multiplied exactly.
        x[::2] = np.round(2 * x[::2]) / 2

    def model(x, rng):
        return np.stack([function(*row) for function, row in zip(functions, x, strict=True)])

    ours, theirs = (
        np.column_stack([own.reshape(len(sources), -1) for own in kind(model, x, mode)])
        for kind in (traced, event)
    )
    differing = [
        s for s, a, b in zip(sources, ours, theirs, strict=True) if a != approx(b, abs=1e-9)
    ]
    assert not differing
    assert np.count_nonzero(ours[:, -3:].any(axis=1)) > 4


STAIR = 1.5 + (expit(0.4) - 0.5) / (expit(2) - expit(-2))
RISE = 4 * expit(0.4) * expit(-0.4)
SMOOTH, THROUGH = sg.smooth(4), sg.straight_through(4)


@pytest.mark.parametrize("kind", [traced, event])
@pytest.mark.parametrize(
    ("function", "at", "mode", "value", "derivative"),
    [
        (lambda x: sg.maximum(x, 0.0), -0.1, THROUGH, 0, expit(-0.4)),
        (lambda x: np.maximum(x, 0.0), -0.1, SMOOTH, math.log1p(math.exp(-0.4)) / 4, expit(-0.4)),
        (lambda x: np.maximum(x, 0.0), 0.0, sg.exact, 0, 0.5),
        (lambda x: np.clip(x, 0.0, 1.0), -0.1, SMOOTH, 0, 0),
        (np.floor, 2.1, SMOOTH, STAIR, RISE / (expit(2) - expit(-2))),
        (np.floor, 2.1, THROUGH, 2, 1),
        (round, 1.6, SMOOTH, STAIR, RISE / (expit(2) - expit(-2))),
        (abs, 0.0, sg.exact, 0, 0),
        (lambda x: x > 0, 0.1, SMOOTH, expit(0.4), RISE),
        (lambda x: x >= 0, 0.0, THROUGH, 1, 1),
        (lambda x: (x > 0) & (x < 9) | (x > 99), 0.1, THROUGH, 1, RISE),
        (lambda x: sg.where(~(x > 0), 3.0, x), 0.1, sg.exact, 0.1, 1),
        (lambda x: sg.where(~(x > 0), 1.0, 0.0), 0.1, SMOOTH, expit(-0.4), -RISE),
        (lambda x: np.where(x > 0, 1.0, 0.0), 0.1, THROUGH, 1, RISE),
        (lambda x: sg.where(x, 1.0, 0.0), 0.3, SMOOTH, 1, 0),
        (lambda x: sg.where(x > 0, np.log(x), 0.0), -1.0, THROUGH, 0, 0),
        (lambda x: sg.where(x > 0, x**0.7, 2 * x), -1.0, THROUGH, -2, 2),
        (lambda x: sg.where(x > 0, np.sqrt(x), x), -1.0, sg.smooth(4, 0.05), -1, 1),
        (lambda x: sg.where(x < np.inf, sg.minimum(x, np.inf), 0.0), 2.0, SMOOTH, 2, 1),
    ],
)
def test_a_rule_has_its_closed_form(kind, function, at, mode, value, derivative):
    values, gradients = kind(lambda x, rng: function(x), at, mode)
    assert (values[0], gradients[0, 0]) == approx((value, derivative), abs=1e-12)


@pytest.mark.parametrize("kind", [traced, event])
def test_a_smooth_floor_has_no_jump_where_its_steps_meet(kind):
    values, _ = kind(lambda x, rng: np.floor(x), [2.5 - 1e-9, 2.5 + 1e-9], sg.smooth(1))
    assert values[0] == approx([2, 2], abs=1e-8)


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_reductions_of_decisions_agree(mode):
    def model(x, rng):
        over = x > 0.3
        parts = [x.max(), np.min(x, axis=0), x.max(1, keepdims=True), over.sum(0), over.mean()]
        parts += [over.any(), np.all(over, axis=1), ~over[0] & (x[1] < 1), over.astype(float)[1]]
        parts += [np.where(over, x, 0).sum(), x.clip(0.1, None)[0], over.reshape(-1)[2]]
        parts += [np.logical_and(over, x // 0.1)]
        return np.concatenate([np.ravel(1.0 * part) for part in parts])

    x = np.array([[0.5, 0.1, 0.5], [0.5, -0.2, 0.4]])
    for ours, theirs in zip(traced(model, x, mode), event(model, x, mode), strict=True):
        assert ours == approx(theirs)


def test_python_sees_the_exact_outcome_of_a_smoothed_decision():
    def model(x, rng):
        count, over = sum(own > 0 for own in x), x > 0
        tally = np.zeros(3)
        tally += over
        seen = [count == 2, [7, 8, 9][count], len(range(round(x[2]))), len(x[over]), tally.sum()]
        return [*map(float, seen), np.arange(9)[np.floor(x).astype(int)][2], 5 if over[0] else 6]

    x = [0.01, -0.01, 2.01]
    assert event(model, x, sg.smooth(1))[0].tolist() == [[1, 9, 2, 2, 2, 2, 5]]


@pytest.mark.parametrize("mode", MODES[1:], ids=str)
def test_code_that_never_asked_for_smoothing_runs_as_in_the_exact_mode(mode):
    def model(x, rng):
        over, queue = x > 0, events.Queue(events.Calendar())
        for place, own in enumerate(x):
            queue.put(place, priority=own > 0)
        count = over.sum()
        seen = [queue.get(), np.bincount(over)[1], len(np.where(over, "yes", "no")[0])]
        seen += [np.floor(x[2]).astype(int), math.sqrt(count), divmod(count, 2)[1]]
        seen += [len(rng.normal(size=count)), {2: 5}[count], int(f"{round(x[2]):d}")]
        seen += [max(int(rng.integers(count - 1)) for _ in range(50))]
        return [*map(float, seen), sg.where(True, x[0], None)]

    x = [0.01, -0.01, 2.01]
    assert event(model, x, mode)[0].tolist() == event(model, x, sg.exact)[0].tolist()


def test_a_weight_that_was_asked_for_is_not_dropped_in_silence():
    def into_floats(x, rng):
        counts = np.zeros(1)
        counts += sg.where(x > 0, 1, 0)

    for model in (lambda x, rng: math.exp(1 + sg.greater(x, 0)), into_floats):
        with pytest.raises(sg.ModelError, match="would lose a derivative"):
            event(model, 0.1, sg.smooth())


@pytest.mark.parametrize("kind", [traced, event])
@pytest.mark.parametrize("mode", [sg.smooth(8), sg.straight_through(8)], ids=str)
def test_a_comparison_with_a_uniform_draw_keeps_its_mean(kind, mode):
    """A plain logistic at this slope would have the mean 0.09."""

    def coins(p, rng):
        each = [rng.random(2000) < p, p >= rng.uniform(size=2000), 1 - (rng.random(2000) > p)]
        return np.stack([own.mean() for own in each])

    values, gradients = kind(coins, 0.01, mode)
    assert values[0] == approx([0.01] * 3, abs=0.006)
    assert gradients[0, 0] == approx(3, rel=0.1)


CASES = np.genfromtxt(ROOT / "tests/cpp/smoothing_rules.txt", dtype=None, encoding="ascii").tolist()
RULES = {
    "greater": sg.greater,
    "maximum": sg.maximum,
    "minimum": sg.minimum,
    "branch": lambda a, b, scale: sg.where(sg.greater(a, 0, scale) * (b > 0), np.log(a), 3 * b),
}


def mode_of(name, slope, threshold):
    return sg.Mode(name, slope, threshold) if name != "exact" else sg.exact


@pytest.mark.parametrize("kind", [traced, event])
@pytest.mark.parametrize("mode", sorted({row[1:4] for row in CASES}), ids=str)
def test_the_rules_are_those_that_the_cpp_headers_are_held_to(kind, mode):
    rows = [row for row in CASES if row[1:4] == mode and row[0] in RULES]

    def model(x, rng):
        return np.stack([1.0 * RULES[row[0]](*x[i], row[6]) for i, row in enumerate(rows)])

    values, gradients = kind(model, [row[4:6] for row in rows], mode_of(*mode))
    found = np.column_stack([values[0], gradients.reshape(-1, 2)])
    assert found == approx(np.array([row[7:] for row in rows]), abs=1e-9)


def test_the_rule_of_a_uniform_draw_is_that_of_the_cpp_header():
    rows = [row for row in CASES if row[0] == "bernoulli"]
    for _, *mode, p, u, scale, value, derivative, _ in rows:
        coin = lambda p, rng: sg.greater(p, _core.Uniform(u), scale)  # noqa: B023, E731
        values, gradients = event(coin, p, mode_of(*mode))
        assert (values[0], gradients[0, 0]) == approx((value, derivative), abs=1e-9)

        # A traced model cannot be given its uniform number, so it tells which one it drew.
        def told(p, rng, scale=scale):
            return np.stack([sg.greater(p, u := rng.random(()), scale), u])

        ((value, u),), gradient = traced(told, p, mode_of(*mode))
        assert np.ravel(event(coin, p, mode_of(*mode))[1]) == approx(gradient[0], abs=1e-9)
        assert event(coin, p, mode_of(*mode))[0] == approx([value])
    assert len(rows) == 9
