"""Runs on real worker processes give the bits of a local run."""

import json
import os
import signal
import threading
from pathlib import Path

import numpy as np
import pytest

import simgrad as sg
from simgrad import traffic
from simgrad._backends.function import FunctionSimulation
from simgrad._backends.native.simulation import NativeSimulation
from simgrad._optim.cluster import workers
from simgrad.traffic._sumo.bundle import bundled, unbundled
from support.commands import command
from support.scenarios import crossing_day, flow, grid_network, lopsided, retime, write

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")


def cluster(count):
    return distributed.LocalCluster(
        n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )


@pytest.fixture(scope="module")
def client():
    with cluster(2) as own, distributed.Client(own, set_as_default=False) as client:
        yield client


def noting(log):
    """A model that notes each process that it arrives in."""

    def note():
        with log.open("a") as file:
            print(os.getpid(), file=file)

    class Stamp:
        def __reduce__(self):
            return note, ()

        def __deepcopy__(self, memo):
            return self

    class Noting(sg.Model):
        steps, minimize = 8, "miss"
        chance = sg.Param(np.full(20, 0.3), bounds=(0, 1))

        def __init__(self):
            self.group, self.stamp = np.arange(200) % 20, Stamp()

        def start(self, rng):
            return sg.State(ill=rng.bernoulli(0.1, 200))

        def step(self, s, t, rng):
            return sg.State(ill=rng.bernoulli(self.chance[self.group] * (0.5 + s.ill / 2)))

        def summarize(self, out):
            return {"miss": (out["ill"].mean() - 0.4) ** 2}

    return sg.Problem(Noting())


def noisy_bowl():
    return sg.Problem.from_function(lambda x, rng: ((x - rng.normal(1)) ** 2).sum(), [0.0, 0.0])


def sales():
    """Its gradient is by differences."""
    model = sg.events.EventModel(lambda x, rng: x[0] * (rng.normal(2, 0.2) > x[0]), [2.0])
    return sg.Problem(model, maximize="value")


def searched(problem, method="adam", **more):
    found = sg.optimize(problem, method, runs=80, replications=3, progress=False, **more)
    return found.x.tolist(), found.value, found.stderr, found.runs


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: sg.models.grid(size=3, steps=200, mode=sg.straight_through(8)), "adam"),
        (lambda: sg.models.grid(size=3, steps=200), "de"),
        (sg.models.activity_network, "adam"),
        (noisy_bowl, "spsa"),
        (sales, "adam"),
    ],
)
def test_a_search_has_the_same_bits(client, make, method):
    assert searched(make(), method, executor=client) == searched(make(), method)


def test_a_model_reaches_each_worker_once(client, tmp_path):
    log = tmp_path / "arrivals"

    def drop_copies(_):
        client.amm.run_once()

    assert searched(noting(log), executor=client, callback=drop_copies) == searched(noting(log))
    assert sorted(map(int, log.read_text().split())) == sorted(client.run(os.getpid).values())


def test_runs_comparisons_and_fits_have_the_same_bits(client):
    def results(**where):
        runs = sg.run(sg.models.Sir(300), 40, replications=5, **where)
        compared = sg.compare({"a": [0, 0], "b": [1, 1]}, noisy_bowl(), replications=9, **where)
        data = {"day": range(8), "ill": [2, 6, 20, 55, 80, 70, 50, 30]}
        how = {"runs": 200, "members": 0, "progress": False}
        fit = sg.calibrate(sg.models.Sir(300), data, {"ill": "ill"}, **how, **where)
        return runs["ill"].tolist(), compared.to_dict(), fit.rmse

    assert results(executor=client) == results()


@pytest.mark.slow
@pytest.mark.parametrize("has_several", [False, True])
def test_signals_get_the_same_plan_and_the_same_verdict_from_sumo(client, tmp_path, has_several):
    pytest.importorskip("sumo")
    config = lopsided(tmp_path, end=400)
    if has_several:
        config = [crossing_day(tmp_path / str(east), east, 100, 200) for east in (600, 900)]
    there, here = (
        traffic.optimize(config, iterations=60, verify=True, executor=executor).to_dict()
        for executor in (client, None)
    )
    assert there["improved"]
    for key in there.keys() - {"seconds", "validation_seconds", "history"}:
        assert there[key] == here[key], key


