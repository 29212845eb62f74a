"""The vector kernels and their adjoint, on the torus grid."""

import signal
import threading

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import _core
from simgrad._backends.common.core import core_mode
from simgrad._backends.native.simulation import NativeSteppedSimulation

MODES = [sg.smooth(8), sg.smooth(32, threshold=0.05), sg.straight_through(8)]


def torus(mode, threads=1, **settings):
    settings = {"size": 3, "vehicles": 101, "steps": 300} | settings
    engine = _core.TorusEngine(**settings)
    offsets = np.random.default_rng(1).uniform(0, 20, settings["size"] ** 2)
    simulation = NativeSteppedSimulation(
        lambda: engine, [sg.Parameter("offsets", offsets)], mode=mode, threads=threads
    )
    return engine, sg.Problem(simulation, maximize="progress")


@pytest.mark.parametrize("isa", _core.supported_isas())
@pytest.mark.parametrize("idm", [True, False], ids=["idm", "krauss"])
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_the_adjoint_kernel_agrees_with_the_plain_tape(mode, idm, isa):
    engine, problem = torus(mode, idm=idm, isa=isa)
    estimate = problem.value_and_grad(problem.start, [3])
    value, gradient = engine.plain_tape_gradient(problem.start, 3, core_mode(mode), _core.Tape())
    assert engine.isa == isa
    assert estimate.value == approx(value, rel=1e-11)
    assert np.abs(gradient).max() > 1
    assert estimate.grad == approx(gradient, abs=1e-8 * np.abs(gradient).max())


def test_the_smooth_gradient_agrees_with_differences():
    _, problem = torus(sg.smooth(4), vehicles=30)
    steps = 1e-6 * np.eye(9)
    above, below = (
        problem.simulation.run(problem.start + side * steps, [5] * 9)["progress"]
        for side in (1, -1)
    )
    gradient = problem.value_and_grad(problem.start, [5]).grad
    assert gradient == approx((above - below) / 2e-6, abs=1e-4 * np.abs(gradient).max())


def test_straight_through_has_exact_values_and_a_steep_slope_comes_close():
    def progress(mode):
        _, problem = torus(mode)
        return problem.value(problem.start, range(3)).value

    assert progress(sg.straight_through(8)) == progress(sg.exact)
    assert progress(sg.smooth(1e4)) == approx(progress(sg.exact), rel=1e-3)
    assert progress(sg.smooth(1)) != approx(progress(sg.exact), rel=1e-2)


@pytest.mark.parametrize("seeds", [[1], [1, 2, 3]], ids=["one large run", "replications"])
def test_any_number_of_threads_gives_the_same_bits(seeds):
    def estimate(threads):
        _, problem = torus(sg.smooth(32), threads, size=30, vehicles=13_000, steps=60)
        found = problem.value_and_grad(problem.start, seeds)
        return found.value, found.grad.tobytes()

    assert estimate(1) == estimate(2) == estimate(3)


def test_an_unknown_instruction_set_is_named(monkeypatch):
    monkeypatch.setenv("SIMGRAD_ISA", "abacus")
    with pytest.raises(ValueError, match=r"abacus.*scalar"):
        torus(sg.exact)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_run_that_would_take_hours(threads):
    _, problem = torus(sg.exact, threads, size=30, vehicles=9000, steps=2_000_000_000)
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        problem.value(problem.start, [0, 1])
