"""Six standard agent-based models with their usual rules, written as a user would write them.

The first argument of each is the number of agents. The world grows with it, at a constant density.
"""

from simgrad.models.gallery._boids import Boids
from simgrad.models.gallery._bounded_confidence import BoundedConfidence
from simgrad.models.gallery._market import Market
from simgrad.models.gallery._schelling import Schelling
from simgrad.models.gallery._sugarscape import Sugarscape
from simgrad.models.gallery._wolf_sheep import WolfSheep

__all__ = ["Boids", "BoundedConfidence", "Market", "Schelling", "Sugarscape", "WolfSheep"]
