"""Which signals and edges are tied together by the traffic between them."""

import numpy as np
from scipy.sparse import csr_matrix, diags

from simgrad._simulation import Floats
from simgrad.traffic._network import Connection, Network

# A platoon has lost most of its shape, and a queue most of its reach, after this many metres.
_REACH = 500.0
_MOST_EDGES = 30


class Layout:
    def __init__(
        self, network: Network, connections: list[Connection], volumes: Floats, signals: list[str]
    ) -> None:
        size = len(network.edges)
        origins = np.array([c.origin.edge for c in connections], dtype=np.intp)
        targets = np.array([c.target.edge for c in connections], dtype=np.intp)
        flows = csr_matrix((volumes, (origins, targets)), shape=(size, size))
        through = np.maximum(
            np.bincount(origins, volumes, size), np.bincount(targets, volumes, size)
        )
        per_vehicle = diags(1 / np.maximum(through, 1e-9))
        fading = diags(np.exp(-np.array([e.lanes[0].length for e in network.edges]) / _REACH))

        number = {signal: i for i, signal in enumerate(signals)}
        entering, leaving = np.zeros((2, size, len(signals)))
        for connection, volume in zip(connections, volumes, strict=True):
            if connection.signal in number:
                entering[connection.origin.edge, number[connection.signal]] += volume
                leaving[connection.target.edge, number[connection.signal]] += volume

        going_to = _spread(per_vehicle @ entering, per_vehicle @ flows @ fading)
        coming_from = _spread(per_vehicle @ leaving, per_vehicle @ flows.T @ fading)
        self.influence: Floats = np.minimum(2 * np.maximum(going_to, coming_from), 1.0).T
        """Signals by edges: how much of an edge's delay a signal may answer for."""

        ties = (fading @ coming_from).T @ entering
        np.fill_diagonal(ties, 0.0)
        self.ties: Floats = ties + ties.T
        """Signals by signals: vehicles a second between them, counted less with distance."""


def _spread(shares: Floats, step: csr_matrix) -> Floats:
    total = shares.copy()
    for _ in range(_MOST_EDGES):
        shares = step @ shares
        total += shares
    return np.minimum(total, 1.0)
