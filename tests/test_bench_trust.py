"""`simgrad bench trust`: its measures, its rivals and its options."""

import json

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad._bench import trust, trust_gradients, trust_large, trust_searches
from simgrad._bench.zoo.case import Case
from simgrad._cli import main

SLOPES = np.array([3.0, -2.0, 1.0])


def plane():
    return sg.Problem.from_function(lambda x, rng: SLOPES @ x + rng.normal(), np.ones(3))


def test_the_references_own_error_is_taken_out():
    rng, truth = np.random.default_rng(0), np.ones(4000)
    reference, grads = truth + rng.normal(0, 0.1, 4000), truth + rng.normal(0, 0.15, (5, 4000))
    own = np.full(4000, 0.1)
    assert trust_gradients.real_error(grads, reference, own) == approx(0.15, rel=0.04)
    assert trust_gradients.real_error(grads * np.nan, reference, own) == np.inf
    honest, tight = (
        trust_gradients.coverage(grads, np.full_like(grads, stderr), reference, own)
        for stderr in (0.15, 0.0)
    )
    assert honest == approx(0.95, abs=0.01) and tight == approx(0.72, abs=0.02)


@pytest.mark.parametrize("method", ["differences", "spsa"])
def test_a_rival_gradient_is_right_and_keeps_to_its_runs(method):
    found = trust_gradients.METHODS[method](plane(), 1200, 0)
    assert found.runs == 1200
    assert np.all(abs(found.grad - SLOPES) <= 4 * found.stderr + 1e-9) and found.error < 0.1


def test_differences_give_nothing_when_the_runs_are_too_few():
    assert trust_gradients.differences(plane(), 5, 0) is None


def test_the_summary_and_the_keys_find_the_worst_model():
    def row(model, method, runs, error, claim=1.0, covered=95.0):
        figures = {"error_percent": error, "claimed_vs_real": claim, "coverage_percent": covered}
        return {"model": model, "method": method, "runs": runs} | figures

    rows = [row("a", "simgrad", 1, 20.0, 0.25), row("b", "simgrad", 1, 80.0, 3.0, 70.0)]
    rows += [row("a", "simgrad", 9, 15.0), row("b", "simgrad", 9, 40.0), row("a", "spsa", 1, 50.0)]
    mean, worst = trust_gradients.summary(rows, "simgrad", 1)
    assert mean["error_percent"] == approx(40)
    assert (worst["error_percent"], worst["claimed_vs_real"]) == (80, 0.25)
    keys = trust_gradients.keys(rows, 1, 9)
    assert (keys["least_coverage_percent"], keys["worst_claim_factor"]) == (70, 4)
    assert keys["slow_to_converge"] == ["a"]
    assert keys["error_vs_spsa"] == approx(0.4) and keys["error_vs_differences"] is None


def test_a_gain_is_positive_where_the_objective_is_better():
    problem, points = plane(), [np.zeros(3), np.full(3, 2.0)]
    for mean in (None, lambda x: SLOPES @ x):
        gains = trust_searches.gains(Case("plane", plane, mean), problem, points, range(5))
        assert gains.mean(axis=1) == approx([2, -2])


def test_a_lead_counts_the_spread_between_searches_and_between_seeds():
    leads = np.array([[-3.0], [3.0]]) + np.array([-4.0, 4.0])
    assert trust_searches.paired_stderr(leads) == approx(5)
    verdicts = [trust_searches.verdict(lead, 1.0) for lead in (-3, -1, 3)]
    assert verdicts == ["worse", "level", "better"]


def test_gauss_newton_solves_a_noisy_fit():
    class Fit(sg.Model):
        steps = 1
        x = sg.Param(np.zeros(3), bounds=(-5, 5))

        def start(self, rng):
            return sg.State(miss=self.x + 0.3 * np.roll(self.x, 1))

        def step(self, s, t, rng):
            return sg.State(miss=s.miss - SLOPES + rng.normal(0, 0.05, size=3))

        def observe(self, s):
            return {"miss": s.miss}

    problem = sg.Problem(Fit(), minimize=lambda out: (out["miss"][-1] ** 2).sum(), threads=1)
    problem.value(problem.start, [0])
    x = trust_large.gauss_newton(problem, "miss", 0.5, 0.1, 0).x
    assert x + 0.3 * np.roll(x, 1) == approx(SLOPES, abs=0.1)


def test_only_picks_parts_sets_and_models():
    parts, models = trust.chosen(["gradients", "tuning", "kanban"], {})
    assert list(parts) == ["gradients"]
    assert models == ["stocks", "market", "epidemic", "opinions", "ponds", "kanban"]
    assert list(trust.chosen(["districts"], {})[0]) == ["large"]


MODEL = """
import simgrad as sg

def problem(**options):
    return sg.Problem(lambda x, rng: x @ x * rng.normal(1, 0.1), start=[1.0, 2.0], **options)
"""


def folder_with(path, reference, name="bowl"):
    for part, file, text in (("models", "py", MODEL), ("references", "json", reference)):
        (path / part).mkdir()
        (path / part / f"{name}.{file}").write_text(text)
    return str(path)


GOOD = '{"grad": [2, 4], "stderr": [0, 0]}'


def test_a_folders_models_are_measured_against_its_references(tmp_path, capsys):
    flags = ["--zoo", folder_with(tmp_path, GOOD), "--only", "gradients,zoo", "--effort", "0.01"]
    assert main(["bench", "trust", *flags, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    rows = [row for row in result["gradients"] if row["model"] == "bowl"]
    assert len(rows) == 6 and all(row["runs_made"] <= row["runs"] for row in rows)
    assert all(0 < row["error_percent"] < 5 for row in rows if row["method"] != "spsa")
    assert "searches" not in result


@pytest.mark.parametrize(
    ("reference", "name", "only", "message"),
    [
        ("[", "bowl", "zoo", "bowl.json: this is no reference"),
        ('{"grad": [1], "stderr": [0]}', "bowl", "zoo", "a model of 2 parameters"),
        (GOOD, "ponds", "zoo", 'already uses the name "ponds"'),
        (GOOD, "bowl", "bowls", 'no part or model "bowls"'),
        (GOOD, "bowl", "large,bowl", "none of these models"),
    ],
)
def test_a_wrong_folder_or_name_is_one_clear_error(
    reference, name, only, message, tmp_path, capsys
):
    assert main(["bench", "trust", "--zoo", folder_with(tmp_path, reference, name), "--only", only])
    assert message in capsys.readouterr().err
