"""A design as a picture."""

import contextlib
import graphlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._report import figures
from simgrad._report.text import cell
from simgrad._workflows.structure.problem import HybridProblem
from simgrad._workflows.structure.space import Codes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_NODES_LABELLED = 60


@dataclass(frozen=True)
class Sketch:
    """`edges` are pairs of places in the list of nodes."""

    positions: Sequence[Sequence[float]]
    labels: Sequence[str]
    edges: Sequence[Sequence[int]]
    kept: Sequence[bool]
    edge_labels: Sequence[str]
    directed: bool

    def draw(self, figure: "Figure", title: str) -> None:
        axes, places = figure.subplots(), np.array(self.positions)
        is_small = len(places) <= _MAX_NODES_LABELLED
        for ends, is_kept, label in zip(self.edges, self.kept, self.edge_labels, strict=True):
            tail, head = places[list(ends)]
            line = {
                "arrowstyle": "-|>" if self.directed else "-",
                "color": figures.BLUE if is_kept else figures.FAINT,
                "linestyle": "-" if is_kept else "--",
                "linewidth": 1.8 if is_kept and is_small else 1.0,
                "connectionstyle": f"arc3,rad={0.15 if self.directed else 0}",
                **dict.fromkeys(("shrinkA", "shrinkB"), 20 if is_small else 2),
            }
            axes.annotate("", head, tail, arrowprops=line, zorder=1 + is_kept)
            if is_kept and is_small:
                x, y = (tail + head) / 2
                axes.text(x, y, label, ha="center", fontsize=8)
        xs, ys = places.T
        axes.scatter(xs, ys, 1400 if is_small else 12, "white", edgecolors=figures.INK, zorder=3)
        for (x, y), label in zip(places, self.labels if is_small else (), strict=False):
            axes.text(x, y, label, ha="center", va="center", fontsize=8, zorder=4)
        axes.set(title=title, xmargin=0.08, ymargin=0.12)
        axes.set_axis_off()


def sketch_of(problem: HybridProblem, code: Codes, x: Floats) -> Sketch:
    design, count = problem.design(code.tolist(), x), len(problem.nodes)
    placed = [design.choices[k] for k, items in problem.permutations.items() if len(items) == count]
    on_nodes = [problem.nodes, *placed]
    on_nodes += [design.parameters[p.name] for p in problem.node_parameters]
    on_edges = [design.parameters[p.name] for p in problem.edge_parameters]
    return Sketch(
        (_layout(problem) if problem.positions is None else problem.positions).tolist(),
        ["\n".join(_short(own[i]) for own in on_nodes) for i in range(count)],
        problem.ends.tolist(),
        problem.space.kept(code[None])[0].tolist(),
        [", ".join(_short(own[i]) for own in on_edges) for i in range(len(problem.edges))],
        problem.directed,
    )


def _short(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else cell(value)[:12]


def _layout(problem: HybridProblem) -> Floats:
    """Place the nodes in layers from left to right if no edge leads back, or else on a circle."""
    count = len(problem.nodes)
    with contextlib.suppress(graphlib.CycleError):
        if problem.directed and len(problem.edges):
            sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(count), ()))
            for tail, head in problem.ends.tolist():
                sorter.add(head, tail)
            sorter.prepare()
            places, column = np.zeros((count, 2)), 0
            while layer := sorter.get_ready():
                # Every other layer is raised, so that long edges miss the nodes between.
                top = len(layer) / 2 + column % 2 / 2
                places[list(layer)] = [(column, top - row) for row in range(len(layer))]
                sorter.done(*layer)
                column += 1
            return places
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.sin(angles), np.cos(angles)])
