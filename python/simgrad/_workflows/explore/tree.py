"""The tree of clones of one repeat, and its picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simgrad._report import figures
from simgrad._workflows.explore.splitting import Stage

_MAX_LEAVES = 400


@dataclass(frozen=True)
class Tree:
    """A node is a run at a stage's end. `parent` is -1 in the first stage.

    `value` is that of `label`. `outcome` is the place of the rarest one that a last run has, or -1.
    """

    label: str
    parent: Sequence[int]
    step: Sequence[int]
    value: Sequence[float]
    weight: Sequence[float]
    outcome: Sequence[int]

    def draw(self, axes: Any, names: Sequence[str]) -> None:
        from matplotlib.collections import LineCollection

        points = np.column_stack([self.step, self.value])
        parents, outcomes = np.array(self.parent), np.array(self.outcome)
        children = np.flatnonzero(parents >= 0)
        heavy = np.log(self.weight) - np.log(min(self.weight))
        widths = 0.3 + 1.7 * (heavy / (heavy.max() or 1.0))[children] ** 2
        lines = list(np.stack([points[parents[children]], points[children]], axis=1))
        axes.add_collection(
            LineCollection(lines, linewidths=widths, colors=figures.MUTED, alpha=0.6)
        )
        for number in np.unique(outcomes[outcomes >= 0]):
            axes.scatter(
                *points[outcomes == number].T,
                s=16,
                color=f"C{number % 10}",
                label=names[number][:40],
                zorder=3,
            )
        axes.autoscale()
        axes.set(
            title="Clones in one repeat; thicker lines weigh more", xlabel="step", ylabel=self.label
        )


def tree_of(
    stages: Sequence[Stage], hits: Any, rarest_first: Sequence[int], labels: Sequence[str]
) -> Tree:
    """It shows the score, or else the observable that tells most of the rarest outcome."""
    firsts = np.cumsum([0, *(len(stage.weights) for stage in stages)])
    parents = np.concatenate(
        [s.parents + firsts[i - 1] if i else 0 * s.parents - 1 for i, s in enumerate(stages)]
    )
    last = np.flatnonzero(np.concatenate([stage.is_last for stage in stages]))
    outcomes = np.full(len(parents), -1)
    for number in rarest_first[::-1]:
        outcomes[last[hits[number]]] = number
    features = np.vstack([stage.features for stage in stages])
    rare = next((last[hits[number]] for number in rarest_first if hits[number].any()), last)
    apart = np.abs(features[rare].mean(axis=0) - features.mean(axis=0)) / (
        features.std(axis=0) + 1e-300
    )
    label, values = labels[int(apart.argmax())], features[:, apart.argmax()]
    if scores := [stage.scores for stage in stages if stage.scores is not None]:
        joined = np.concatenate(scores)
        label, values = "score", np.where(np.abs(joined) < 1e150, joined, 0.0)
    leaves = np.setdiff1d(np.arange(len(parents)), parents)
    line = np.union1d(leaves[:: 1 + len(leaves) // _MAX_LEAVES], rare[:10])
    is_kept = np.zeros(len(parents), bool)
    while len(line):
        is_kept[line] = True
        line = np.unique(parents[line][parents[line] >= 0])
    places = np.append(np.cumsum(is_kept) - 1, -1)
    steps, weights = (np.concatenate([getattr(s, k) for s in stages]) for k in ("steps", "weights"))
    return Tree(
        label,
        *(own[is_kept].tolist() for own in (places[parents], steps, values, weights, outcomes)),
    )
