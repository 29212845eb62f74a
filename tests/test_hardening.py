"""No argument, thread or fork ends the process, and what cannot fit is refused first."""

import contextlib
import inspect
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import simgrad as sg
from simgrad import models, traffic
from simgrad._base import files as _files
from simgrad._base import memory as _memory
from simgrad._protocol.parameters import point_of

THROUGH = sg.straight_through(8)
SMALL = {
    "cellular": partial(models.cellular, size=4, steps=3, mode=sg.smooth(32)),
    "single_road": partial(models.single_road, steps=5, mode=sg.smooth(32)),
    "grid": partial(models.grid, size=2, steps=20, mode=THROUGH),
    "neural": partial(models.neural_signals, size=2, vehicles=5, hidden=2, steps=20, mode=THROUGH),
    "moving_sir": partial(models.moving_sir, agents=20, nodes=5, steps=3, mode=sg.smooth(16)),
    "prey_predator": partial(models.prey_predator, steps=3),
    "virus": partial(models.virus, steps=3),
    "motorway": partial(models.motorway, steps=3),
    "activity_network": models.activity_network,
    "ambulances": models.ambulances,
    "queue": partial(models.queue, customers=50),
}
OTHERS = {
    "traced": lambda: sg.trace(models.Sir(100), 5),
    "city": lambda: traffic.grid(1, 1).simulation(sg.smooth(2)),
}
ODD = [0, -1, 1, 0.5, 1e-300, 2**31, 2**70, float("nan"), float("inf"), "", None, [], [[0, 0]]]
REFUSALS = (sg.SimgradError, ValueError, TypeError, OverflowError)


def simulation_of(made):
    return made.simulation if isinstance(made, sg.Problem) else made


def start_of(simulation):
    return point_of(simulation.parameters, None)


def exercise(simulation, x):
    outputs = simulation.run(x, [0, 1])
    assert all(len(rows) == 2 for rows in outputs.values())
    gradients = simulation.vjp(x, [0, 1], {next(iter(outputs)): 1.0})[1]
    assert gradients.shape == (2, len(start_of(simulation)))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", SMALL)
def test_an_odd_setting_runs_or_is_refused(name):
    refused = 0
    for setting in inspect.signature(SMALL[name]).parameters.keys() - {"mode"}:
        for value in ODD:
            try:
                simulation = simulation_of(SMALL[name](**{setting: value}))
                exercise(simulation, start_of(simulation))
            except REFUSALS:
                refused += 1
    assert refused > 5


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", SMALL | OTHERS)
def test_odd_parameters_run_or_are_refused(name):
    simulation = simulation_of((SMALL | OTHERS)[name]())
    x = start_of(simulation)
    for wrong in (np.zeros(len(x) + 1), np.zeros((3, len(x))), x[None, None], "x"):
        with pytest.raises(ValueError):
            simulation.run(wrong, [0, 1])
    for seeds in ([], [-1], [2**64], [0.5], [None]):
        with pytest.raises(sg.InputError):
            simulation.run(x, seeds)
    for value in (0.0, -1.0, 1e-300, 1e300, -1e300, np.nan, np.inf):
        for odd in (np.full_like(x, value), np.where(np.arange(len(x)) == 0, value, x)):
            with contextlib.suppress(ValueError):
                exercise(simulation, odd)


@pytest.mark.parametrize("name", SMALL | OTHERS)
def test_threads_may_share_a_model(name):
    simulation = simulation_of((SMALL | OTHERS)[name]())

    def job(_):
        outputs = simulation.run(start_of(simulation), range(3))
        first = next(iter(outputs))
        with contextlib.suppress(ValueError):  # Some have no gradient.
            return simulation.vjp(start_of(simulation), range(3), {first: 1.0})[1].tobytes()
        return outputs[first].tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(job, range(8)))) == 1


def test_threads_that_share_a_run_take_each_step_once_or_are_refused():
    simulation = models.grid(size=20, steps=400).simulation
    run = simulation.start(start_of(simulation), 0)

    def job(number):
        with contextlib.suppress(ValueError, RuntimeError):
            run.clone(number).observe()
            return run.advance(10)
        return 0

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(job, range(30))) + run.advance(400) == 400
    assert run.observe()["progress"] == simulation.run(start_of(simulation), [0])["progress"]


