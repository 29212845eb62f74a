"""The scenario that users hold, and how they load one."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from simgrad._base.errors import InputError
from simgrad._protocol.modes import Mode, exact
from simgrad._protocol.simulation import SteppedSimulation
from simgrad.traffic._city.city import City
from simgrad.traffic._controllers.controller import Block
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._sumo.scenario import read_scenario
from simgrad.traffic._utdf.records import is_utdf
from simgrad.traffic._utdf.scenario import converted


class Scenario:
    """A road network, its demand and its signals.

    Args:
        city: What was read. Call `load` or `grid` to get a scenario.
    """

    minimize = "mean_delay_s"
    """The output that is the objective, unless another is named."""

    def __init__(self, city: City) -> None:
        self._city = city

    @property
    def name(self) -> str:
        """The name of the configuration or UTDF file, without its suffix."""
        return self._city.name

    @property
    def plan(self) -> Plan:
        """The program that each signal runs, by the signal's id."""
        return self._city.plan

    @property
    def warnings(self) -> tuple[str, ...]:
        """What affects traffic and is not modelled, and what a UTDF file lost on the way in."""
        return self._city.warnings

    def with_plan(self, path: str | os.PathLike[str]) -> "Scenario":
        """Return this scenario with other signal programs.

        Args:
            path: An additional file of SUMO's, such as plan.add.xml. It is loaded last.
        """
        city = self._city.with_plan(path)
        # Today's plan is no longer the one in a UTDF file, so no change can be written into that.
        city.source = None
        return Scenario(city)

    def simulation(
        self,
        mode: Mode = exact,
        *,
        threads: int | None = None,
        blocks: Sequence[Block] = ("timing",),
    ) -> SteppedSimulation:
        """Return the time-stepped engine on this scenario.

        Args:
            mode: How fixed-time signals switch: exactly, or smoothly for the adjoint.
            threads: How many replications run at once. The default is all cores.
            blocks: The blocks of parameters, in order. "timing" has a parameter per signal: its
                offset from the scenario's begin, and then its phases' durations. "controller" has
                the gaps and ranges of actuated signals, "demand" a factor on the traffic, and
                "driving" factors on headway and acceleration. Only "timing" has an adjoint; with
                any other block, gradients are finite differences.
        """
        return self._city.simulation(mode, threads=threads, blocks=blocks)


ScenarioLike = Scenario | City | str | os.PathLike[str]


def city_of(scenario: ScenarioLike) -> City:
    """Return the city behind a scenario, or behind the path of one."""
    if isinstance(scenario, City):
        return scenario
    return (scenario if isinstance(scenario, Scenario) else load(scenario))._city


def config_in(folder: Path) -> Path:
    found = sorted(folder.glob("*.sumocfg"))
    if len(found) != 1:
        raise InputError(f"{folder}: the folder holds {len(found)} .sumocfg files.\nName one.")
    return found[0]


def load(path: str | os.PathLike[str]) -> Scenario:
    """Read a SUMO scenario with all the files that it names, or a UTDF file of Synchro's.

    Args:
        path: A .sumocfg, a folder that holds exactly one, or a UTDF file (.csv, .csv.gz).
    """
    config = Path(path)
    if config.is_dir():
        config = config_in(config)
    elif is_utdf(config):
        folder = tempfile.TemporaryDirectory(prefix="simgrad-")
        try:
            contents, source = converted(config, Path(folder.name))
        except BaseException:
            folder.cleanup()
            raise
        return Scenario(City(contents, folder, source))
    return Scenario(City(read_scenario(config)))
