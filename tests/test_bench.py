from simgrad import _core
from simgrad._bench.kernel import Grid, bench_kernel


def test_bench_kernel_reports_each_figure():
    result = bench_kernel(Grid(size=10, vehicles=1000, steps=200, tape_steps=200))
    ratios = ("speedup_vs_tape", "gradient_vs_exact", "speedup_vs_scalar", "speedup_2_threads")
    assert all(result[key] > 0 for key in (*ratios, "ns_per_vehicle_step"))
    assert 0 <= result["memory_vs_tape"] < 0.1
    assert result["gradient_difference"] < 1e-8
    assert result["isa"] == _core.supported_isas()[-1]
