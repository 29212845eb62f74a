"""Partitions of runs into clusters. Each function returns a label for each run."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simgrad._base.arrays import Floats
from simgrad._base.errors import check_choice, imported
from simgrad._base.mistakes import Mistake, explained

Labels = NDArray[np.int64]
Partition = str | Callable[[Floats, int], ArrayLike]

# These methods keep the distance between each pair of runs.
MAX_RUNS = {"kmedoids": 5000, "agglomerative": 5000}
_NEIGHBOURS = 3
_SHARE_OF_CORE_POINTS = 0.75


def _kmeans(points: Floats, count: int, random: np.random.Generator) -> Any:
    from scipy.cluster.vq import kmeans2  # Slow to import.

    with warnings.catch_warnings(action="ignore"):  # An empty cluster does no harm.
        centres = points[_far_apart(points, count, random)]
        return kmeans2(points, centres, iter=5, minit="matrix", check_finite=False)[1]


def _kmedoids(points: Floats, count: int, random: np.random.Generator) -> Any:
    from scipy.spatial.distance import cdist  # Slow to import.

    distances = cdist(points, points)
    first = distances[_far_apart(points, count, random)].argmin(axis=0)
    return imported("Bio.Cluster").kmedoids(distances, first.max() + 1, initialid=first)[0]


def _agglomerative(points: Floats, count: int, random: np.random.Generator) -> Any:
    from scipy.cluster.hierarchy import fcluster, linkage  # Slow to import.

    return fcluster(linkage(points, "ward"), count, "maxclust")


def _dbscan(points: Floats, count: int, random: np.random.Generator) -> Any:
    """Ignore `count`. Each noise point later becomes a cluster, as it may be a rare run."""
    from scipy.spatial import KDTree  # Slow to import.

    reaches = KDTree(points).query(points, [_NEIGHBOURS])[0]
    radius = np.quantile(reaches, _SHARE_OF_CORE_POINTS) if len(points) >= _NEIGHBOURS else 0.0
    finder = imported("sklearn.cluster").DBSCAN(max(radius, 1e-9), min_samples=_NEIGHBOURS)
    return finder.fit_predict(points)


PARTITIONS = {
    "kmeans": _kmeans,
    "kmedoids": _kmedoids,
    "agglomerative": _agglomerative,
    "dbscan": _dbscan,
}


def _far_apart(points: Floats, count: int, random: np.random.Generator) -> list[int]:
    """Choose centres by farthest-first traversal, so that a lone run starts a cluster."""
    chosen, nearest = [int(random.integers(len(points)))], np.full(len(points), np.inf)
    while len(chosen) < count:
        offsets = points - points[chosen[-1]]
        nearest = np.minimum(nearest, np.einsum("ij,ij->i", offsets, offsets))
        if not nearest.any():
            break
        chosen.append(int(nearest.argmax()))
    return chosen


def partition_named(partition: Partition) -> Partition:
    if callable(partition):
        return partition
    name = str(partition).lower().replace("-", "").replace("_", "")
    check_choice("partition", name, tuple(PARTITIONS))
    return name


def standardized(features: Floats) -> Floats:
    """Return the columns that vary, with mean 0 and variance 1."""
    varying = features[:, np.ptp(features, axis=0) > 0]
    return np.asarray((varying - varying.mean(axis=0)) / varying.std(axis=0))


def clusters_of(
    points: Floats, partition: Partition, count: int, random: np.random.Generator
) -> Labels:
    """Return labels that count from 0, with no empty cluster."""
    if callable(partition):
        with explained(partition):
            labels = np.asarray(partition(points, count))
            if labels.shape != (len(points),) or labels.dtype.kind not in "iub":
                raise Mistake("a partition must give a whole number for each run.")
    elif not np.ptp(points, axis=0).any():
        labels = np.zeros(len(points), int)
    else:
        labels = PARTITIONS[partition](points, min(count, len(points)), random)
    labels = labels.astype(np.int64)
    return _renumbered(np.where(labels < 0, -1 - np.arange(len(labels)), labels))


def depths_of(scores: Floats, weights: Floats) -> Floats:
    """Return -log P(a score at least this high), which does not depend on the score's unit."""
    places = _renumbered(scores)
    at_least = np.cumsum(np.bincount(places, weights)[::-1])[::-1]
    return np.asarray(np.log(at_least[0] / at_least)[places])


def levels_of(depths: Floats, count: int) -> Labels:
    levels = np.minimum(count * depths / (depths.max() or math.inf), count - 1)
    return _renumbered(levels.astype(int))


def crossed(first: Labels, second: Labels) -> Labels:
    return _renumbered(first * (second.max() + 1) + second)


def _renumbered(values: NDArray[Any]) -> Labels:
    return np.unique(values, return_inverse=True)[1].astype(np.int64)
