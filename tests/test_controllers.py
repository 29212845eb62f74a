"""A kind of signal control is one class, and a city's parameters are named blocks."""

import ast
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import _core, traffic
from simgrad.traffic._city.scenario import city_of
from simgrad.traffic._controllers import kinds
from simgrad.traffic._controllers.fixed_time import FixedTime, Unmodelled
from simgrad.traffic._safety import Rules
from support.scenarios import busy_and_quiet, flow, lopsided, program, retime, road, shown, write

CLASSES = {kind.__name__ for kind in (*kinds.CONTROLLERS.values(), Unmodelled)}
ALL_BLOCKS = ("timing", "controller", "demand", "driving")


def kind_tests(node):
    """Yield the lines, outside the controllers' classes, that ask for a program's kind."""
    if isinstance(node, ast.ClassDef) and node.name in {*CLASSES, "Controller"}:
        return
    asked = []
    if isinstance(node, ast.Compare):
        asked = [node.left, *node.comparators]
    elif isinstance(node, ast.Match):
        asked = [node.subject]
    elif isinstance(node, ast.Subscript):
        asked = [node.slice] if isinstance(node.slice, ast.Attribute) else []
    elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
        asked = node.args[1:]
    if any(
        getattr(part, "attr", None) in ("kind", "sumo_type")
        or getattr(part, "id", None) in CLASSES
        or (isinstance(part, ast.Constant) and part.value in ("static", "delay_based", "NEMA"))
        for own in asked
        for part in ast.walk(own)
    ):
        yield node.lineno
    for child in ast.iter_child_nodes(node):
        yield from kind_tests(child)


@pytest.mark.parametrize(
    "code",
    [
        "if program.kind == other: pass",
        "fixed = name in ('static', 'off')",
        "isinstance(own, FixedTime | Off)",
        "type(own) is Actuated",
        "labels[program.kind]",
        "match program.kind:\n    case 'actuated': pass",
    ],
)
def test_each_way_of_asking_for_a_kind_is_found(code):
    assert list(kind_tests(ast.parse(code))) == [1]


def test_no_code_outside_a_controllers_class_asks_for_its_kind():
    paths = list(Path(traffic.__file__).parent.rglob("*.py"))
    found = [f"{p.name}:{line}" for p in paths for line in kind_tests(ast.parse(p.read_text()))]
    assert len(paths) > 50 and found == []


class Locked(FixedTime):
    """It runs its phases backwards, and its offset must stay as it is."""

    sumo_type, control = "locked", None

    def as_run(self, begin):
        return replace(self.program, phases=self.phases[::-1])

    def differs_only_in_timing(self, other):
        return False

    def violation(self, today, rules):
        is_moved = self.program.offset != today.program.offset
        return "has another offset" if is_moved else super().violation(today, rules)


class Dimmed(FixedTime):
    """It is retimed like any fixed signal, and has a setting of its own on its sheet."""

    sumo_type, control = "dimmed", None

    def caption(self):
        return "Dimmed at night."

    def sheet_rows(self):
        return super().sheet_rows() | {"Fade": 1.25}

    def reported_settings(self):
        return {"fade_s": 1.25}


def test_a_new_class_decides_what_the_engine_runs_and_what_is_safe(tmp_path, monkeypatch):
    logic = program((5, "G"), (2, "y"), (3, "r"), kind="locked")
    config = write(tmp_path, road(logic), flow("f", "a", "b", 99), end=10)
    assert "locked signals (left alone" in traffic.load(config).warnings[0]
    monkeypatch.setitem(kinds.CONTROLLERS, "locked", Locked)
    city = city_of(config)
    assert city.warnings == () and shown(city, "J", 0) == "rrryyGGGGG"
    rules = Rules(city, traffic.Limits())
    rules.check(city.plan)
    with pytest.raises(sg.SimgradError, match='"J" has another offset'):
        rules.check({"J": replace(city.plan["J"], offset=1.0)})


