"""`simgrad run`, `optimize`, `check` and `calibrate` take every kind of model."""

import inspect
import json

import pytest
from pytest import approx

import simgrad as sg
from simgrad._cli import command_line, main
from support.kinds import decayed
from support.scenarios import lopsided

IMPORTS = "import simgrad as sg\nfrom support import kinds\n"
EVENTS = "sg.events.EventModel(kinds.decay, kinds.RATE)"
# Each file holds the same decay, and the command finds it without being told its name.
FILES = {
    "class": "class Decay(kinds.Decay): pass\ninstance = Decay()",
    "instance": "model = kinds.Decay()",
    "events": f"model = {EVENTS}\nproblem = sg.Problem(model, maximize='last')",
    "problem": f"problem = sg.Problem({EVENTS}, maximize='last')",
    "own class": "class Own(kinds.Own): pass",
    "own instance": "print('noise')\nmodel = kinds.OnlyRuns()",
}


@pytest.fixture
def printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(arguments, source=""):
        (tmp_path / "m.py").write_text(f"{IMPORTS}{source}\n")
        status, shown = main([*arguments.split(), "--json"]), capsys.readouterr()
        return json.loads(shown.out) if status == 0 else shown.err

    return run


@pytest.mark.parametrize("source", FILES.values(), ids=FILES)
def test_a_model_in_a_file_is_run_checked_optimized_and_fitted(printed, source, tmp_path):
    ran = printed("run m.py --set rate=0.2", source)
    assert ran["outputs"]["last"]["mean"] == approx(decayed(0.2)[-1], abs=0.02)
    assert printed("check m.py --minimize last --replications 8", source)["trusted"]
    best = printed("optimize m.py --minimize last --runs 300 --step-size 0.3 --out best", source)
    assert best["value"] < decayed(0.4)[-1]
    rows = "".join(f"{t},{y}\n" for t, y in enumerate(decayed(0.3)))
    (tmp_path / "y.csv").write_text(f"time,y\n{rows}")
    fit = printed("calibrate m.py y.csv --match y=y --forecast 0", source)
    assert fit["parameters"]["rate"]["estimate"] == approx(0.3, abs=0.005)


def test_a_problem_that_was_already_made_takes_another_length(printed):
    source = "problem = sg.Problem(kinds.Decay(), minimize='last')"
    assert printed("run m.py --steps 2", source)["value"] == approx(decayed(0.1)[2], abs=0.02)
    assert "steps must be a whole number" in printed("run m.py --set steps=two", source)


@pytest.mark.parametrize(
    ("model", "source", "message"),
    [
        ("m.py", "", "It has no model at its top level"),
        ("m.py", "a, b = kinds.Own(), kinds.Decay()", "which model is meant?\nIt has a, b."),
        ("m.py:size", "size = 5", "5 is no model"),
        ("gone.sumocfg", "", "no such file"),
    ],
)
def test_a_model_that_cannot_be_found_is_explained(printed, model, source, message):
    assert message in printed(f"run {model}", source)


def test_a_built_in_model_with_no_adjoint_is_optimized_by_differences(printed):
    assert printed("check virus --steps 10 --minimize infected")["trusted"]
    best = printed("optimize virus --steps 10 --minimize infected --runs 600 --step-size 0.2")
    assert best["parameters"]["infection"] < 0.3


def test_a_sumo_scenario_is_a_model(printed, tmp_path):
    config = lopsided(tmp_path)
    before = printed(f"run {config} --replications 2")
    assert before["objective"] == "mean_delay_s"
    printed(f"optimize {config} --runs 60 --replications 2 --out best")
    assert printed(f"run {config} --replications 2 --parameters best")["value"] < before["value"]


@pytest.mark.parametrize(
    ("arguments", "workflow", "own"),
    [
        ("schedule t.csv", sg.schedule, "file"),
        ("structure m", sg.search_structure, "set settings load_metamodel threads"),
        (
            "explore m",
            sg.explore,
            "set settings outcome discover minimize maximize gradient warmup",
        ),
        (
            "calibrate m t.csv --match a=b",
            sg.calibrate,
            "set settings prior regions feature scheduler",
        ),
    ],
)
def test_each_option_is_the_commands_own_or_an_argument_of_its_workflow(arguments, workflow, own):
    """Options are passed on by name, so a renamed argument would silently lose its option."""
    options = vars(command_line().parse_args(arguments.split())).keys()
    options -= {"cmake_dir", "json", "run", "out", "model", *own.split()}
    assert options <= inspect.signature(workflow).parameters.keys()
