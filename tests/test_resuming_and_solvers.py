"""A search goes on only from its own model's checkpoint, and a solver's failure is told."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from support import toys


def effort(price=0.0, tax=0.0, most=5.0):
    """Neither the price nor the tax changes anything at the start."""

    def function(x, rng, _):
        loss = (1 - x[0]) ** 2 + price * x[0] ** 2
        return {
            "loss": (loss, 2 * (x - 1) + 2 * price * x),
            "spent": ((1 + tax) * x[0], np.array([1 + tax])),
        }

    limits = [] if most is None else [sg.OutputConstraint("spent", high=most)]
    return toys.problem(function, [0.0], constraints=limits)


@pytest.mark.parametrize("iterations", [1, 1000])
@pytest.mark.parametrize("method", ["adam", "spsa"])
def test_a_model_that_differs_only_away_from_the_start_is_refused(method, iterations, tmp_path):
    how = {"runs": 600, "checkpoint": tmp_path / "state.npz"}
    sg.optimize(effort(most=None), method, callback=lambda at: at.number == iterations, **how)
    with pytest.raises(sg.InputError, match="another model"):
        sg.optimize(effort(price=0.5, most=None), method, **how)
    assert sg.optimize(effort(most=None), method, **how).x == approx(1, abs=0.2)


@pytest.mark.parametrize("other", [{"tax": 1.0}, {"most": 0.5}, {"most": None}])
def test_another_constraint_is_refused(other, tmp_path):
    how = {"runs": 600, "replications": 1, "checkpoint": tmp_path / "state.npz"}
    sg.optimize(effort(), "slsqp", **how)
    with pytest.raises(sg.InputError, match=r"another (model|constraint)"):
        sg.optimize(effort(**other), "slsqp", **how)


def test_a_checkpoint_without_probes_is_matched_at_the_point_that_it_kept(tmp_path):
    path = tmp_path / "state.npz"
    sg.optimize(effort(most=None), runs=600, checkpoint=path)
    np.savez(path, **{k: v for k, v in np.load(path).items() if not k.startswith("probe")})
    with pytest.raises(sg.InputError, match="another model"):
        sg.optimize(effort(price=0.5, most=None), runs=600, checkpoint=path)
    assert sg.optimize(effort(most=None), runs=600, checkpoint=path).x == approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_slsqp_finds_the_projection_whatever_equalities_follow_from_others(seed):
    random = np.random.default_rng(seed)
    rows, aim = random.normal(size=(1 + seed % 3, 4)), random.normal(size=4)
    every = np.vstack([rows, random.normal(size=(3, len(rows))) @ rows, np.zeros(4)])
    constraints = [sg.LinearConstraint(row, 0, 0) for row in random.permutation(every)]
    problem = toys.problem(toys.bowl(aim, noise=0), np.zeros(4), constraints=constraints)
    found = sg.optimize(problem, "slsqp", runs=300, replications=1)
    assert found.x == approx(aim - np.linalg.pinv(rows) @ rows @ aim, abs=1e-4)
    assert not found.warnings


@pytest.mark.parametrize("method", ["lbfgs", "mma"])
def test_a_solver_that_fails_on_a_wrong_gradient_ends_and_says_so(method):
    problem = toys.problem(lambda x, rng, _: {"loss": (x @ x, -2 * x)}, [1.0, 2.0])
    found = sg.optimize(problem, method, runs=5000, replications=1)
    assert f"{method} stopped before it converged" in found.warnings[0]


def test_slsqp_names_scipys_reason():
    twice = [sg.OutputConstraint("sum", 1, 1)] * 3
    problem = toys.problem(toys.bowl(1.0, noise=0), np.zeros(2), constraints=twice)
    found = sg.optimize(problem, "slsqp", runs=300, replications=1)
    assert "more equality constraints than independent variables" in found.warnings[0]
