"""The default gradient of a traced model, against closed forms and differences on other seeds."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad._backends.traced.engines import Engines
from simgrad._bench.gradients import _loss
from simgrad._bench.seir import GroupedSeir
from support import zoo
from support.traced import Once


def error_of(problem, seeds):
    """Each parameter moves by a tenth of its size, or by 0.1 from 0."""
    x, moves = problem.start, 0.1 * np.diag(np.where(problem.start, abs(problem.start), 1))
    points = np.repeat(np.vstack([x + moves, x - moves]), seeds, axis=0)
    values = problem.simulation.run(points, list(range(100, 100 + seeds)) * 2 * len(x))
    up, down = values[problem.objective].reshape(2, len(x), seeds).mean(axis=2)
    truth = (up - down) / (2 * np.diag(moves))
    return np.linalg.norm(problem.value_and_grad(x, range(12)).grad - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("model", "seeds"),
    [(sg.models.Opinion(40), 6), (zoo.Shops(600), 6), (zoo.Stages(6000), 6)],
    ids=["opinion", "shops", "stages"],
)
def test_the_mean_of_twelve_is_near_differences(model, seeds):
    assert error_of(sg.Problem(model), seeds) < 0.15


@pytest.mark.parametrize("network", ["dense", "sparse"])
@pytest.mark.slow
def test_the_check_trusts_the_default_and_flags_straight_through(network):
    problem = sg.Problem(GroupedSeir(network, 10_000))
    found = sg.check(problem, replications=16, slopes=[32], progress=False)
    verdicts = {str(entry.mode): entry.verdict for entry in found.gradients}
    assert found.trusted and found.recommended == sg.exact
    assert verdicts["straight_through(slope=32)"] == "disagrees"


def coins(count, parts=1):
    """The mean is the sum of chances times weights, plus a pathwise cost."""
    weights = np.cos(np.arange(count) ** 2.0) + 2

    def function(rng, *chances):
        p = np.concatenate(chances)
        return (weights * rng.bernoulli(p, (4000, count))).sum() / 4000 - (p**2).sum()

    return Once(function, *np.split(np.full(count, 0.4), parts)), weights - 0.8


@pytest.mark.parametrize(
    ("count", "parts", "gradient", "estimator"),
    [
        (3, 1, "auto", "central differences"),
        (60, 1, "auto", "corrected by differences"),
        (60, 60, "auto", "corrected by differences"),
        (3, 3, "corrected", "corrected by differences"),
        (60, 2, "damped", "damped adjoint"),
        (20, 1, "differences", "central differences"),
    ],
)
def test_each_estimator_is_named_and_gives_the_closed_form(count, parts, gradient, estimator):
    model, wanted = coins(count, parts)
    problem = sg.Problem(model, minimize="y", gradient=gradient)
    found = problem.value_and_grad(problem.start, range(12))
    assert estimator in found.estimator
    assert np.linalg.norm(found.grad - wanted) < 0.06 * np.linalg.norm(wanted)


@pytest.mark.parametrize(
    "model", [GroupedSeir("sparse", 2000), zoo.Shops(60), coins(60)[0], coins(3)[0]]
)
def test_every_run_is_counted_and_within_the_budget(model, monkeypatch):
    """A backward pass counts as three, unless it has no state to go back through."""
    runs, run, vjp = [], Engines.run, Engines.vjp

    def counted_vjp(self, mode, threads, passes, x, seeds, cotangent, *rest):
        idle = passes[-1][0] == "pathwise" and not self.survey(cotangent).meets_pathwise_state
        runs.append(len(seeds) * (1 + 3 * (len(passes) - idle)))
        return vjp(self, mode, threads, passes, x, seeds, cotangent, *rest)

    monkeypatch.setattr(
        Engines,
        "run",
        lambda self, *given: runs.append(len(given[-1])) or run(self, *given),
    )
    monkeypatch.setattr(Engines, "vjp", counted_vjp)
    problem = sg.Problem(model, minimize=model.minimize or model.maximize or "y")
    assert 190 < sg.gradient(problem, runs=200).runs == sum(runs) <= 200
    if len(problem.start) > 8:
        runs.clear()
        problem.value_and_grad(problem.start, [0])
        assert 25 < sum(runs) <= 30


def test_the_rows_of_a_pooled_gradient_have_its_mean_and_its_standard_error():
    problem = sg.Problem(coins(30)[0], minimize="y")
    rows = problem.simulation.vjp(problem.start, range(12), {problem.objective: 1})[1]
    found = problem.value_and_grad(problem.start, range(12))
    assert rows.mean(axis=0) == approx(found.grad)
    assert rows.std(axis=0, ddof=1) / 12**0.5 == approx(found.grad_stderr)


def test_seeds_at_different_points_each_get_their_own_gradient():
    model, wanted = coins(12)
    points = np.repeat([[0.2] * 12, [0.7] * 12], 6, axis=0)
    problem = sg.Problem(model, minimize="y")
    rows = problem.simulation.vjp(points, range(12), {problem.objective: 1})[1]
    assert rows.reshape(2, 6, 12).mean(axis=1) == approx(
        wanted + np.array([[0.4], [-0.6]]), abs=0.2
    )


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_difference_stays_within_the_bounds(start):
    model = Once(lambda rng, p: rng.bernoulli(p, 50_000).mean() + 0 * np.sqrt(p * (1 - p)), 0.5)
    model.arguments = [sg.Param(start, bounds=(0, 1))]
    assert sg.Problem(model, minimize="y").value_and_grad([start], range(8)).grad[0] == approx(
        1, rel=0.1
    )


@pytest.mark.parametrize("method", ["adam", "lbfgs", "cma"])
def test_a_search_finds_the_optimum_of_the_closed_form(method):
    model = Once(
        lambda rng, p: rng.bernoulli(p, (500, 20)).mean(0) @ np.linspace(0.2, 1.6, 20) - p @ p, 0.5
    )
    model.arguments = [sg.Param(np.full(20, 0.5), bounds=(0, 1))]
    runs = {"adam": 1200, "lbfgs": 4000, "cma": 30_000}[method]
    found = sg.optimize(sg.Problem(model, maximize="y"), method, runs=runs, progress=False)
    assert found.x == approx(np.linspace(0.1, 0.8, 20), abs=0.06)


def test_cells_learn_to_grow_a_shape():
    problem = sg.Problem(sg.models.Growth(size=10, hidden=32), steps=16)
    found = sg.optimize(problem, runs=600, replications=2, progress=False)
    assert found.value < 0.25 * found.start_value


@pytest.mark.slow
def test_one_seeds_noise_does_not_shrink_the_moves_of_one_of_a_few_parameters():
    model = GroupedSeir("dense", 20_000)
    simulation = sg.trace(model)
    x = sg.Problem(model, minimize="attack_rate").start
    rows = simulation.vjp(x, range(12, 24), _loss(model))[1]
    assert np.linalg.norm(rows.std(axis=0)) / 11**0.5 < 0.2 * np.linalg.norm(rows.mean(axis=0))
