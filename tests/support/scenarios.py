"""Small SUMO scenarios, written by the tests."""

import importlib.util

import pytest

from simgrad import _core, traffic
from simgrad.traffic._city.scenario import city_of

needs_sumo = pytest.mark.skipif(
    importlib.util.find_spec("sumo") is None, reason="the sumo extra is not installed"
)

STEADY = '<vType id="steady" sigma="0" speedDev="0"/>'


def program(*phases, signal="J", name="0", kind="static", offset=0):
    """Each phase is (duration, state) or (duration, state, more attributes)."""
    rows = "".join(
        f'<phase duration="{d}" state="{s}" {" ".join(more)}/>' for d, s, *more in phases
    )
    return f'<tlLogic id="{signal}" type="{kind}" programID="{name}" offset="{offset}">{rows}</tlLogic>'


def edge(name, start, end, length=500, lanes=1, speed=13.89, more=""):
    rows = "".join(
        f'<lane id="{name}_{i}" index="{i}" speed="{speed}" length="{length}" {more} '
        f'shape="0,{i} 0,{i}"/>'
        for i in range(lanes)
    )
    return f'<edge id="{name}" from="{start}" to="{end}">{rows}</edge>\n'


def connection(start, end, lane=0, to_lane=0, more='state="M"'):
    return f'<connection from="{start}" to="{end}" fromLane="{lane}" toLane="{to_lane}" {more}/>\n'


def road(logic=None, lanes=1, first=500, second=500):
    """Edge a, then edge b, with the signal J between them if it has a program."""
    control = 'tl="J" linkIndex="0" state="O"' if logic else 'state="M"'
    return (
        edge("a", "A", "J", first, lanes)
        + edge("b", "J", "B", second, lanes)
        + (logic or "")
        + "".join(connection("a", "b", lane, lane, control) for lane in range(lanes))
    )


def fork(logic=None):
    """From a to z by way of the short edge, with a signal if given, or of the long one."""
    control = 'tl="J" linkIndex="0" state="O"' if logic else 'state="M"'
    return (
        edge("a", "A", "F", 100)
        + edge("short", "F", "J", 200)
        + edge("long", "F", "J", 600)
        + edge("z", "J", "Z", 100)
        + (logic or "")
        + connection("a", "short")
        + connection("a", "long")
        + connection("short", "z", more=control)
        + connection("long", "z")
    )


def write(folder, net, routes, additional="", **options):
    """Write a scenario, and return its configuration. `step_length=1` sets step-length."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "t.net.xml").write_text(net if "<net" in net else f"<net>\n{net}</net>")
    (folder / "t.rou.xml").write_text(f"<routes>\n{routes}\n</routes>")
    options = {"net_file": "t.net.xml", "route_files": "t.rou.xml"} | options
    if additional:
        (folder / "t.add.xml").write_text(f"<additional>\n{additional}\n</additional>")
        options["additional_files"] = "t.add.xml"
    rows = "".join(f'<{k.replace("_", "-")} value="{v}"/>\n' for k, v in options.items())
    (folder / "t.sumocfg").write_text(f"<configuration>\n{rows}</configuration>")
    return folder / "t.sumocfg"


def grid_network(rows=1, columns=1):
    """The crossing B1 is reached by A1B1 from the west, C1B1 from the east and B0B1 from the south."""
    return city_of(traffic.grid(rows, columns)).generated_files()["grid.net.xml"]


def flow(name, start, end, per_hour, until=1800, more=""):
    return (
        f'<flow id="{name}" from="{start}" to="{end}" begin="0" end="{until}" '
        f'period="exp({per_hour / 3600})" {more}/>'
    )


def lopsided(folder, additional="", **options):
    """Two crossings whose even greens do not suit their traffic, which is mostly eastbound."""
    routes = (
        flow("east", "A1B1", "C1D1", 650, 900)
        + flow("north", "B0B1", "B1B2", 120, 900)
        + flow("south", "C2C1", "C1C0", 120, 900)
    )
    return write(folder, grid_network(1, 2), routes, additional, **({"end": 900} | options))


def crossing_day(folder, east, north, until=600, **options):
    """One crossing, with that many vehicles an hour on each of its two streets."""
    routes = flow("east", "A1B1", "B1C1", east, until) + flow("north", "B0B1", "B1B2", north, until)
    return write(folder, grid_network(), routes, **({"end": until} | options))


def busy_and_quiet(folder):
    routes = flow("main", "A1B1", "B1C1", 1100, 1800) + flow("side", "B0B1", "B1B2", 60, 1800)
    return city_of(write(folder, grid_network(), routes, end=1800))


def retime(*arguments, **options):
    """`traffic.optimize` on the engine alone. SUMO cannot load the networks written here."""
    return traffic.optimize(*arguments, verify=False, **options)


def outputs(config, seeds=(0,)):
    scenario = city_of(config)
    return scenario.simulation().run(scenario.timing({}), seeds)


def shown(scenario, signal, link):
    """The link's letter in each second of one run."""
    scenario = city_of(scenario)
    number = [(c.signal, c.link) for c in scenario.connections].index((signal, link))
    engine = _core.CityEngine(scenario.core)
    return engine.tracks(scenario.timing({}), 0, [], [number], 0, 1e9)[1]
