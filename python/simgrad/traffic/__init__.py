"""Retime the traffic signals of a SUMO scenario."""

from simgrad.traffic._grid import grid
from simgrad.traffic._job import optimize
from simgrad.traffic._limits import Limits
from simgrad.traffic._plan import Phase, Program
from simgrad.traffic._retiming import Retiming
from simgrad.traffic._scenario import Scenario, load
from simgrad.traffic._simulate import Simulated, simulate

__all__ = [
    "Limits",
    "Phase",
    "Program",
    "Retiming",
    "Scenario",
    "Simulated",
    "grid",
    "load",
    "optimize",
    "simulate",
]
