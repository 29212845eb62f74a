"""Discrete-event models in plain Python, with a gradient from each replication."""

from simgrad._backends.event.model import EventModel
from simgrad._backends.event.random import RandomStream as Random
from simgrad._backends.event.scalar import Scalar, array, value
from simgrad._backends.event.tools import Calendar, Queue, Tally
from simgrad._workflows.estimate import Estimates, OutputEstimate, Summary, estimate
from simgrad.events._quantile import quantile_of

__all__ = [
    "Calendar",
    "Estimates",
    "EventModel",
    "OutputEstimate",
    "Queue",
    "Random",
    "Scalar",
    "Summary",
    "Tally",
    "array",
    "estimate",
    "quantile_of",
    "value",
]
