"""A .sumocfg means to us what it means to SUMO."""

import bz2
import gzip
import shlex
import shutil
import subprocess
import xml.etree.ElementTree as ET
from collections import Counter
from pathlib import Path

import pytest

from simgrad import InputError, traffic
from simgrad.traffic._sumo.config import read_config
from simgrad.traffic._sumo.installation import Sumo
from simgrad.traffic._sumo.options import is_passed_on, names_inputs, usual_name
from support.scenarios import flow, needs_sumo, road, write

CARS = flow("f", "a", "b", 500, 100)
MAP = b"""<?xml version="1.0"?>
<!-- By hand. -->
<osm version="0.6"><node id="1" lat="50" lon="7"/><node id="2" lat="50" lon="7.01"/>
<way id="3"><nd ref="1"/><nd ref="2"/><tag k="highway" v="primary"/><tag k="name" v="A"/></way>
</osm>"""


def counted(folder, **options):
    unmodelled = Counter()
    read_config(write(folder, road(), CARS, **options), unmodelled)
    return [key.removeprefix("the option ") for key in unmodelled]


@needs_sumo
def test_every_option_of_sumo_is_known_under_all_its_names():
    sumo = Sumo()
    template = subprocess.check_output([sumo.program, "--save-template", "stdout"])
    outputs = sumo.output_options()
    assert {"netstate", "person-fcd", "device.taxi.idle-algorithm.output"} <= outputs
    assert [name for name in outputs - {"?"} if is_passed_on(usual_name(name))] == []
    for topic in ET.fromstring(template):
        for option in topic:
            if topic.tag in ("input", "time", "processing", "routing", "mesoscopic"):
                assert is_passed_on(option.tag) == (option.tag not in outputs), option.tag
            if is_passed_on(option.tag) or topic.tag == "random_number":
                names = [option.tag, *option.get("synonymes", "").split()]
                assert set(map(usual_name, names)) == {option.tag}
                assert names_inputs(option.tag) == (option.get("type") == "FILE")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("collision.action", "remove"),
        ("eager-insert", "true"),
        ("time-to-teleport.remove", "true"),
        ("pedestrian.model", "nonInteracting"),
        ("default.emergencydecel", "decel"),
        ("routing-algorithm", "CH"),
        ("remote-port", "8813"),
        ("topology", "true"),
    ],
)
def test_an_option_that_is_not_modelled_is_counted(name, value, tmp_path):
    assert counted(tmp_path, **{name: value}) == [name]


def test_outputs_and_the_files_of_the_gui_need_not_exist(tmp_path):
    names = ("selection-file", "edgedata-files", "N", "g", "netstate", "fcd-output")
    options = dict.fromkeys(names, "${NOT_SET_ANYWHERE}/gone.xml")
    assert counted(tmp_path, abs_rand="true", X="never", eager_insert="false", **options) == []


def test_variables_and_the_home_folder_are_expanded(tmp_path, monkeypatch):
    for name, value in (("HOME", tmp_path / "data"), ("CITY", tmp_path / "data"), ("MORE", 2)):
        monkeypatch.setenv(name, str(value))
    write(tmp_path / "data", road(), CARS)
    files = {"net_file": "${CITY}/t.net.xml", "route_files": "t.rou.xml,~/t.rou.xml"}
    path = write(tmp_path, "", "", scale="${MORE}", **files)
    config = read_config(path, Counter())
    assert (config.network, config.scale) == (tmp_path / "data/t.net.xml", 2)
    assert config.routes == (tmp_path / "t.rou.xml", tmp_path / "data/t.rou.xml")
    monkeypatch.delenv("CITY")
    with pytest.raises(InputError, match=r"line 2: net-file uses \$\{CITY\}, which is not set"):
        traffic.load(path)


def test_all_files_that_a_scenario_reads_are_known(tmp_path):
    more = (
        '<include href="sub/signs.xml"/><inductionLoop id="l" lane="a_0" pos="1" file="out.xml"/>'
    )
    path = write(tmp_path, road(), '<include href = "sub/cars.xml.gz"/>', more, w="w.xml")
    (tmp_path / "sub").mkdir()
    files = {
        "sub/cars.xml.gz": gzip.compress(b'<routes><include href="last.xml"/></routes>'),
        "sub/last.xml": f"<routes>{CARS}</routes>".encode(),
        "sub/signs.xml": '<variableSpeedSign id="v" lanes="a_0" file="v.xml"/>'.encode("utf-16"),
        "sub/v.xml": b"<vss/>",
        "w.xml": b"<meandata/>",
        "out.xml": b"<detector/>",
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    everything = {own for own in tmp_path.rglob("*") if own.is_file()}
    assert traffic.load(path)._city.contents.config.input_files() == everything - {
        tmp_path / "out.xml"
    }


MAPS = {
    "my town.osm": MAP,
    "town.osm.xml": b"\xef\xbb\xbf" + MAP,
    "town.osm.gz": gzip.compress(MAP),
    "town.osm.bz2": bz2.compress(MAP),
    "town.osm.pbf": b"\0\0\0\x0d\x0a\x09OSMHeader\x18\x7c",
}


def advice_for(name):
    Path(name).write_bytes(MAPS[name])
    messages = []
    for path in (name, write(Path(), road(), CARS, net_file=name)):
        with pytest.raises(InputError, match="is an OpenStreetMap map") as error:
            traffic.load(path)
        messages.append(str(error.value))
    assert messages[0] == messages[1]
    return messages[0].splitlines()[1:-1]


def test_a_binary_map_is_unpacked_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack, convert = map(shlex.split, advice_for("town.osm.pbf"))
    assert unpack == ["osmium", "cat", "town.osm.pbf", "-o", "town.osm"]
    assert convert[:3] == ["netconvert", "--osm-files", "town.osm"]


@needs_sumo
@pytest.mark.parametrize("name", list(MAPS)[:-1])
def test_the_commands_for_a_map_convert_it_and_replace_nothing(name, tmp_path, monkeypatch):
    if name.endswith("bz2") and not shutil.which("bzcat"):
        pytest.skip("bzcat is not installed")
    monkeypatch.chdir(tmp_path)
    stem, sumo = name.partition(".")[0], Sumo()
    Path(f"{stem}.net.xml").write_text("mine")
    path = f"{Path(sumo.program).parent}:{sumo.environment['PATH']}"
    for line in advice_for(name):
        subprocess.run(line, shell=True, check=True, env=sumo.environment | {"PATH": path})
    assert '<edge id="3"' in Path(f"{stem}-2.net.xml").read_text()
    assert Path(f"{stem}.net.xml").read_text() == "mine"
