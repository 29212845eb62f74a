"""The message-passing network, and its training. It needs torch."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from simgrad._base.arrays import Floats
from simgrad._base.progress import Progress, silent
from simgrad._workflows.structure.encoding import Graphs

_BATCH = 64
_PATIENCE = 15
_SOFTNESS = 0.01


@dataclass(frozen=True)
class Examples:
    """Designs of one problem. `derivatives` are by each parameter, whose size is in `scale`."""

    graphs: Graphs
    values: Floats
    derivatives: Floats | None
    scale: Floats

    def part(self, rows: Any) -> "Examples":
        own = self.graphs
        graphs = replace(own, nodes=own.nodes[rows], edges=own.edges[rows], kept=own.kept[rows])
        derivatives = None if self.derivatives is None else self.derivatives[rows]
        return Examples(graphs, self.values[rows], derivatives, self.scale)


class GraphNetwork(nn.Module):
    """In each round a node receives the root of the summed squares of each side's messages.

    That lies between their sum and their largest, and is much cheaper to train than both.
    """

    node_scaling: Tensor
    edge_scaling: Tensor
    value_scaling: Tensor

    def __init__(self, node_features: int, edge_features: int, width: int, rounds: int) -> None:
        super().__init__()
        self.first = _layers(node_features + 1, width, width)
        self.messages = nn.ModuleList(nn.Linear(width, 2 * width) for _ in range(rounds))
        self.along_edges = nn.ModuleList(nn.Linear(edge_features + 1, width) for _ in range(rounds))
        self.updates = nn.ModuleList(_layers(3 * width, width, width) for _ in range(rounds))
        self.last = _layers(2 * width, width, 1)
        for name, size in (("node", node_features + 1), ("edge", edge_features + 1), ("value", 1)):
            self.register_buffer(f"{name}_scaling", torch.zeros(2, size))

    def scale_to(self, examples: Sequence[Examples]) -> None:
        for scaling, arrays in (
            (self.node_scaling, [own.graphs.nodes for own in examples]),
            (self.edge_scaling, [own.graphs.edges for own in examples]),
            (self.value_scaling, [own.values[:, None] for own in examples]),
        ):
            rows = np.vstack([array.reshape(-1, array.shape[-1]) for array in arrays])
            rows = rows if len(rows) else np.zeros((1, rows.shape[1]))
            scaling[0] = _tensor(rows.mean(axis=0))
            scaling[1] = _tensor(np.where(np.ptp(rows, axis=0), rows.std(axis=0), 1))

    def forward(self, graphs: Graphs, nodes: Tensor, edges: Tensor) -> Tensor:
        # Designs are the second axis, so that a gather moves whole rows.
        tails, heads = torch.as_tensor(graphs.ends.T.astype(np.int64))
        kept = _tensor(graphs.kept.T[..., None])
        edges = ((edges - self.edge_scaling[0]) / self.edge_scaling[1]).transpose(0, 1)
        state = self.first(((nodes - self.node_scaling[0]) / self.node_scaling[1]).transpose(0, 1))
        rounds = zip(self.messages, self.along_edges, self.updates, strict=True)
        for message, along, update in rounds:
            on_edges, nothing, sides = along(edges), torch.zeros_like(state), []
            messages = message(state).chunk(2, -1)
            messages = messages if graphs.directed else messages[:1] * 2
            ways = zip(messages, (tails, heads), (heads, tails), strict=True)
            for said, sources, targets in ways:
                sent = kept * torch.relu(said.index_select(0, sources) + on_edges)
                sides.append(nothing.index_add(0, targets, sent * sent))
            # Without directions, both sides are one.
            sides = sides if graphs.directed else [sides[0] + sides[1]] * 2
            state = state + update(torch.cat([state, *((s + _SOFTNESS).sqrt() for s in sides)], -1))
        value: Tensor = self.last(torch.cat([state.sum(0) / 8, state.amax(0)], -1))[:, 0]
        return value * self.value_scaling[1] + self.value_scaling[0]

    def with_derivatives(self, graphs: Graphs, is_training: bool = False) -> tuple[Tensor, Tensor]:
        inputs = [_tensor(own).requires_grad_() for own in (graphs.nodes, graphs.edges)]
        values = self(graphs, *inputs)
        found = torch.autograd.grad(
            values.sum(), inputs, create_graph=is_training, materialize_grads=True
        )
        parts = zip(found, graphs.parameters, strict=True)
        return values, torch.cat([own[..., :n].mT.flatten(1) for own, n in parts], 1)

    def predicted(self, graphs: Graphs) -> tuple[Floats, Floats]:
        if not any(graphs.parameters):
            return self._values(graphs), np.zeros((len(graphs.kept), 0))
        values, derivatives = self.with_derivatives(graphs)
        return values.detach().double().numpy(), derivatives.double().numpy()

    def _values(self, graphs: Graphs) -> Floats:
        with torch.no_grad():
            values: Tensor = self(graphs, _tensor(graphs.nodes), _tensor(graphs.edges))
        return values.double().numpy()

    def error_percent(self, examples: Sequence[Examples]) -> float:
        """Return the mean absolute error, over the mean absolute value."""
        misses = sum(np.abs(self._values(own.graphs) - own.values).sum() for own in examples)
        return float(100 * misses / (sum(np.abs(own.values).sum() for own in examples) or 1.0))

    def loss(self, batch: Examples) -> Tensor:
        graphs, unit = batch.graphs, self.value_scaling[1]
        if batch.derivatives is None:
            values = self(graphs, _tensor(graphs.nodes), _tensor(graphs.edges))
            extra = torch.zeros(())
        else:
            values, derivatives = self.with_derivatives(graphs, True)
            misses = (derivatives - _tensor(batch.derivatives)) * _tensor(batch.scale)
            extra = (misses / unit).abs().mean()
        loss: Tensor = ((values - _tensor(batch.values)) / unit).abs().mean()
        return loss + extra


def _layers(inputs: int, width: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, outputs))


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


def seeded(seed: int, *sizes: int) -> GraphNetwork:
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return GraphNetwork(*sizes)


def fit(
    network: GraphNetwork,
    examples: Sequence[Examples],
    validation: Sequence[Examples],
    steps: int,
    rate: float,
    seconds: float | None,
    random: np.random.Generator,
    progress: Progress = silent,
) -> None:
    """The step size falls along a cosine. It stops early, and goes back to its best, once the
    `validation` error no longer falls; with no such examples, it keeps the last."""
    optimizer, started = torch.optim.Adam(network.parameters(), fused=True), perf_counter()
    sizes = np.array([len(own.values) for own in examples])
    least, kept, misses, next_look = math.inf, None, 0, 0.0
    for step in range(1, steps + 1):
        share = min(max(step / steps, (perf_counter() - started) / (seconds or math.inf)), 1.0)
        warmed = rate * min(step / 20, 1)
        optimizer.param_groups[0]["lr"] = warmed * (1 + math.cos(math.pi * share)) / 2
        own = examples[random.choice(len(examples), p=sizes / sizes.sum())]
        optimizer.zero_grad()
        network.loss(own.part(random.permutation(len(own.values))[:_BATCH])).backward()  # type: ignore[no-untyped-call]
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        if validation and share >= next_look:
            progress("Training the metamodel", share)
            next_look, misses = min(share + 0.02, 1.0), misses + 1
            if (error := network.error_percent(validation)) < least:
                least, kept, misses = error, copy.deepcopy(network.state_dict()), 0
        if share == 1.0 or misses > _PATIENCE:
            break
    if kept is not None:
        network.load_state_dict(kept)
