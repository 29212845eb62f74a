"""A turn reads one agent's sum over a graph that the step made, at the cost of its own links."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad._backends.traced.turns import generator, native
from simgrad._backends.traced.turns.values import Values
from support.traced import Step, gradient, result


def reads(n):
    """Each takes the time, a parameter and the generator, and gives a function of the state."""
    random = np.random.default_rng(n)
    points, ends = random.uniform(0, n**0.5, (n, 2)), random.integers(n, size=(2, 2 * n))
    weights, fixed = random.uniform(size=2 * n), sg.Graph(ends.T, n)

    def within(t, p, rng):
        return sg.Graph.within(points + t, 1.3, wrap=n**0.5).mean

    def by_pair(t, p, rng):
        near = sg.Graph.within(points * p + t, 1.3)
        pull = np.exp(-near.distances) * rng.random(name="pull")
        return lambda x: near.sum(np.sin(x[near.sources] - p * x[near.targets]) * pull)

    def columns(t, p, rng):
        near = sg.Graph.nearest(points + t, 2)
        return lambda x: near.mean(np.stack([x, x * x / (p + x * x)], axis=1))

    def rewired(t, p, rng):
        return sg.Graph.from_links(*(ends + t), n, weights=weights * p).mean

    def weighted(t, p, rng):
        return lambda x: fixed.sum(np.tanh(x), weights=p * np.cos(fixed.targets))

    def groups(t, p, rng):
        return lambda x: sg.mean_by(np.sin(p * x), ends[0, :n] + t, n)

    return {own.__name__: own for own in (within, by_pair, columns, rewired, weighted, groups)}


def relaxed(kind, n, in_python=False):
    made = reads(n)[kind]

    def step(t, rng, p):
        read, x = made(t, p, rng), np.cos(np.arange(n) * p + t)

        def turn(x, i):
            return x.at[i].set(0.5 * x[i] + 0.3 * read(x)[i].sum())

        if not in_python:
            return sg.in_turn(turn, x, np.arange(n)[::-1])
        for i in reversed(range(n)):
            x = turn(x, i)
        return x

    return step


kinds = pytest.mark.parametrize("kind", reads(2))


@kinds
@pytest.mark.parametrize("n", [5, 20])
def test_values_and_derivatives_are_those_of_a_python_loop(kind, n):
    ours, plain = relaxed(kind, n), relaxed(kind, n, in_python=True)
    assert result(ours, n) == approx(result(plain, n, eager=True))
    weights, mode = np.linspace(1, 2, n), sg.smooth()
    runs = sg.trace(Step(ours, n), mode=mode).run([[1 + 1e-6], [1 - 1e-6]], [0, 0])
    up, down = runs["y"][:, 1] @ weights
    assert gradient(Step(ours, n), weights, mode=mode) == approx((up - down) / 2e-6, rel=1e-5)


def longest_fixed_loop_in_a_turn(step, n, monkeypatch):
    counts, turn, loop = [0], generator._Generator._turn, Values.loop

    def counted(values, count):
        counts.append(count if isinstance(count, int) else 0)
        return loop(values, count)

    def watched(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(Values, "loop", counted)
            turn(*arguments)

    monkeypatch.setattr(generator._Generator, "_turn", watched)
    monkeypatch.setattr(native, "_KEPT", {})
    gradient(Step(step, n), mode=sg.straight_through())
    return max(counts)


@kinds
def test_a_turn_does_not_go_through_all_links(kind, monkeypatch):
    assert longest_fixed_loop_in_a_turn(relaxed(kind, 300), 300, monkeypatch) < 100


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.choice(300, 3, replace=False),
        lambda rng: rng.choice(300, p=np.arange(300.0)),
    ],
)
def test_a_choice_in_a_turn_does_not_go_through_all_options(draw, monkeypatch):
    def step(t, rng, p):
        return sg.in_turn(lambda x, i: x.at[draw(rng)].add(p), np.zeros(300), 300)

    assert longest_fixed_loop_in_a_turn(step, 300, monkeypatch) < 100


def test_a_turn_that_reads_everything_is_seen_to_do_so(monkeypatch):
    def step(t, rng, p):
        return sg.in_turn(lambda x, i: x.at[i].set(p * x.mean()), np.ones(300), 300)

    assert longest_fixed_loop_in_a_turn(step, 300, monkeypatch) == 300


def test_a_few_distinct_options_are_all_equally_likely():
    model = Step(lambda t, rng, p: rng.choice(10, 3, replace=False), 3)
    drawn = sg.run(model, replications=36_000)["y"][:, 1].astype(int)
    _, counts = np.unique(drawn @ [100, 10, 1], return_counts=True)
    assert (np.diff(np.sort(drawn), axis=1) > 0).all()
    assert len(counts) == 720
    assert counts.var() == approx(50, rel=0.2)


def test_every_turn_may_read_the_sum_of_one_fixed_agent():
    def step(t, rng, p):
        near = sg.Graph.within(np.arange(20.0)[:, None] + t, 1)
        return sg.in_turn(lambda x, i: x.at[i].set(near.sum(x)[1]), np.ones(20), 20)

    assert result(step, 20).tolist() == [2, 3, 3] + [5] * 17


def test_a_graph_with_no_pairs_adds_nothing():
    def step(t, rng, p):
        near = sg.Graph.within(np.arange(20.0)[:, None] + t, 0.5)
        return sg.in_turn(lambda x, i: x.at[i].add(near.sum(x)[i]), np.ones(20), 20)

    assert result(step, 20).tolist() == [1] * 20


@pytest.mark.parametrize("shape", [(1,), (2, 2), (3, 6)])
def test_a_few_agents_may_have_many_columns(shape):
    def step(t, rng, p):
        near = sg.Graph.within(np.zeros((shape[0], 2)) + t, 1)
        return sg.in_turn(lambda x, i: x.at[i].set(near.sum(x)[i]), first, shape[0])

    first = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    wanted = first.copy()
    for i in range(shape[0]):
        wanted[i] = wanted.sum(axis=0) - wanted[i]
    assert result(step, shape).tolist() == wanted.tolist()
