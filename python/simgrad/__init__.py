"""Differentiable agent-based and discrete-event simulation."""

from simgrad._errors import InputError, SimgradError
from simgrad._modes import Mode, exact, smooth, straight_through
from simgrad._optimize.adam import Adam
from simgrad._problem import Estimate, LinearConstraint, OutputConstraint, Problem, Value
from simgrad._simulation import Parameter, Run, Simulation, SteppedSimulation
from simgrad._version import __version__

__all__ = [
    "Adam",
    "Estimate",
    "InputError",
    "LinearConstraint",
    "Mode",
    "OutputConstraint",
    "Parameter",
    "Problem",
    "Run",
    "SimgradError",
    "Simulation",
    "SteppedSimulation",
    "Value",
    "__version__",
    "exact",
    "smooth",
    "straight_through",
]
