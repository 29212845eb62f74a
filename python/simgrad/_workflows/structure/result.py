"""What a search of structures found, and its files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from simgrad._base.statistics import Interval
from simgrad._io.stored import NOT_STORED, Files, Json, Stored
from simgrad._report import figures
from simgrad._report.plotted import Plotted
from simgrad._report.text import cell, table
from simgrad._workflows.structure.drawing import Sketch
from simgrad._workflows.structure.metamodel import Metamodel
from simgrad._workflows.structure.problem import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LETTERS_SHOWN = 400


@dataclass(frozen=True, eq=False)
class Scored:
    """A design's `value` on fresh seeds, which includes its `cost`.

    `behind` is its paired difference from the first design.
    """

    design: Design
    value: Interval
    behind: Interval
    cost: float


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _read_design(stored: Json, _: type) -> Design:
    """Nodes and options are the user's own hashable values, so their lists were tuples."""
    choices = {name: _tuples(option) for name, option in stored["choices"].items()}
    parameters = {name: np.array(values, float) for name, values in stored["parameters"].items()}
    return Design(_tuples(stored["edges"]), _tuples(stored["dropped"]), choices, parameters)


@dataclass(frozen=True, eq=False, repr=False)
class Structures(Stored, Plotted):
    """What `search_structure` found. Its chart is the first design, with dropped edges dashed.

    `save` writes design.svg too, and any metamodel as metamodel.npz, which `Metamodel.load` reads.
    In result.json, nodes and options that JSON cannot hold become text.

    Attributes:
        designs: The best designs with their values, as the search ranked them before scoring.
        sketch: The layout of the first design.
        structures_judged: The number of structures that the search evaluated.
        replications: The number of fresh seeds on which the designs were scored.
        metamodel_error_percent: The metamodel's mean error on held-out designs, if there was one.
        seed: The seed of the search.
        seconds: The time that it took.
        interrupted: Whether Ctrl-C ended it.
        model: The problem's name and settings, if the command line made it.
        metamodel: The metamodel after its retraining. A loaded result has none.
    """

    _kind = "structures"
    _readers: ClassVar = {Design: _read_design}

    designs: tuple[Scored, ...]
    sketch: Sketch
    structures_judged: int
    replications: int
    metamodel_error_percent: float | None
    seed: int
    seconds: float
    interrupted: bool
    model: Mapping[str, Any] = field(default_factory=dict)
    metamodel: Metamodel | None = field(default=None, metadata=NOT_STORED)

    @property
    def best(self) -> Scored:
        """The first design, with its value."""
        return self.designs[0]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Diagnostics of the ranking, where the fresh seeds contradict it."""
        return tuple(
            f"design {number} is clearly better than the first on fresh seeds. Search for longer."
            for number, own in enumerate(self.designs, 1)
            if own.behind.high < 0
        )

    def __repr__(self) -> str:
        head = ("design", "value", "behind the first", "edges", "its cost part")
        rows = [
            (number, own.value, own.behind if number > 1 else "", len(own.design.edges), own.cost)
            for number, own in enumerate(self.designs, 1)
        ]
        design = self.best.design
        parts = {
            "dropped edges": [f"{a}-{b}" for a, b in design.dropped] or "none",
            **design.choices,
            **design.parameters,
        }
        lines = [
            f"{name}: {_listed(values)[:_MAX_LETTERS_SHOWN]}" for name, values in parts.items()
        ]
        lines.append(
            f"Evaluated {self.structures_judged:,} structures in {self.seconds:.3g} s. Values and "
            f"their 95% intervals are from {self.replications:,} fresh replications."
        )
        if self.metamodel_error_percent is not None:
            lines.append(f"The metamodel's held-out error is {self.metamodel_error_percent:.2g}%.")
        lines += ["Interrupted: these are the best so far."] * self.interrupted
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join([table([head, *rows]), "", "The first design:", *lines])

    def _inches_high(self) -> float:
        return 5.5

    def _draw(self, figure: "Figure") -> None:
        self.sketch.draw(figure, f"The best design: {self.best.value}")

    def _files(self) -> Files:
        metamodel = {"metamodel.npz": bytes(self.metamodel)} if self.metamodel else {}
        return {"design.svg": figures.image(self.plot(), "svg"), **metamodel}


def _listed(values: Any) -> str:
    is_list = isinstance(values, list | tuple | np.ndarray)
    return ", ".join(map(cell, values)) if is_list else cell(values)
