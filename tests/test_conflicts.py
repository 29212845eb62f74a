"""Ranks, winners, pairs and births, against loops over the agents."""

import warnings
from collections import Counter

import numpy as np
import pytest
from pytest import approx
from scipy.stats import binom, chisquare

import simgrad as sg
from simgrad import events
from support.traced import Step, gradient, outside_the_source, result

WAYS = [{}, {"eager": True}, {"dtype": "float32"}, {"mode": sg.straight_through(2)}]


def crowd(seed):
    """Return each agent's cell, a priority with ties, and a mask."""
    random = np.random.default_rng(seed)
    n = (1, 7, 60, 300)[seed % 4]
    return (
        random.integers(1 + n // 4, size=n),
        random.integers(-2, 3, n) / 2,
        random.random(n) < 0.7,
    )


def varying(values, p):
    """Return the values, as if a parameter had decided them."""
    return sg.where(p > 0, values, values[::-1])


@pytest.mark.parametrize("seed", range(4))
def test_ranks_and_winners_are_those_of_a_loop(seed):
    cell, priority, asks = crowd(seed)
    n, capacity = len(cell), np.arange(cell.max() + 1) % 3
    ranks, seen = np.zeros(n), Counter()
    for i in sorted(range(n), key=lambda i: priority[i]):
        ranks[i] = seen[cell[i]]
        seen[cell[i]] += 1
    ahead, seen = np.zeros(n), Counter()
    for i in sorted(range(n), key=lambda i: -priority[i]):
        ahead[i] = seen[cell[i]]
        seen[cell[i]] += asks[i]
    overall = priority.argsort(kind="stable").argsort()
    wanted = np.array([ranks, overall, asks & (ahead < 1), asks & (ahead < capacity[cell])])

    def settled(cell, priority, asks):
        ranks = [sg.rank_by(priority, cell), sg.rank_by(priority)]
        wins = [sg.winners(cell, priority, asks, capacity=c) for c in (1, capacity)]
        return np.stack(ranks + wins)

    def step(t, rng, p):
        return settled(*(varying(own, p) for own in (cell, priority, asks)))

    assert settled(cell, priority, asks).tolist() == wanted.tolist()
    for way in WAYS:
        assert result(step, (4, n), **way).tolist() == wanted.tolist()
    assert result(step, (4, n), mode=sg.smooth(100)) == approx(wanted, abs=1e-5)


def check_pairs(partner, cell, joins):
    own = np.arange(len(cell))
    partner = np.rint(partner).astype(int)
    assert (partner[partner] == own).all() and (cell[partner] == cell).all()
    assert (partner == own)[~joins].all()
    assert (np.bincount(cell, joins & (partner == own)) == np.bincount(cell, joins) % 2).all()


def check_match(found, cell, joins, other_cell, other_joins):
    fed, eaten, prey = (np.rint(own).astype(int) for own in found)
    assert sorted(prey[fed == 1]) == np.flatnonzero(eaten).tolist()
    assert (other_cell[prey] == cell)[fed == 1].all() and not prey[fed == 0].any()
    assert (fed <= joins).all() and (eaten <= other_joins).all()
    meals = np.minimum(np.bincount(cell, joins, 99), np.bincount(other_cell, other_joins, 99))
    assert (np.bincount(cell, fed, 99) == meals).all()


@pytest.mark.parametrize("seed", range(4))
def test_pairs_are_mutual_within_a_cell_and_as_many_as_can_be(seed):
    (cell, _, joins), (other_cell, _, other_joins) = crowd(seed), crowd(seed + 5)
    ends = np.cumsum([len(cell), len(cell), len(other_cell), len(cell)])

    def paired(rng, cell, joins, other_cell, other_joins):
        matched = sg.match(rng, cell, other_cell, joins, other_joins)
        return np.concatenate([sg.random_pairs(rng, cell, joins), *matched])

    def step(t, rng, p):
        return paired(rng, *(varying(own, p) for own in (cell, joins, other_cell, other_joins)))

    runs = [result(step, ends[-1], **way) for way in [*WAYS, {"mode": sg.smooth(100)}]]
    assert runs[0].tolist() == runs[1].tolist()
    runs.append(paired(np.random.default_rng(0), cell, joins, other_cell, other_joins))
    for found in runs:
        partner, *matched = np.split(found, ends[:-1])
        check_pairs(partner, cell, joins)
        check_match(matched, cell, joins, other_cell, other_joins)


@pytest.mark.parametrize(
    ("draw", "size", "outcomes"),
    [
        (lambda rng: sg.random_pairs(rng, 5), 5, 15),
        (lambda rng: sg.random_pairs(rng, [0, 1, 0, 1, 0, 1, 0, 1], np.arange(8) != 1), 8, 9),
        (lambda rng: sg.match(rng, 2, 4)[2], 2, 12),
        (lambda rng: sg.match(rng, [0, 1, 1], [1, 0, 0, 0])[2], 3, 3),
        (lambda rng: sg.winners([0, 1, 0, 1, 1, 1], rng, capacity=[1, 2]), 6, 12),
        (lambda rng: sg.winners([0, 0, 0], rng.random()), 3, 3),
    ],
)
def test_all_outcomes_of_a_lottery_are_equally_likely(draw, size, outcomes):
    found = sg.run(Step(lambda t, rng, p: draw(rng), size), replications=1500)["y"][:, 1]
    counts = np.unique(found, axis=0, return_counts=True)[1]
    assert len(counts) == outcomes and chisquare(counts).pvalue > 1e-3


def test_an_event_model_draws_lots_from_its_rng():
    def model(p, rng):
        prize = sg.winners([0, 0], rng) @ events.array([p.x, 0])
        return {"prize": prize, "pairs": (sg.random_pairs(rng, 3) != np.arange(3)).sum()}

    simulation = events.EventModel(model, {"x": sg.Param(3.0)})
    found = events.estimate(simulation, replications=24, gradient="adjoint")
    assert 0.25 < found["prize"].gradient.mean[0] == found["prize"].value.mean / 3 < 0.75
    assert found["pairs"].value.mean == 2


def test_the_default_gradient_is_the_known_one():
    cell = np.arange(300) // 3

    def step(t, rng, p):
        asks, others = rng.bernoulli(p, size=300), rng.bernoulli(0.5, size=300)
        has_partner = sg.random_pairs(rng, cell, asks) != np.arange(300)
        found = [
            sg.winners(cell, rng, asks),
            has_partner,
            sg.match(rng, cell, cell, asks, others)[1],
        ]
        return sum(found).sum()

    def mean(p):
        counts = np.arange(4)
        meals = np.minimum(counts[:, None], counts) @ binom.pmf(counts, 3, 0.5)
        return 100 * binom.pmf(counts, 3, p) @ ((counts > 0) + counts // 2 * 2 + meals)

    found = sg.Problem(Step(step, p=0.4), minimize="y").value_and_grad([0.4], seeds=range(200))
    truth = (mean(0.401) - mean(0.399)) / 0.002
    assert found.grad[0] == approx(truth, abs=4 * found.grad_stderr[0])
    assert found.grad_stderr[0] < 0.05 * truth


def test_a_smooth_run_has_the_derivative_of_its_masks():
    cell, priority, _ = crowd(2)

    def step(t, rng, p):
        asks = priority[::-1] + p > 0.6
        eaten = sg.match(rng, cell, cell, asks)[1]
        return (sg.winners(cell, priority, asks, capacity=2 * p) + eaten) @ np.arange(60)

    simulation = sg.trace(Step(step), mode=sg.smooth(3))
    up, down = (simulation.run([0.7 + h], [0])["y"][0, 1] for h in (1e-6, -1e-6))
    assert gradient(Step(step, p=0.7), mode=sg.smooth(3)) == approx((up - down) / 2e-6, rel=1e-5)
    assert up > down


@pytest.mark.parametrize("eager", [False, True])
def test_those_who_take_no_part_may_have_any_target_and_priority(eager):
    def step(t, rng, p):
        target, priority = t + np.array([-1, 0, 9, 0]), np.log(t + np.array([1, 2, -1, 3]))
        asks = [0, 1, 0, 1]
        wins = sg.winners(target, priority, asks, capacity=[1])
        return np.stack([wins, sg.random_pairs(rng, target, asks)])

    assert result(step, (2, 4), eager=eager).tolist() == [[0, 0, 0, 1], [0, 3, 2, 1]]


CELL = np.array([0, 1, 1])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, rng: sg.winners(CELL - 1 + t, rng), "a target is negative"),
        (lambda t, rng: sg.winners(CELL / 2, rng), "target must be whole"),
        (lambda t, rng: sg.winners(CELL, [1, 2]), "priority has shape"),
        (lambda t, rng: sg.winners(CELL, np.sqrt(t - CELL)), "the root of a negative"),
        (lambda t, rng: sg.winners(CELL + t, rng, capacity=[1]), "the index 1 is out of range"),
        (lambda t, rng: sg.winners(CELL, rng, capacity=t - 1), "a capacity is negative"),
        (lambda t, rng: sg.winners(CELL, rng, capacity=1.5), "a capacity is not whole"),
        (lambda t, rng: sg.rank_by(np.sqrt(t - CELL)), "the root of a negative"),
        (lambda t, rng: sg.rank_by(np.ones((2, 2))), "must have one axis"),
        (lambda t, rng: sg.random_pairs(rng, 0), "number of agents must be a whole number"),
        (lambda t, rng: sg.random_pairs(3, rng), "number of agents must be a whole number"),
        (lambda t, rng: sg.random_pairs(CELL, 3), "must be the generator"),
        (lambda t, rng: sg.random_pairs(rng, t - CELL), "a group is negative"),
        (lambda t, rng: sg.match(rng, CELL, t - CELL)[0], "a group is negative"),
        (lambda t, rng: sg.match(rng, 3, 2, CELL, CELL)[0], "among has shape"),
        (lambda t, rng: sg.births(CELL, t + 2, when_full="error"), "more births than free places"),
        (lambda t, rng: sg.births(CELL, 1, when_full="drop"), "when_full must be one of"),
    ],
)
def test_bad_input_is_an_error_at_the_users_line(function, message):
    with pytest.raises(sg.ModelError, match=outside_the_source(message)) as raised:
        result(lambda t, rng, p: function(t, rng).sum())
    assert str(raised.value).startswith(f"{__file__}, line {function.__code__.co_firstlineno}:")


@pytest.mark.parametrize("eager", [False, True])
def test_a_full_array_is_reported_once_unless_it_is_a_cap(eager):
    def reports(count, **options):
        model = Step(lambda t, rng, p: sg.births([1, 0, 1, 0], t + count, **options), 4)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            assert sg.run(model, replications=3, eager=eager)["y"][0, 1].tolist() == [0, 1, 0, 1]
        return [(own.filename, str(own.message)[:38]) for own in caught]

    assert reports(3) == [(__file__, "there are more births than free places")]
    assert reports(2) == reports(2, when_full="error") == reports(3, when_full="cap") == []