FORKS = """
import os, sys, threading
import simgrad as sg

class Large(sg.Model):
    rate = sg.Param(0.5)
    def start(self, rng):
        return sg.State(x=rng.uniform(size=200_000))
    def step(self, s, t, rng):
        return sg.State(x=s.x * self.rate + rng.uniform(size=200_000))

simulation = sg.trace(Large(), 4, threads=2)
expected = simulation.run([0.5], [0])["x"][0, -1]
run = simulation.start([0.5], 0)
run.advance(1)
if not os.fork():
    run.advance(3)
    same = run.observe()["x"][-1] == expected == simulation.run([0.5], [0])["x"][0, -1]
    del run
    os._exit(0 if same else 1)
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def test_a_forked_child_goes_on_with_a_model_and_a_run(tmp_path):
    (tmp_path / "forks.py").write_text(FORKS)
    with subprocess.Popen([sys.executable, tmp_path / "forks.py"], start_new_session=True) as job:
        try:
            assert job.wait(30) == 0
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)


def test_what_cannot_fit_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 4 * 2**30)
    problem = models.grid(size=700, vehicles=5_000_000, steps=100_000, mode=THROUGH)
    with pytest.raises(sg.InputError, match=r"about 1\d\d\.\d GiB.* 4\.0 GiB.\nUse fewer agents"):
        problem.value_and_grad(problem.start, [0])
    with pytest.raises(sg.InputError, match="fewer replications"):
        sg.run(models.Sir(100), 100_000, replications=100_000)


def test_fewer_runs_go_side_by_side_if_not_all_fit(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 10e9)
    assert _memory.runs_that_fit(8, 3e9, 0.5e9) == 3


MEASURES = """
import sys
import simgrad as sg
from simgrad._bench.measure import peak_mib

class Decay(sg.Model):
    steps, minimize, rate = 100, "x", sg.Param(0.5)
    def start(self, rng):
        return sg.State(x=rng.uniform(size=1_000_000))
    def step(self, s, t, rng):
        return sg.State(x=sg.tanh(s.x * self.rate + 1))

is_grid = sys.argv[1] == "grid"
mode = sg.straight_through(8)
problem = sg.models.grid(size=200, steps=400, mode=mode) if is_grid else sg.Problem(Decay())
before = peak_mib()
problem.value_and_grad(problem.start, [0])
engines = [problem.simulation._core] if is_grid else problem.simulation.engines._engines.values()
print(max(own.made.memory(True) for own in engines) / 2**20 / (peak_mib() - before))
"""


@pytest.mark.parametrize("name", ["grid", "traced"])
def test_the_estimate_is_near_the_memory_that_a_gradient_takes(name, tmp_path):
    (tmp_path / "measures.py").write_text(MEASURES)
    ratio = float(subprocess.check_output([sys.executable, tmp_path / "measures.py", name]))
    assert 0.6 < ratio < 1.4


def write_until_killed(folder, lines):
    left = iter(range(lines, -1, -1))

    def trace(frame, event, argument):
        if frame.f_globals is vars(_files.writing) and not next(left):
            os._exit(9)
        return trace

    try:
        sys.settrace(trace)
        _files.write_files(folder, {"a": "new" * 9999})
    finally:
        os._exit(0)


def test_a_kill_at_any_line_leaves_the_old_file_or_the_new_one(tmp_path):
    seen = set()
    for lines in range(1, 200):
        (tmp_path / "a").write_text("old")
        if not (child := os.fork()):
            write_until_killed(tmp_path, lines)
        was_killed = os.waitpid(child, 0)[1]
        seen.add((tmp_path / "a").read_text())
        if not was_killed:
            break
    assert not was_killed and seen == {"old", "new" * 9999}


@pytest.mark.parametrize(
    "start",
    [
        lambda rng: sg.State(),
        lambda rng: sg.State(x=np.zeros(0)),
        lambda rng: sg.State(x=rng.uniform(size=(3, 0))),
        lambda rng: sg.State(x=sg.Graph(np.zeros((0, 2), int), 0).sum(rng.uniform(size=0))),
        lambda rng: sg.State(
            x=sg.take(rng.uniform(size=3), (rng.uniform(size=2) * 1e30).astype(int))
        ),
        lambda rng: sg.State(
            x=sg.take(rng.uniform(size=3), sg.log(-rng.uniform(size=2)).astype(int))
        ),
        lambda rng: sg.State(x=sg.sum_by(rng.uniform(size=3), rng.poisson(1e6, 3), 2)),
    ],
)
def test_an_empty_model_or_a_wild_index_is_refused(start):
    class Odd(sg.Model):
        def start(self, rng):
            return start(rng)

        def step(self, s, t, rng):
            return s

    with pytest.raises(sg.SimgradError, match=r"nothing|empty|(of|no) size|nodes|NaN|out of range"):
        sg.run(Odd(), 3)
