"""The three searches share one loop, so their common arguments mean the same."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from support.kinds import KINDS
from support.scenarios import lopsided, retime

SEARCHES = {
    "runs": lambda _, **how: sg.optimize(sg.models.single_road(), **how),
    "iterations": lambda folder, **how: retime(lopsided(folder, end=200), **how),
    "designs": lambda _, **how: sg.search_structure(sg.models.activities(), replications=8, **how),
}


@pytest.mark.parametrize("unit", SEARCHES)
def test_a_callback_is_told_each_iteration_and_ends_the_search(unit, tmp_path):
    told, shares = [], []
    how = {unit: 200, "threads": 1, "progress": lambda _, share: shares.append(share)}
    found = SEARCHES[unit](tmp_path, callback=lambda at: told.append(at) or at.number == 3, **how)
    assert [at.number for at in told] == [1, 2, 3] and not found.interrupted
    assert 0 < told[0].runs < told[2].runs < 200 and np.isfinite([*told[2].x, told[2].value]).all()
    assert 0 <= min(shares) < max(shares) <= 1


@pytest.mark.parametrize("progress", [True, False, None])
@pytest.mark.parametrize("unit", SEARCHES)
def test_progress_is_silent_outside_a_terminal(unit, progress, tmp_path, capsys):
    SEARCHES[unit](tmp_path, progress=progress, **{unit: 2})
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("unit", SEARCHES)
def test_a_senseless_budget_gets_the_same_message(unit, tmp_path):
    for how, message in (
        ({unit: 5, "seconds": 1}, f"either seconds or {unit}, not both"),
        ({unit: 2.5}, f"{unit} must be a whole number"),
        ({"seconds": "long"}, "seconds must be a positive number"),
        ({"threads": 0}, "threads must be"),
    ):
        with pytest.raises(sg.InputError, match=message):
            SEARCHES[unit](tmp_path, **how)


@pytest.mark.parametrize("kind", [name for name, own in KINDS.items() if own.is_decay])
def test_a_structure_s_simulator_may_be_any_kind_of_model(kind):
    """The total, 10 (1 - rate)^5 + 20.48 rate, is least at a rate of 0.2."""

    def function(x, rng):
        return {"last": 10 * (1 - x[0]) ** 5 + rng.normal(0, 0.01)}

    problem = sg.HybridProblem(
        ["a"],
        lambda _: function if KINDS[kind].start else KINDS[kind].make(),
        choices={"fee": [1, 0]},
        node_parameters={"rate": sg.Param(0.1, (0, 0.5))},
        cost=lambda design: design.choices["fee"] + 20.48 * design.parameters["rate"].sum(),
        replications=2,
        minimize="last",
    )
    best = sg.search_structure(problem, designs=2, best=1).best.design
    assert best.choices == {"fee": 0} and best.parameters["rate"] == approx(0.2, abs=0.01)


def test_a_function_with_no_parameters_is_a_simulator_too():
    problem = sg.HybridProblem(
        ["a"], lambda d: lambda _, rng: rng.normal(d.choices["mean"]), choices={"mean": [3, 1, 2]}
    )
    assert sg.search_structure(problem, designs=3).best.design.choices == {"mean": 1}


def test_adam_goes_on_from_its_memory():
    gradients, memory, whole = np.random.default_rng(0).normal(size=(5, 3)), {}, sg.Adam(0.1)
    for gradient in gradients:
        assert sg.Adam(0.1, memory=memory).step(gradient).tolist() == whole.step(gradient).tolist()
