"""The event models in C++. The manual holds each equal to its twin in Python."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import simgrad as sg
from simgrad import _core, events
from simgrad._bench import ambulance


@pytest.mark.parametrize("service", [0.5, 0.8])
def test_the_mm1_queue_has_the_wait_and_the_gradient_of_its_closed_form(service):
    queue = sg.models.queue(customers=20_000, warmup=1000)
    wait = events.estimate(queue, [service], replications=100, outputs=["wait"])["wait"]
    slope = (2 * service - service**2) / (1 - service) ** 2
    assert wait.value.mean == approx(service**2 / (1 - service), abs=3 * wait.value.stderr)
    assert wait.gradient.mean == approx(slope, abs=3 * wait.gradient.stderr[0])
    assert wait.gradient.stderr < 0.02 * slope


def test_one_long_run_gives_intervals_from_batch_means_and_warns_of_no_steady_state():
    queue = sg.models.queue(customers=400_000, warmup=1000)
    found = events.estimate(queue, [0.5], replications=1, outputs=["wait"])
    slope = found["wait"].gradient
    assert slope.low < 3 < slope.high < slope.low + 0.3 and not found.warnings
    overloaded = events.estimate(queue, [1.2], replications=1, outputs=["wait"])
    assert "no steady state" in overloaded.warnings[0]


def test_the_ambulances_agree_with_gradients_by_hand():
    problem = sg.models.ambulances(bases=7, gradient="pathwise")
    x = np.random.default_rng(0).uniform(0, 20, 14)
    values, slopes = problem.simulation.vjp(x, range(50), {"total_response": 1.0})
    by_hand = [ambulance.by_hand(x.reshape(-1, 2).tolist(), events.Random(s)) for s in range(50)]
    assert np.column_stack([values["total_response"], slopes]) == approx(
        np.array(by_hand), abs=1e-10
    )


def test_smoothing_mends_the_share_of_calls_in_time():
    quiet = sg.models.ambulances(bases=1, gap=2000, horizon=40_000).simulation
    problem, x = sg.Problem(quiet, maximize="share_in_time"), [3.0, 10.0]
    assert sg.check(problem, x, replications=500).blind
    # The diamond of points in reach leaves the square over a width of 10.
    smooth = problem.with_mode(sg.smooth(4)).value_and_grad(x, range(4000))
    assert smooth.grad == approx([10 / 400, 0], abs=0.002)


ARCS = st.lists(st.tuples(st.integers(0, 6), st.integers(1, 4)), min_size=1, max_size=14)


@given(ARCS, st.sampled_from(["exponential", "lognormal", "triangular"]), st.integers(1, 70))
def test_any_network_has_the_gradient_of_its_differences(steps, distribution, count):
    arcs = [(tail, tail + step) for tail, step in steps]
    simulation = sg.models.activity_network(arcs, distribution=distribution).simulation
    x, direction = np.random.default_rng(count).uniform(0.5, 2, (2, len(arcs)))
    slopes = simulation.vjp(x, range(count), {"cost": 1.0})[1]
    above, below = (simulation.run(x + s * direction, range(count))["cost"] for s in (1e-7, -1e-7))
    assert slopes @ direction == approx((above - below) / 2e-7, abs=1e-5)


@pytest.mark.parametrize("distribution", ["exponential", "lognormal", "triangular"])
def test_a_duration_has_its_mean_and_its_spread(distribution):
    one = sg.models.activity_network([(1, 2)], start=5.0, distribution=distribution, spread=0.25)
    found = events.estimate(one, replications=200_000)["makespan"].value
    assert found.mean == approx(5, abs=3 * found.stderr)
    assert found.variance**0.5 == approx(5 if distribution == "exponential" else 1.25, rel=0.01)


def test_the_chance_to_be_on_time_has_a_smooth_gradient():
    one = sg.models.activity_network([(1, 2)], start=2.0, deadline=3.0, mode=sg.smooth(8))
    slope = events.estimate(one, replications=200_000)["on_time"].gradient.mean
    assert slope == approx(-3 / 4 * np.exp(-1.5), rel=0.03)


def test_the_probability_of_being_on_time_has_an_exact_gradient_too():
    one = sg.models.activity_network([(1, 2)], start=2.0, deadline=3.0)
    found = sg.Problem(one, maximize="on_time").value_and_grad([2.0], range(200_000))
    assert found.grad == approx([-3 / 4 * np.exp(-1.5)], rel=0.05)


@pytest.mark.parametrize("model", [sg.models.activity_network, sg.models.ambulances])
def test_threads_change_no_bit_and_moments_are_those_of_the_rows(model):
    one, many = (events.estimate(model(threads=n), replications=9001, keep=False) for n in (1, 3))
    assert one.to_dict() == many.to_dict()
    for name, kept in events.estimate(model(), replications=9001).items():
        assert one[name].gradient.mean == approx(kept.gradient.mean)
        assert one[name].gradient.variance == approx(kept.gradient.variance)


def test_each_instruction_set_gives_the_same_network():
    code = (
        "import simgrad as sg\n"
        "p = sg.models.activity_network(distribution='lognormal')\n"
        "print(*p.value_and_grad(p.start, range(100)).grad)"
    )
    found = [
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"SIMGRAD_ISA": isa})
        for isa in _core.supported_isas()
    ]
    assert np.ptp(np.array([line.split() for line in found], float), axis=0).max() < 1e-12


def test_simopts_network_is_solved_within_its_budget():
    problem = sg.models.activity_network()
    x = sg.optimize(problem, runs=10_000).x
    cost = events.estimate(problem, x, replications=10**6, keep=False)["cost"].value.mean
    assert cost == approx(18.05, rel=0.005)


def test_a_cycle_is_named():
    with pytest.raises(sg.InputError, match=r"cycle: (\w -> ){3}\w"):
        sg.models.activity_network([("s", "a"), ("a", "b"), ("b", "c"), ("c", "a")])
