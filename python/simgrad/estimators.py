"""The gradient estimators. `gradient=` takes an instance of one, or its name in small letters."""

from simgrad._gradients.adjoint import Adjoint
from simgrad._gradients.auto import Auto
from simgrad._gradients.corrected import Corrected
from simgrad._gradients.damped import Damped
from simgrad._gradients.differences import Differences
from simgrad._gradients.likelihood_ratio import LikelihoodRatio
from simgrad._protocol.estimator import Estimator

__all__ = ["Adjoint", "Auto", "Corrected", "Damped", "Differences", "Estimator", "LikelihoodRatio"]
