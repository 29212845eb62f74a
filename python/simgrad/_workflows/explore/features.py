"""The features that runs are clustered on: their observables, or a reduction of those."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.arrays import Floats
from simgrad._base.errors import check_choice, imported
from simgrad._base.mistakes import Mistake, explained
from simgrad._protocol.simulation import Outputs, check_output_names
from simgrad._workflows.explore.stepper import Stepper

Observables = Sequence[str] | Callable[[Outputs], ArrayLike] | None
Reducer = Callable[[Floats], Any]
Reduce = str | Reducer | None

REDUCTIONS = ("pca", "autoencoder")
_HIDDEN = 32
_EPOCHS = 100


def features_of(observables: Observables, stepper: Stepper, outputs: Outputs) -> Floats:
    """Return a row of features for each run."""
    count = len(next(iter(outputs.values())))
    if callable(observables):
        with explained(observables):
            each = [observables({k: rows[i] for k, rows in outputs.items()}) for i in range(count)]
            found = np.array(each, float).reshape(count, -1)
    else:
        present = stepper.present(outputs)
        check_output_names(observables or (), present)
        found = np.hstack([present[name].reshape(count, -1) for name in observables or present])
    # A run with NaN must still be grouped, or its weight would be lost.
    return np.asarray(np.nan_to_num(found).clip(-1e150, 1e150))


def labels_of_features(observables: Observables, present: Outputs, width: int) -> list[str]:
    if callable(observables):
        return [f"observable {i}" for i in range(width)]
    shapes = {name: present[name].shape[1:] for name in observables or present}
    return [f"{k}{list(i) or ''}" for k, shape in shapes.items() for i in np.ndindex(shape)]


def checked(reduce: Reducer) -> Reducer:
    def apply(features: Floats) -> Floats:
        with explained(reduce):
            found = np.asarray(reduce(features), float)
            if not found.ndim or len(found) != len(features) or not np.isfinite(found).all():
                raise Mistake("a reduction must give a row of finite numbers for each run.")
        return found.reshape(len(features), -1)

    return apply


def trained(name: str, samples: Floats, dimensions: int, seed: int) -> Reducer:
    check_choice("reduce", name, REDUCTIONS)
    mean, deviation = samples.mean(axis=0), samples.std(axis=0)
    if min(int(np.count_nonzero(deviation)), len(samples) - 1) <= dimensions:
        return lambda features: features
    scale = np.where(deviation > 0, deviation, np.inf)
    inputs = (samples - mean) / scale
    if name == "pca":
        pca = imported("sklearn.decomposition").PCA(dimensions, random_state=seed)
        axes = pca.fit(inputs).components_.T
        return lambda features: (features - mean) / scale @ axes
    network = imported("sklearn.neural_network").MLPRegressor(
        hidden_layer_sizes=(_HIDDEN, dimensions, _HIDDEN),
        activation="relu",
        learning_rate_init=0.01,
        max_iter=_EPOCHS,
        random_state=seed,
    )
    with warnings.catch_warnings(action="ignore"):  # The training need not converge.
        network.fit(inputs, inputs)
    (first, second, *_), (first_bias, second_bias, *_) = network.coefs_, network.intercepts_
    # Before its activation, the code still tells apart runs that lie beyond all samples.
    return lambda rows: (
        np.maximum((rows - mean) / scale @ first + first_bias, 0) @ second + second_bias
    )