def test_a_new_class_is_retimed_written_and_reported(tmp_path, monkeypatch):
    monkeypatch.setitem(kinds.CONTROLLERS, "dimmed", Dimmed)
    config = lopsided(tmp_path)
    net = tmp_path / "t.net.xml"
    net.write_text(net.read_text().replace('type="static"', 'type="dimmed"'))
    result = retime(config, iterations=40, limits=traffic.Limits(robust=False))
    result.save(out := tmp_path / "out")
    assert result.delay_after_s < 0.8 * result.delay_before_s
    assert traffic.load(config).with_plan(out / "plan.add.xml").plan["B1"] == result.plan["B1"]
    after = json.loads((out / "result.json").read_text())["signals"]["B1"]["after"]
    assert (after["kind"], after["fade_s"]) == ("dimmed", 1.25)
    report = (out / "report.html").read_text()
    assert "Dimmed at night." in report and 'Fade</td><td class="number">1.25' in report


def test_a_signal_of_the_type_off_ignores_its_phases_as_in_sumo(tmp_path):
    def delay(name, logic):
        config = write(tmp_path / name, road(logic), flow("f", "a", "b", 300, 300))
        return traffic.simulate(config).mean_delay_s

    assert delay("off", program((5, "G"), (90, "r"), kind="off")) == delay("none", None)


def actuated_road(folder, least=8, most=30, gap=3, vehicle='id="car"', **options):
    phases = (20, "G", f'minDur="{least}" maxDur="{most}"'), (3, "y"), (20, "r")
    param = f'<param key="max-gap" value="{gap}"/></tlLogic>'
    logic = program(*phases, kind="actuated").replace("</tlLogic>", param)
    routes = f"<vType {vehicle}/>" + flow("f", "a", "b", 600, 600, 'type="car"')
    return traffic.load(write(folder, road(logic), routes, end=600, **options))


@pytest.mark.parametrize(
    ("values", "written"),
    [
        ({}, {}),
        ({"J.max_gap": 1.5}, {"gap": 1.5}),
        ({"J.min_duration": 17}, {"least": 17}),
        ({"J.max_duration": 11}, {"most": 11}),
        ({"demand.scale": 2}, {"scale": 2}),
        ({"driving.headway": 1.5}, {"vehicle": 'id="car" tau="1.5"'}),
        ({"driving.acceleration": 0.5}, {"vehicle": 'id="car" accel="1.3"'}),
    ],
)
def test_a_parameter_does_what_the_same_change_to_the_files_does(values, written, tmp_path):
    simulation = actuated_road(tmp_path / "a").simulation(blocks=ALL_BLOCKS[::-1])
    x = np.hstack([values.get(own.name, own.start) for own in simulation.parameters])
    start = np.hstack([own.start for own in simulation.parameters])
    found, usual = (pickle.loads(pickle.dumps(simulation)).run(own, [3]) for own in (x, start))
    expected = traffic.simulate(actuated_road(tmp_path / "b", **written), seed=3)
    assert found["mean_delay_s"] == expected.mean_delay_s
    assert (found["mean_delay_s"] != usual["mean_delay_s"]) == bool(values)


def test_the_default_block_has_each_signals_offset_and_durations(tmp_path):
    (parameter,) = actuated_road(tmp_path).simulation().parameters
    assert (parameter.name, parameter.start.tolist()) == ("J", [0, 20, 3, 20])


def test_a_block_with_no_adjoint_is_measured_and_never_gives_a_silent_zero(tmp_path):
    city = busy_and_quiet(tmp_path)
    simulation = city.simulation(sg.smooth(1.0), blocks=["demand"])
    _, gradients = simulation.vjp([1.0], range(8), {"vehicles": 1.0})
    assert gradients.mean() == approx((1100 + 60) / 2, rel=0.15)
    with pytest.raises(sg.InputError, match=r'"demand" has no adjoint.*\n.*gradient="differences"'):
        simulation.with_gradient("adjoint").vjp([1.0], [0], {"mean_delay_s": 1.0})
    routes = _core.ChosenRoutes(city_of(city).blueprint_for(("demand",)).core, np.ones(1), 0)
    with pytest.raises(ValueError, match="has an adjoint"):
        _core.QueueModel(routes, window=4, jitter=2, storage=1, drift_free=False)


@pytest.mark.parametrize("blocks", [(), ["speed"], ["demand", "demand"], "timings"])
def test_unknown_or_repeated_blocks_are_refused(blocks):
    with pytest.raises(sg.InputError, match="one or more of timing, controller, demand, driving"):
        traffic.grid(1, 1).simulation(blocks=blocks)
