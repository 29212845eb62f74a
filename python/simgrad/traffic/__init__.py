"""Fit the demand of a SUMO scenario to counts, and retime its traffic signals."""

from simgrad.traffic import _as_model  # noqa: F401 - It registers with the adapter.
from simgrad.traffic._city.grid import grid
from simgrad.traffic._city.scenario import Scenario, load
from simgrad.traffic._city.simulate import Simulated, simulate
from simgrad.traffic._controllers.limits import Limits
from simgrad.traffic._controllers.program import Phase, Program
from simgrad.traffic._demand_fit import DemandFit
from simgrad.traffic._fit_demand import fit_demand
from simgrad.traffic._optimize import optimize
from simgrad.traffic._retiming import Retiming

__all__ = [
    "DemandFit",
    "Limits",
    "Phase",
    "Program",
    "Retiming",
    "Scenario",
    "Simulated",
    "fit_demand",
    "grid",
    "load",
    "optimize",
    "simulate",
]