@pytest.mark.parametrize("control", ["fixed", "actuated"])
def test_no_run_of_the_traffic_engine_stays_with_the_sender(client, control, tmp_path, monkeypatch):
    config, how = lopsided(tmp_path, end=200), {"iterations": 12, "control": control}
    here = retime(config, **how)
    monkeypatch.setattr(NativeSimulation, "run", None)  # The workers are other processes.
    assert retime(config, executor=client, **how).plan == here.plan != {}


def test_a_structure_s_runs_reach_the_workers(client, monkeypatch):
    problem = sg.HybridProblem([0], lambda _: noisy_bowl(), choices={"a": [0]}, replications=2)
    here = sg.search_structure(problem, designs=1)
    monkeypatch.setattr(FunctionSimulation, "run", None)
    assert sg.search_structure(problem, designs=1, executor=client).best.value == here.best.value


def test_a_worker_needs_none_of_the_senders_files(tmp_path):
    (tmp_path / "more").mkdir()
    (tmp_path / "more" / "f.xml").write_text(f"<routes>{flow('f', 'A1B1', 'B1C1', 500)}</routes>")
    path = write(tmp_path / "city", grid_network(), '<include href="../more/f.xml"/>')
    config = traffic.load(path)._city.contents.config
    moved, folder = unbundled(config, bundled(config), Path.cwd())
    with folder:
        assert not moved.network.is_relative_to(tmp_path)
        assert moved.network.read_bytes() == config.network.read_bytes()
        assert "<flow" in (moved.routes[0].parent / "../more/f.xml").read_text()


def test_the_command_sends_a_users_file(client, tmp_path):
    (tmp_path / "coin.py").write_text(
        "import os\nimport simgrad as sg\n"
        "def run(x, rng):\n    return {'value': x[0] * rng.uniform(), 'process': os.getpid()}\n"
        "def coin():\n    return sg.Problem(sg.events.EventModel(run, [1.0]), minimize='value')\n"
    )
    there, here = (
        json.loads(command("run", "coin.py:coin", "--json", *flags, cwd=tmp_path).stdout)
        for flags in (["--scheduler", client.scheduler.address], [])
    )
    assert there["value"] == here["value"]
    assert there["outputs"]["process"]["mean"] == np.mean(list(client.run(os.getpid).values()))


def test_faults_are_named(client):
    with pytest.raises(sg.InputError, match="a Client of Dask"):
        searched(noisy_bowl(), executor="here")
    lock = threading.Lock()
    with pytest.raises(sg.InputError, match="cannot be sent"):
        searched(sg.Problem.from_function(lambda x, _: lock.locked(), [0.0]), executor=client)
    with pytest.raises(ZeroDivisionError):
        searched(sg.Problem.from_function(lambda x, _: 1 / 0, [0.0]), executor=client)


def test_a_cluster_with_no_workers_is_an_error_and_no_hang(monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_WITHOUT_WORKERS", 0.1)
    with (
        cluster(0) as own,
        distributed.Client(own, set_as_default=False) as empty,
        pytest.raises(sg.SimgradError, match="no workers"),
    ):
        searched(noisy_bowl(), executor=empty)


@pytest.mark.slow
def test_a_worker_killed_in_the_middle_of_a_run_changes_nothing(client, tmp_path):
    flag, here = tmp_path / "alive", os.getpid()
    flag.touch()

    def dies_once(x, rng):
        if x[0] > 0.2 and os.getpid() != here:
            try:
                flag.unlink()
                os.kill(os.getpid(), signal.SIGKILL)
            except FileNotFoundError:
                pass
        return (x[0] - rng.normal(1)) ** 2

    problem = sg.Problem.from_function(dies_once, [0.0])
    assert searched(problem, executor=client) == searched(problem)
    assert not flag.exists()
    client.wait_for_workers(2, timeout=60)
