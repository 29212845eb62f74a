"""Agents in turn: values against Python loops, gradients against differences, and mistakes."""

import itertools
import linecache
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad._backends.traced.elementwise import ELEMENTWISE
from simgrad._backends.traced.trace import do
from support.traced import Step, gradient, outside_the_source, result
from support.turns import RandomTurns, written_out

both_ways = pytest.mark.parametrize("eager", [False, True])
ONE = {"y": np.ones(())}


class Schelling(sg.Model):
    """It records the order and the draws, so that a Python loop can follow it."""

    steps, side, n = 2, 7, 30

    def __init__(self, dtype):
        self.dtype = dtype

    def start(self, rng):
        cells, n = rng.permutation(self.side**2), self.n
        grid = np.zeros_like(cells).at[cells[:n]].set(1 + np.arange(n) % 2)
        logs = {"order": np.zeros(n), "pick": np.zeros(n)}
        return sg.State(grid=grid.reshape(self.side, -1), cell=cells[:n], empty=cells[n:], **logs)

    def step(self, s, t, rng):
        side, (down, right) = self.side, np.indices((3, 3)).reshape(2, -1) - 1

        def turn(s, i):
            k = rng.integers(0, len(s.empty))
            here, there = s.cell[i], s.empty[k]
            row, column = here // side, here % side
            kind = s.grid[row, column]
            moves = (s.grid[(row + down) % side, (column + right) % side] == kind).sum() < 4
            moved = s.grid.at[row, column].set(0).at[there // side, there % side].set(kind)
            return s.replace(
                grid=sg.where(moves, moved, s.grid),
                cell=s.cell.at[i].set(sg.where(moves, there, here)),
                empty=sg.where(moves, s.empty.at[k].set(here), s.empty),
                pick=s.pick.at[i].set(k),
            )

        order = rng.permutation(self.n)
        return sg.in_turn(turn, s.replace(order=order), order)

    def observe(self, s):
        return vars(s)


@pytest.mark.parametrize(
    ("dtype", "eager"), [("float64", False), ("float32", False), ("float32", True)]
)
def test_schelling_is_what_a_python_loop_gives(dtype, eager):
    run = sg.run(Schelling(dtype), eager=eager)
    out = {name: run[name][0].astype(int) for name in ("grid", "cell", "empty", "order", "pick")}
    grid, cell, empty = (out[name][0].copy() for name in ("grid", "cell", "empty"))
    for t in (1, 2):
        for i in out["order"][t]:
            row, column = divmod(cell[i], 7)
            kind, k = grid[row, column], out["pick"][t][i]
            if (np.roll(grid, (1 - row, 1 - column), (0, 1))[:3, :3] == kind).sum() < 4:
                grid[row, column], grid[divmod(empty[k], 7)] = 0, kind
                cell[i], empty[k] = empty[k], cell[i]
        assert (out["grid"][t] == grid).all() and (out["cell"][t] == cell).all()
    assert (cell != out["cell"][0]).sum() > 5


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_each_elementwise_operation_gives_what_the_engine_does(dtype):
    special = [0.0, 0.3, 1.0, -1.0, 7.0, -2.5, 1e17, np.inf, -np.inf, np.nan]
    grid = np.array(list(itertools.product(special, special, [0.0, 0.4, 1.0]))).T
    draws = np.array([[0.5, 3.0, 40.0], [0.2, 0.6, 0.9], [0.3, 0.5, 0.99]]).repeat(100, 1)
    arities = {"select": 3, "checked": 3, "binomial": 3, "binomial_place": 3}

    def all_of(plain, quantile):
        found = []
        for own in ELEMENTWISE:
            code = getattr(own.value, "__code__", None)
            arity = arities.get(own.name) or (code.co_argcount if code else own.value.nin)
            is_quantile = own.name.startswith(("gamma", "poisson", "binomial"))
            operands = (quantile if is_quantile else plain)[:arity]
            found.append(sg.Array(do(own.name, *(x.node for x in operands)), operands[0].shape))
        return np.stack(found, -1)

    def step(t, rng, p):
        plain, quantile = list(grid + t), list(draws + t)

        def turn(table, i):
            return table.at[i].set(all_of([x[i] for x in plain], [x[i] for x in quantile]))

        expected = all_of(plain, quantile)
        return np.stack([sg.in_turn(turn, np.zeros(expected.shape), 300), expected])

    model = Step(step, (2, 300, len(ELEMENTWISE)), dtype)
    found, expected = sg.trace(model).run([1.0], [0])["y"][0, 1]
    tolerance = 1e-12 if dtype == "float64" else 1e-5
    for own, a, b in zip(ELEMENTWISE, found.T, expected.T, strict=True):
        # xsimd's powers of infinite, huge and negative numbers are not those of the C library.
        rows = (np.abs(grid[:2]) < 10).all(0) if own.name == "power" else slice(None)
        np.testing.assert_allclose(a[rows], b[rows], tolerance, tolerance, err_msg=own.name)


def test_arithmetic_on_the_agents_number_is_that_of_numpy():
    def formulas(i):
        j = 3 * i - 20
        return np.stack([j // 7, j % 7, np.clip(j, -4, 9), (j > i) * i - j * i, j // -3, j % -3])

    def step(t, rng, p):
        return sg.in_turn(lambda x, i: x.at[:, i].set(formulas(i)), np.zeros((6, 20)) + t, 20)

    assert (result(step, (6, 20)) == formulas(np.arange(20))).all()


@both_ways
def test_a_few_values_are_sorted_searched_and_shuffled(eager):
    table = np.random.default_rng(0).integers(5, size=(6, 5)) * 1.0

    def step(t, rng, p):
        def turn(x, i):
            row = sg.take(table, i)
            places = [np.searchsorted(np.sort(row), row, side=side) for side in ("left", "right")]
            return x.at[i].set(np.stack([np.argsort(row), *places, rng.permutation(5)]))

        return sg.in_turn(turn, np.zeros((6, 4, 5)), 6)

    order, left, right, shuffled = result(step, (6, 4, 5), eager=eager).transpose(1, 0, 2)
    assert (order == np.argsort(table, kind="stable")).all()
    assert (left == (table[:, None] < table[..., None]).sum(2)).all()
    assert (right == (table[:, None] <= table[..., None]).sum(2)).all()
    assert (np.sort(shuffled) == np.arange(5)).all() and len(np.unique(shuffled, axis=0)) > 3


@both_ways
def test_a_draw_belongs_to_its_agent_whatever_the_order_and_the_mask(eager):
    def drawn(order, among=None, eager=eager):
        def step(t, rng, p):
            def turn(x, i):
                return x.at[i].set(rng.normal(size=2) + 100 * rng.bernoulli(0.5))

            return sg.in_turn(turn, np.zeros((9, 2)), order, among=among).at[8].set(rng.normal())

        return result(step, (9, 2), eager=eager)

    usual, some = drawn(8, eager=False), np.arange(9) % 2 == 0
    assert len(np.unique(usual)) == 18 and np.ptp(usual, axis=1).max() < 50
    assert drawn(np.arange(8)[::-1], some[:8]) == approx(usual * some[:, None])
    assert drawn(8, np.zeros(8)) == approx(usual * (np.arange(9) == 8)[:, None])


def test_an_eager_body_can_branch_and_works_outside_a_model():
    seen = []

    def turn(s, i):
        seen.append(int(i))
        return s.replace(stock=s.stock - 2, got=s.got.at[i].set(1)) if s.stock >= 2 else s

    s = sg.in_turn(turn, sg.State(stock=5, got=np.zeros(4)), [3, 0, 1, 2], among=[1, 1, 0, 1])
    assert (seen, float(s.stock), np.asarray(s.got).tolist()) == ([3, 0, 1], 1, [1, 0, 0, 1])


def test_a_loop_on_constants_runs_while_it_is_traced():
    def step(t, rng, p):
        sums = sg.in_turn(lambda x, i: x.at[i].add(x[i - 1]), np.ones(20), 20)
        return np.asarray(sums) + sg.in_turn(lambda x, i: x, t, 5)

    assert (result(step, 20) == np.arange(2, 22)).all()


@both_ways
@pytest.mark.parametrize(
    "key", [2, (-1, 3), (slice(None), 1), ([0, 2, 0], [1, 1, 1]), ([3, 3],), (..., [4, 0])]
)
def test_updates_outside_a_loop_are_those_of_numpy(key, eager):
    def step(t, rng, p):
        parts = key if isinstance(key, tuple) else (key,)
        traced = tuple(np.add(k, t) if isinstance(k, int | list) else k for k in parts)
        values = p[: places.size].reshape(places.shape)
        return np.stack([(table * p[-1]).at[traced].set(values), (table + t).at[key].add(values)])

    def by_numpy(p):
        put, added = table * p[-1], table.copy()
        put[key] = values = p[: places.size].reshape(places.shape)
        np.add.at(added, key, values)
        return np.stack([put, added])

    table, p = np.arange(20.0).reshape(4, 5), np.linspace(1, 2, 11)
    places, weights = table[key], np.random.default_rng(0).normal(size=(2, 4, 5))
    assert result(step, (2, 4, 5), p=p, eager=eager) == approx(by_numpy(p))
    expected = [(weights * (by_numpy(p + unit) - by_numpy(p))).sum() for unit in np.eye(11)]
    assert gradient(Step(step, (2, 4, 5), p=p), weights) == approx(expected)


@pytest.mark.parametrize(("seed", "mode"), [(0, sg.exact), (8, sg.exact), (5, sg.smooth(3))])
def test_the_adjoint_of_a_random_body_agrees_with_differences(seed, mode):
    model = RandomTurns(seed, sg.in_turn, decides=mode != sg.exact, parts=2)
    simulation, x = sg.trace(model, mode=mode), model.p.start
    outputs, found = simulation.adjoint_vjp(x, [0], ONE)
    assert outputs["all"] == approx(sg.run(model, mode=mode, eager=True)["all"])
    for way in np.random.default_rng(seed).normal(size=(3, len(x))):
        up, down = (simulation.run(x + step * way, [0])["y"][0] for step in (1e-7, -1e-7))
        assert found[0] @ way == approx((up - down) / 2e-7, rel=1e-4)


@pytest.mark.parametrize("seed", [11, 13])
def test_a_random_body_has_the_gradients_of_the_loop_written_out(seed):
    models = [RandomTurns(seed, loop, decides=True, parts=2) for loop in (sg.in_turn, written_out)]
    (ours, found), (theirs, expected) = (
        sg.trace(model, mode=sg.straight_through()).adjoint_vjp(model.p.start, [0], ONE)
        for model in models
    )
    assert ours["all"] == approx(theirs["all"])
    assert found == approx(expected) and np.abs(expected).max() > 0.1


class Shop(sg.Model):
    """Each of 30 customers buys with probability p, while the 12 items last."""

    steps, p = 1, sg.Param(0.4, bounds=(0, 1))

    def start(self, rng):
        return sg.State(sold=0)

    def step(self, s, t, rng):
        def turn(sold, i):
            return sold + rng.bernoulli(self.p) * (sold < 12)

        return sg.State(sold=sg.in_turn(turn, s.sold, rng.permutation(30)))


def test_the_default_gradient_goes_through_decisions_in_turn():
    from scipy.stats import binom

    problem = sg.Problem(Shop(), maximize="sold", threads=2)
    estimate = problem.value_and_grad(problem.start, seeds=range(400))
    assert abs(estimate.grad[0]) == approx(
        30 * binom.cdf(11, 29, 0.4), abs=4 * estimate.grad_stderr[0]
    )
    assert estimate.grad_stderr[0] < 1.5


@pytest.mark.parametrize(
    "step",
    [
        lambda t, rng, p: sg.in_turn(lambda x, i: x.at[np.floor(p)].set(1), np.zeros(3), 3)[0],
        lambda t, rng, p: sg.in_turn(lambda x, i: 2 * x + i, t, np.argsort(p * np.arange(3))),
        lambda t, rng, p: sg.in_turn(lambda x, i: x + i, t, 3, among=np.arange(3) > p),
    ],
)
def test_an_index_an_order_or_a_mask_that_parameters_move_is_a_decision(step):
    assert sg.trace(Step(step)).dependence(["y"])[0]


def test_a_turn_costs_no_more_among_many_agents():
    n = 200_000
    ring = sg.Graph.grid(1, n, [[1, 0, 1]])

    def step(t, rng, p):
        def turn(x, i):
            mean = ring.mean(x * p)[i] + np.sin(x.reshape(-1, 2)[:, 0])[i // 2] / 9
            return sg.where((x > 0.01)[i], x.at[i].set(mean).at[i - 1].add(0.1), x)

        return sg.in_turn(turn, np.ones(n), n).mean()

    first = time.process_time()
    assert sg.trace(Step(step, p=0.5)).guesses([0.5], [0], {"y": np.ones(2)}, [1.0])[1][0, 0] > 0
    assert time.process_time() - first < 10  # A pass over the array in each turn takes minutes.


def test_loops_in_start_in_a_step_and_in_a_summary_share_a_gradient():
    class Chained(sg.Model):
        steps, rate = 2, sg.Param(0.3)

        def start(self, rng):
            def turn(x, i):
                return x.at[i].set(np.tanh(self.rate * x[i - 1] + rng.normal()))

            return sg.State(x=sg.in_turn(turn, np.zeros(20), 20))

        def step(self, s, t, rng):
            def turn(x, i):
                j = rng.integers(0, 20)
                gift = rng.gamma(self.rate) * (x[j] - s.x[i])
                return x.at[i].add(gift).at[j].add(-gift / 2)

            among = rng.bernoulli(0.7, size=20)
            return sg.State(x=sg.in_turn(turn, s.x, rng.permutation(20), among=among))

        def summarize(self, out):
            return {"y": sg.in_turn(lambda y, i: y * self.rate + out["x"][i], 0, 3)}

    simulation = sg.trace(Chained())
    up, down = (simulation.run([0.3 + step], [0])["y"][0] for step in (1e-6, -1e-6))
    assert simulation.vjp([0.3], [0], ONE)[1][0, 0] == approx((up - down) / 2e-6, rel=1e-4)
    assert sg.run(Chained())["y"] == approx(sg.run(Chained(), eager=True)["y"])


def test_threads_that_compile_and_run_at_once_agree():
    def run(threads):
        def step(t, rng, p):
            return sg.in_turn(lambda x, i: x.at[i].add(x[i - 1] * rng.uniform()), np.ones(77), 77)

        return sg.run(Step(step, 77), replications=8, threads=threads)["y"]

    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(run, [1, 2, 3])
    assert all((other == first).all() for other in others)


def test_a_fingerprint_sees_into_the_body():
    def fingerprint(function):
        def objective(out):
            return sg.in_turn(lambda x, i: function(x + i), out["y"][-1], 4)

        problem = sg.Problem(Step(lambda t, rng, p: p), minimize=objective)
        return problem.simulation.objective_fingerprint()

    assert fingerprint(np.sin).matches(fingerprint(np.sin))
    assert not fingerprint(np.sin).matches(fingerprint(np.cos))


def refusal(step, message, eager=False):
    """Return the line of code that the error names."""
    with pytest.raises(sg.ModelError, match=outside_the_source(message)) as raised:
        result(step, eager=eager)
    file, number = re.match(r"(.*), line (\d+)", str(raised.value)).groups()
    return linecache.getline(file, int(number))


def keep(x, i):
    return x + i


def leak(t, rng):
    seen = []
    sg.in_turn(lambda x, i: seen.append(x + i) or x + 1, t, 3)
    return seen[-1] + 1


def shared(t, rng):
    u = rng.uniform()
    return sg.in_turn(lambda x, i: x + u, t, 3)


@both_ways
@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda t, rng: sg.in_turn(keep, t, [0, 2, 2]), "0 to 2 once, but has 2 twice"),
        (lambda t, rng: sg.in_turn(keep, t, np.array([0, 2, 2]) + t), "has 2 twice"),
        (lambda t, rng: sg.in_turn(keep, t, np.array([0, 3, 1]) + t), "has 3 among"),
        (lambda t, rng: sg.in_turn(keep, t, np.array([0, 1.5, 2]) + t), "has 1.5 among"),
        (lambda t, rng: sg.in_turn(keep, t, np.array([0, -1, 1]) + t), "has -1 among"),
        (lambda t, rng: sg.in_turn(keep, t, 0), "no number of agents"),
        (lambda t, rng: sg.in_turn(keep, t, t + 3), "a plain number"),
        (lambda t, rng: sg.in_turn(keep, t, np.arange(3) > t), "not a mask"),
        (lambda t, rng: sg.in_turn(keep, t, 3, among=[1, 0]), "there are 3 agents"),
        (lambda t, rng: sg.in_turn(t, keep, 3), "must be a function"),
        (lambda t, rng: sg.in_turn(keep, (t, t), 3), "not tuple"),
        (lambda t, rng: sg.in_turn(lambda x, i: None, t, 3), "not NoneType"),
        (lambda t, rng: sg.in_turn(lambda x, i: x[i], np.ones(3), 3), r"shape \(3,\) before"),
        (lambda t, rng: sg.in_turn(lambda s, i: s.x, sg.State(x=t), 3), "gets the fields x"),
        (lambda t, rng: sg.in_turn(lambda x, i: sg.in_turn(keep, x, 2), t, 3), "another's body"),
        (lambda t, rng: sg.in_turn(lambda x, i: x.at[i].set(x), np.ones(3), 3), "do not fit"),
        (lambda t, rng: sg.in_turn(lambda x, i: x.at[i / 2].set(0), np.ones(3), 3), "whole"),
        (lambda t, rng: sg.in_turn(lambda x, i: x.at[i].set(t), np.ones(3), 4)[0], "index 3 is"),
        (leak, "is used outside it"),
        (shared, "is used in a turn"),
    ],
)
def test_a_mistake_is_told_at_the_users_line(step, message, eager):
    assert "in_turn" in refusal(lambda t, rng, p: step(t, rng), message, eager)


def test_an_index_out_of_range_is_told_at_its_own_line():
    def turn(x, i):
        own = x[i // 4, i % 4]
        other = x[0, i - 5]
        return x.at[0, 0].set(own + other)

    line = refusal(lambda t, rng, p: sg.in_turn(turn, np.ones((3, 4)) + t, 9)[0, 0], "-5 is out")
    assert "other =" in line


def test_a_long_sort_is_refused():
    def step(t, rng, p):
        return sg.in_turn(lambda x, i: np.sort(x), np.ones(300) + t, 2)[0]

    assert "sort" in refusal(step, "at most 256 values")


def test_a_users_operation_is_refused_only_on_values_of_the_turn():
    double = sg.operation(lambda x: 2 * x, lambda x, cotangent: 2 * cotangent)
    assert result(lambda t, rng, p: sg.in_turn(lambda x, i: x + double(p), t, 3)) == 6
    line = refusal(lambda t, rng, p: sg.in_turn(lambda x, i: double(x), t, 3), "turn to turn")
    assert "double(x)" in line


def test_an_operation_that_has_no_code_is_refused():
    def turn(x, i):
        return sg.Graph.within(x, 1.0).sum(x)

    line = refusal(lambda t, rng, p: sg.in_turn(turn, np.eye(2) + t, 2)[0, 0], "turn to turn")
    assert "within" in line


@pytest.mark.parametrize(
    ("n", "eager", "is_index"), [(5, True, 0), (50_000, False, 0), (9, False, 1)]
)
def test_a_nan_is_blamed_on_its_line_however_many_agents_there_are(n, eager, is_index):
    def turn(s, i):
        unused = sg.where(i < 0, s.y.at[np.floor(np.log(-1 - i))].set(0), s.y)
        root = np.sqrt(n - 2.5 - i)
        y = unused.at[np.floor(root)].set(1) if is_index else unused.at[i].set(s.x[i - 1])
        return sg.State(x=s.x.at[i].set(root), y=y)

    def step(t, rng, p):
        return sg.in_turn(turn, sg.State(x=np.zeros(n) + t, y=np.zeros(n)), n).y.sum()

    assert "root =" in refusal(step, "root of a negative number", eager)


def test_a_counter_in_python_is_refused_at_its_line():
    def step(t, rng, p):
        stock = 3 + t

        def buy(sold, i):
            nonlocal stock
            buys = stock > 0
            stock = stock - buys
            return sold + buys

        return sg.in_turn(buy, 0, 6)

    assert result(step, eager=True) == 3
    with pytest.raises(sg.ModelError, match=r"differs from call to call.*\n +.*stock"):
        result(step)


def test_ctrl_c_ends_a_loop_that_would_take_an_hour():
    def step(t, rng, p):
        return sg.in_turn(lambda x, i: x.at[i].set(np.sin(x + t).sum()), np.ones(n), n)[0]

    n = 400_000
    simulation = sg.trace(Step(step))
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        with pytest.raises(KeyboardInterrupt):
            simulation.run([1.0], [0])
    finally:
        signal.signal(signal.SIGALRM, before)


def test_a_plain_array_says_how_to_get_an_at():
    with pytest.raises(sg.ModelError, match=outside_the_source("np.zeros_like")):
        result(lambda t, rng, p: np.zeros(3).at[t].set(1), 3)
