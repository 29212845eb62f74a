import json

import pytest

from simgrad import _core
from simgrad._cli import main
from support.commands import command


def test_bench_kernel_reports_each_figure(capsys):
    assert main(["bench", "kernel", "--effort", "0.01", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    ratios = ("speedup_vs_tape", "gradient_vs_exact", "speedup_vs_scalar", "speedup_2_threads")
    assert all(result[key] > 0 for key in (*ratios, "ns_per_vehicle_step"))
    assert 0 <= result["memory_vs_tape"] < 0.1
    assert result["gradient_difference"] < 1e-8
    assert result["isa"] == _core.supported_isas()[-1]


# The keys that each benchmark must give.
KEYS = {
    "cellular": "max_error",
    "sir-fidelity": "median_wrong_percent",
    "sir-overhead": "gradient_vs_exact guarded_vs_exact",
    "trust": "error_percent_short least_coverage_percent worse_than_cma worst_gap_percent large_gap_percent",
    "sir-calibration": "error_percent seconds",
    "single-road": "gradient_vs_exact gradient_difference",
    "grid-scale": "peak_gib cost_ratio",
    "grid-fidelity": "median_speed_error",
    "grid": "gain_vs_best_free_20 gain_vs_best_free_40 batches",
    "grid-large": "gain_vs_best_free adam",
    "grid-delay": "gain_vs_best_free adam",
    "neural-signals": "ratio_vs_cne",
    "grid-combined": "combined_vs_adam",
    "sparsity": "epidemic_speedup grid_speedup",
    "network-seir": "seconds_value seconds_gradient peak_mib speedup_vs_torch default_speedup_vs_torch gradient_error_percent",
    "models": "tiny_vs_hand tiny_gradient_vs_hand boids_vs_hand schelling_vs_hand auction_vs_hand seir_vs_hand seir_gradient_vs_hand seir_gradient_51_vs_hand",
    "growth": "disturbed_rule_disturbed_start_error_percent",
    "seirm": "least_efficacy_for_delay",
    "seirm-scale": "peak_gib cost_ratio",
    "coverage": "coverage_percent",
    "posterior": "least_coverage_percent most_coverage_percent classifier_percent classifier_runs time_vs_gauss_newton school_seconds ilinet_vs_last_value counties_vs_last_value",
    "calibration": "speedup_vs_cma error_vs_true_parameters",
    "opinion": "start adam_by_group",
    "rare": "max_z variance_gain detection_gain precision_gain variance_gain_in_equal_time intervals_hold_percent held_out_intervals_given_percent",
    "structure": "gap_percent metamodel_error_percent",
    "scaling": "time_ratio memory_ratio",
    "san": "ns_per_replication",
    "ambulance": "speedup_vs_manual eager_vs_manual max_difference",
    "simopt": "optimum gap_percent",
}


def test_the_list_names_every_benchmark():
    listed = json.loads(command("bench", "list", "--json").stdout)["benchmarks"]
    assert {entry["name"] for entry in listed} == {*KEYS, "kernel", "signals", "demand"}


@pytest.mark.slow
@pytest.mark.parametrize("name", KEYS)
def test_a_benchmark_gives_its_keys_its_size_and_its_report(name, tmp_path, capsys):
    flags = ["--effort", "0.01", "--threads", "1", "--out", str(tmp_path), "--json"]
    assert main(["bench", name, *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert set(KEYS[name].split()) <= set(result) and result["size"]
    charts = len(list(tmp_path.glob("chart-*.png")))
    assert (tmp_path / "report.html").read_text().count("<svg") == charts
