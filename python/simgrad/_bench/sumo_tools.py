"""SUMO's own signal tools and its actuation, as baselines."""

import subprocess
import sys
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from simgrad._base.errors import SimgradError
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Phase, Plan
from simgrad.traffic._sumo.plan_file import plan_xml
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator

TOOLS = ("tlsCycleAdaptation.py", "tlsCoordinator.py")


def plain_actuation(scenario: City) -> Plan:
    """Actuate each fixed signal, with netconvert's greens of 5 to 50 s and none of our rules."""

    def ranged(phase: Phase) -> Phase:
        if "y" in phase.state or "g" not in phase.state.lower():
            return phase
        least, most = phase.min_duration or 5.0, phase.max_duration or 50.0
        return replace(phase, min_duration=least, max_duration=most)

    return scenario.renamed(
        {
            signal: replace(program, kind="actuated", phases=tuple(map(ranged, program.phases)))
            for signal, program in scenario.plan.items()
            if controller_of(program).control == "fixed"
        }
    )


def tool_plans(scenario: City, sumo: SumoEvaluator) -> Iterator[tuple[str, Plan | str]]:
    """Yield each tool's plan, with its default settings, or why it has none."""
    config, environment = scenario.contents.config, sumo.sumo.environment
    with tempfile.TemporaryDirectory(prefix="simgrad-") as name:
        folder = Path(name)
        # The tools take neither trips nor flows, so they get the routes that SUMO drove.
        routes = {"vehroute-output": str(folder / "routes.xml"), "vehroute-output.sorted": "true"}
        flags = ("last-route", "write-unfinished", "intended-depart")
        sumo.run({}, 0, options=routes | {f"vehroute-output.{flag}": "true" for flag in flags})
        running = scenario.renamed({s: p for s, p in scenario.plan.items() if p.phases})
        (folder / "today.xml").write_text(plan_xml(running), encoding="utf-8")
        extras = {TOOLS[0]: ["-b", str(config.begin)], TOOLS[1]: ["-a", "today.xml"]}
        for tool in TOOLS:
            script = Path(environment.get("SUMO_HOME", ""), "tools", tool)
            command = [sys.executable, str(script), "-n", str(config.network.resolve())]
            command += ["-r", "routes.xml", "-o", "plan.xml", *extras[tool]]
            done = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, text=True
            )
            if done.returncode:
                yield tool, (done.stderr.strip().splitlines() or ["it failed"])[-1]
                continue
            try:
                yield tool, _changes(scenario, folder, sets_offsets=tool == TOOLS[1])
            except (SimgradError, ET.ParseError) as error:
                yield tool, str(error).splitlines()[0]


def _changes(scenario: City, folder: Path, *, sets_offsets: bool) -> Plan:
    base = scenario.with_plan(folder / "today.xml") if sets_offsets else scenario
    loaded = base.with_plan(folder / "plan.xml").plan
    return scenario.renamed(
        {s: program for s, program in loaded.items() if program != base.plan[s]}
    )
