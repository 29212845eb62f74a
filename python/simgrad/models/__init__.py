"""Built-in models.

A function builds a C++ model, and returns a `Problem`, a `HybridProblem`, or a `Simulation` if it
has no objective. A class is a `Model`, written as a user would write one. `gallery` has six
standard agent-based models.
"""

import importlib
from types import ModuleType

from simgrad.models._cellular import cellular
from simgrad.models._compartments import Seir, Seirm, Sir
from simgrad.models._epidemics import AgedSeirm, AgedSirs
from simgrad.models._events import activity_network, ambulances, queue
from simgrad.models._growth import Growth
from simgrad.models._moving_sir import moving_sir
from simgrad.models._opinion import Opinion
from simgrad.models._outcomes import motorway, prey_predator, virus
from simgrad.models._roads import grid, neural_signals, single_road
from simgrad.models._structures import activities, warehouse

__all__ = [
    "AgedSeirm",
    "AgedSirs",
    "Growth",
    "Opinion",
    "Seir",
    "Seirm",
    "Sir",
    "activities",
    "activity_network",
    "ambulances",
    "cellular",
    "grid",
    "motorway",
    "moving_sir",
    "neural_signals",
    "prey_predator",
    "queue",
    "single_road",
    "virus",
    "warehouse",
]


def __getattr__(name: str) -> ModuleType:
    """The gallery is written with the public names, so it is imported after them, on first use."""
    if name == "gallery":
        return importlib.import_module("simgrad.models.gallery")
    raise AttributeError(f"module 'simgrad.models' has no attribute {name!r}")
