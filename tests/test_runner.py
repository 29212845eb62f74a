"""`simgrad models`, `run`, `optimize` and `check`."""

import json

import pytest
from pytest import approx

from simgrad._cli import main

SMALL = {
    "cellular": ["--set", "size=5"],
    "moving-sir": ["--set", "agents=200", "--set", "nodes=50"],
    "single-road": [],
    "grid": ["--set", "size=3", "--set", "objective=delay"],
    "neural-signals": ["--set", "size=2", "--set", "vehicles=20", "--set", "hidden=4"],
}


@pytest.fixture
def printed(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_the_models_are_listed_with_their_settings(printed):
    listed = {model["name"]: model for model in printed("models")["models"]}
    assert listed.keys() >= SMALL.keys()
    assert listed["grid"]["settings"]["period"] == 20


@pytest.mark.parametrize("model", SMALL)
def test_what_optimize_wrote_runs_again_with_its_settings(model, printed):
    found = printed("optimize", model, *SMALL[model], "--runs", "1000")
    again = printed("run", model, "--parameters", f"results/{model}", "--replications", "100")
    assert found["gain"] > 0
    assert again["model"] == found["model"]
    assert again["value"] == approx(found["value"], abs=6 * found["stderr"] + 1e-9)


@pytest.mark.parametrize("model", SMALL)
def test_check_judges_each_model(model, printed):
    found = printed("check", model, *SMALL[model], "--replications", "8")
    assert found["recommended"] in [entry["mode"] for entry in found["gradients"]]
    assert [entry["slope"] for entry in found["smoothing"]] in (
        [2, 8, 32, 128],
        [2, 8, 16, 32, 128],
    )


def test_run_is_exact_unless_told_and_sets_parameters_by_name(printed):
    free = printed(
        "run", "Single_Road", "--set", "offset=4.5", "--set", "vehicles=1e0", "--replications", "1"
    )
    assert (free["mode"], free["stderr"]) == ("exact", None)
    assert free["value"] == approx(138.9, rel=0.01)
    assert printed("run", "single-road", "--slope", "4")["mode"] == "smooth(slope=4)"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run town", "only activity-network"),
        ("run grid --set size", "NAME=VALUE"),
        ("run grid --set size=ten", 'size must be a whole number, not "ten"'),
        ("run grid --set size=inf", "whole number"),
        ("run grid --set colour=red", 'no setting "colour"'),
        ("run single-road --set offset=11", "from 0 to 10"),
        ("run single-road --set offset=nan", "must be a number"),
        ("run cellular --set chance=1,0", "225 with commas"),
        ("run single-road --replications 0", "replications"),
        ("run single-road --mode exact --slope 3", "no --slope"),
        ("run single-road --parameters nowhere.json", "nowhere.json: cannot be read"),
        ("optimize single-road --method newton", "only adam"),
        ("optimize single-road --mode exact --gradient adjoint", "use smooth"),
        ("optimize neural-signals --method slsqp", "at most 3,000"),
        ("check single-road --warmup 100", "warmup"),
    ],
)
def test_bad_input_gets_one_clear_error_and_leaves_nothing(
    arguments, message, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 1
    said = capsys.readouterr()
    assert (said.out, said.err.count("error:")) == ("", 1)
    assert message in said.err
    assert list(tmp_path.iterdir()) == []


def test_the_parameters_of_another_model_or_size_are_refused(printed, capsys):
    printed("optimize", "grid", "--set", "size=2", "--runs", "20", "--out", "timed")
    assert main(["run", "cellular", "--parameters", "timed"]) == 1
    assert main(["run", "grid", "--parameters", "timed", "--set", "size=3"]) == 1
    said = capsys.readouterr().err
    assert 'parameters of "grid"' in said
    assert "shape (3, 3)" in said


def test_a_budget_too_small_for_one_iteration_still_gives_a_result(tmp_path, capsys):
    assert main(["optimize", "single-road", "--runs", "1", "--out", str(tmp_path)]) == 0
    assert "before its first iteration" in capsys.readouterr().out
