"""SUMO writes only in its scratch folder, always ends, and never outlives us."""

import contextlib
import gzip
import os
import pickle
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import xml.etree.ElementTree as ET
from pathlib import Path

import pytest
from pytest import approx

from simgrad._base.errors import SumoError
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._sumo.installation import Sumo
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator
from support.scenarios import flow, grid_network, needs_sumo, program, write

pytestmark = needs_sumo

CARS = flow("f", "A1B1", "B1C1", 900, 100)
SCHEMA = (
    'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
    'xsi:noNamespaceSchemaLocation="http://sumo.dlr.de/xsd/routes_file.xsd"'
)


def evaluator(path):
    return SumoEvaluator(city_of(path).contents.config, 1)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plain_sumo(path, trips):
    """Return the vehicles and their mean delay when SUMO runs the user's own files."""
    sumo = Sumo()
    command = [sumo.program, "-c", path, "--seed", "1", "--tripinfo-output", trips]
    subprocess.run(command, check=True, capture_output=True, env=sumo.environment)
    delays = [
        float(trip.get("timeLoss")) + float(trip.get("departDelay"))
        for trip in ET.parse(trips).iter("tripinfo")
    ]
    return len(delays), approx(sum(delays) / len(delays))


def with_outputs(folder):
    """A scenario that names outputs in every kind of place, and whose inputs slow its traffic."""
    net = grid_network().replace('type="static"', 'type="actuated"')
    net = net.replace('duration="33"', 'duration="33" minDur="5" maxDur="50"')
    net = net.replace("</tlLogic>", '<param key="file" value="o-net.xml"/></tlLogic>')
    additional = (
        '<include href="sub/more.xml.gz"/>'
        '<timedEvent type="SaveTLSStates" source="B1" dest="o-states.xml"/>'
        f'<calibrator id="c" edge="B1C1" pos="9" output="{folder}/o-calibrator.xml">'
        '<flow begin="0" end="50" speed="9"/></calibrator>'
    )
    options = {name: f"o-{name}.xml" for name in ("netstate", "person-fcd", "l", "error-log")}
    options |= {"save-state.times": 9, "save-state.files": "o-state.xml", "weights": "w.xml"}
    path = write(folder, net, f'<include href="{folder}/sub/cars.xml"/>', additional, **options)
    (folder / "sub").mkdir()
    files = {
        "w.xml": "<meandata/>",
        "sub/cars.xml": '<routes><vType id="DEFAULT_VEHTYPE"><param key="has.ssm.device" '
        f'value="true"/><param key="device.ssm.file" value="{folder}/o-ssm.xml"/></vType>'
        f"{CARS}</routes>",
        "sub/slow.xml": '<vss><step time="0" speed="4"/></vss>',
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    more = (
        '<additional><variableSpeedSign id="v" lanes="A1B1_0" file="slow.xml"/>'
        '<inductionLoop id="l" lane="A1B1_0" pos="9" period="9" file="../o-loop.xml"/></additional>'
    )
    (folder / "sub/more.xml.gz").write_bytes(gzip.compress(more.encode("utf-16")))
    return path


def test_sumo_runs_the_same_traffic_and_writes_none_of_the_outputs(tmp_path):
    path = with_outputs(tmp_path / "city")
    expected = plain_sumo(path, tmp_path / "trips.xml")
    outputs = list(path.parent.glob("o-*"))
    assert len(outputs) == 10
    for output in outputs:
        output.write_text("mine")
    before = contents(tmp_path)
    run = evaluator(path).run({}, 1)
    assert (run["vehicles"], run["mean_delay_s"]) == expected
    assert contents(tmp_path) == before


def test_a_worker_runs_the_same_traffic_without_the_senders_files(tmp_path):
    here = evaluator(with_outputs(tmp_path / "a, b 100%"))
    expected, sent = here.run({}, 1)["mean_delay_s"], pickle.dumps(here)
    shutil.rmtree(tmp_path / "a, b 100%")
    assert pickle.loads(sent).run({}, 1)["mean_delay_s"] == expected


def test_a_worker_routes_by_the_weight_files(tmp_path):
    weights = '<interval begin="0" end="999"><edge id="B1C1" traveltime="900"/></interval>'
    (tmp_path / "w.xml").write_text(f"<meandata>{weights}</meandata>")
    net, trip = grid_network(2, 2), '<trip id="t" depart="0" from="A1B1" to="C1D1"/>'
    straight = evaluator(write(tmp_path, net, trip)).run({}, 1)["mean_delay_s"]
    options = {"weight_files": "w.xml", "device.rerouting.init-with-loaded-weights": "true"}
    path = write(tmp_path, net, trip, **options)
    expected, sent = plain_sumo(path, tmp_path / "trips.xml")[1], pickle.dumps(evaluator(path))
    (tmp_path / "w.xml").unlink()
    assert pickle.loads(sent).run({}, 1)["mean_delay_s"] == expected != straight


def test_no_output_goes_to_a_port_and_none_is_renamed(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        loop = f'<inductionLoop id="l" lane="A1B1_0" pos="9" period="9" file="{address}"/>'
        options = {"netstate": address, "output_prefix": "a-", "output_suffix": "-b", "end": 60}
        assert evaluator(write(tmp_path, grid_network(), CARS, loop, **options)).run({}, 1)[
            "vehicles"
        ]
        ours.setblocking(False)
        with pytest.raises(BlockingIOError):
            ours.accept()


def test_a_jam_ends_when_the_engine_ends(tmp_path):
    red = program((90, "r" * 12), signal="B1", name="red")
    trip = '<trip id="stuck" depart="0" from="A1B1" to="B1C1"/>'
    run = evaluator(write(tmp_path, grid_network(), trip, red, time_to_teleport=-1)).run({}, 1)
    assert (run["arrived"], run["mean_delay_s"]) == (0, approx(6 * 3600, abs=60))


@pytest.mark.parametrize("timing", ['number="9"', 'begin="500" period="7200"'])
def test_the_end_that_we_set_does_not_stretch_a_flow(timing, tmp_path):
    routes = f'<flow id="f" from="A1B1" to="B1C1" {timing}/>'
    path = write(tmp_path, grid_network(), routes, begin=300)
    run = evaluator(path).run({}, 1)
    assert (run["vehicles"], run["mean_delay_s"]) == plain_sumo(path, tmp_path / "trips.xml")


def test_the_record_of_signals_ends_with_the_traffic(tmp_path):
    path = write(tmp_path, grid_network(), CARS)
    scenario = city_of(path)
    assert 60 < evaluator(path).run(scenario.renamed(scenario.plan), 1)["log"]["B1"][-1][0] < 300


def test_runs_stay_seeded(tmp_path):
    sumo = evaluator(write(tmp_path, grid_network(), CARS, abs_rand="true", srand=5, end=100))
    first, again, other = (sumo.run({}, seed)["mean_delay_s"] for seed in (1, 1, 2))
    assert first == again != other


def test_files_are_validated_as_the_scenario_says(tmp_path):
    def run(**options):
        path = write(tmp_path, grid_network(), "", end=60, **options)
        routes = f'<routes {SCHEMA}><vType id="car" note="ours"/>{CARS}</routes>'
        (tmp_path / "t.rou.xml").write_text(routes)
        return evaluator(path).run({}, 1)

    assert run(xml_validation="never")["vehicles"] > 0
    with pytest.raises(SumoError, match=rf"(?s)'note'.*{tmp_path}/t\.rou\.xml.*--no-verify"):
        run()


def test_a_full_scratch_disk_gives_one_message(tmp_path, monkeypatch):
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    sumo = evaluator(write(tmp_path, grid_network(), CARS, end=200))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(SumoError, match=r"scratch folder has no room.*\n.*TMPDIR"):
            sumo.run({}, 1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert list((tmp_path / "temp").iterdir()) == [sumo._scenarios[0].runner._files.folder]


RUNS = """
import sys
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator
SumoEvaluator(city_of(sys.argv[1]).contents.config, 1)([{}], [1])
"""


def running_in(folder):
    found = []
    for place in Path("/proc").glob("[0-9]*/cwd"):
        with contextlib.suppress(OSError):
            found += [int(place.parent.name)] * place.readlink().is_relative_to(folder)
    return found


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_sumo_and_its_folder_go_when_we_are_killed(how, tmp_path):
    path = write(tmp_path, grid_network(), flow("f", "A1B1", "B1C1", 3000, 10**6), end=10**6)
    (temp := tmp_path / "temp").mkdir()
    environment = os.environ | {"TMPDIR": str(temp)}
    with subprocess.Popen([sys.executable, "-c", RUNS, path], env=environment) as job:
        try:
            assert soon(lambda: running_in(temp))
            job.send_signal(how)
            assert soon(lambda: not running_in(temp) and not list(temp.iterdir()))
        finally:
            job.kill()
            for process in running_in(temp):
                os.kill(process, signal.SIGKILL)
