"""What a simulation may be able to do beyond `run` and `vjp`.

Estimators and workflows ask for one of these, never for a model's kind, so a simulation of your own
can have them too. The arguments `x`, `seed`, `seeds` and `cotangent` are those of a `Simulation`.
"""

from simgrad._protocol.abilities import (
    AdvancesMany,
    Baseline,
    ChecksAdjoint,
    DefinesObjective,
    Dependence,
    ExplainsNaN,
    FindsJumps,
    HasAdjoint,
    HasDependence,
    HasEndOutputs,
    HasFingerprint,
    HasGuesses,
    HasJacobian,
    HasMoments,
    HasOutcomes,
    HasScores,
    HasShapes,
    HasStep,
    HasThreads,
    HasTimes,
    MakesExtraRuns,
    NoticesChanges,
    SharpensGuesses,
)
from simgrad._protocol.estimator import HasEstimator

__all__ = [
    "AdvancesMany",
    "Baseline",
    "ChecksAdjoint",
    "DefinesObjective",
    "Dependence",
    "ExplainsNaN",
    "FindsJumps",
    "HasAdjoint",
    "HasDependence",
    "HasEndOutputs",
    "HasEstimator",
    "HasFingerprint",
    "HasGuesses",
    "HasJacobian",
    "HasMoments",
    "HasOutcomes",
    "HasScores",
    "HasShapes",
    "HasStep",
    "HasThreads",
    "HasTimes",
    "MakesExtraRuns",
    "NoticesChanges",
    "SharpensGuesses",
]
