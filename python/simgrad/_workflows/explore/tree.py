"""The tree of clones of one repeat, and its picture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simgrad._report import figures
from simgrad._workflows.explore.splitting import Stage

_MAX_LEAVES = 400


@dataclass(frozen=True)
class CloneTree:
    """A tree whose nodes are runs at the end of a stage. `parent` is -1 in the first stage.

    `value` is the quantity that `label` names. `outcome` indexes the rarest outcome that a
    finished run has, or is -1.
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
        branches = LineCollection(lines, linewidths=widths, colors=figures.MUTED, alpha=0.6)
        axes.add_collection(branches)
        for number in np.unique(outcomes[outcomes >= 0]):
            style = {"s": 16, "color": f"C{number % 10}", "zorder": 3}
            axes.scatter(*points[outcomes == number].T, label=names[number][:40], **style)
        axes.autoscale()
        title = "Clones in one repeat; thicker lines weigh more"
        axes.set(title=title, xlabel="step", ylabel=self.label)


def tree_of(
    stages: Sequence[Stage], hits: Any, rarest_first: Sequence[int], labels: Sequence[str]
) -> CloneTree:
    """Plot the score, or else the observable that best sets the rarest outcome apart."""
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
    shift = np.abs(features[rare].mean(axis=0) - features.mean(axis=0))
    apart = shift / (features.std(axis=0) + 1e-300)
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
    columns = (places[parents], steps, values, weights, outcomes)
    return CloneTree(label, *(own[is_kept].tolist() for own in columns))
