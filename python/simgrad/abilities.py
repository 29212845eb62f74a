"""The abilities that a `Simulation` may have, which estimators and workflows ask for."""

from simgrad._protocol.abilities import (
    AdvancesMany,
    Baseline,
    DefinesObjective,
    Dependence,
    ExplainsNaN,
    FindsJumps,
    HasAdjoint,
    HasFingerprint,
    HasGuesses,
    HasJacobian,
    HasMoments,
    HasShapes,
    HasStep,
    HasThreads,
    HasTimes,
    NoticesChanges,
)
from simgrad._protocol.estimator import HasEstimator

__all__ = [
    "AdvancesMany",
    "Baseline",
    "DefinesObjective",
    "Dependence",
    "ExplainsNaN",
    "FindsJumps",
    "HasAdjoint",
    "HasEstimator",
    "HasFingerprint",
    "HasGuesses",
    "HasJacobian",
    "HasMoments",
    "HasShapes",
    "HasStep",
    "HasThreads",
    "HasTimes",
    "NoticesChanges",
]
