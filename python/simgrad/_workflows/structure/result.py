"""What a search of structures found, and its files."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from simgrad._base.files import json_text, read_result, write_result
from simgrad._base.statistics import Interval
from simgrad._report import figures
from simgrad._report.text import cell, table
from simgrad._workflows.structure.drawing import Sketch
from simgrad._workflows.structure.metamodel import Metamodel
from simgrad._workflows.structure.problem import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STRUCTURES_FORMAT = 1
_MAX_LETTERS_SHOWN = 400


@dataclass(frozen=True, eq=False)
class Scored:
    """`value` includes the `cost`. `behind` is the paired difference from the first design."""

    design: Design
    value: Interval
    behind: Interval
    cost: float


@dataclass(frozen=True, eq=False, repr=False)
class Structures:
    """`designs` are in the order in which the search ranked them, before their `replications` on
    fresh seeds. The `metamodel` is as its retraining left it."""

    designs: tuple[Scored, ...]
    sketch: Sketch
    structures_judged: int
    replications: int
    metamodel_error_percent: float | None
    seed: int
    seconds: float
    interrupted: bool
    model: Mapping[str, Any] = field(default_factory=dict)
    metamodel: Metamodel | None = None

    @property
    def best(self) -> Scored:
        return self.designs[0]

    def __repr__(self) -> str:
        rows: list[tuple[object, ...]] = [
            ("design", "value", "behind the first", "edges", "its cost part")
        ]
        for number, own in enumerate(self.designs, 1):
            rows.append(
                (
                    number,
                    own.value,
                    own.behind if number > 1 else "",
                    len(own.design.edges),
                    own.cost,
                )
            )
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
            f"Judged {self.structures_judged:,} structures in {self.seconds:.3g} s. Values and "
            f"their 95% intervals are from {self.replications:,} fresh replications."
        )
        if self.metamodel_error_percent is not None:
            lines.append(f"The metamodel's held-out error is {self.metamodel_error_percent:.2g}%.")
        lines += ["Interrupted: these are the best so far."] * self.interrupted
        return "\n".join([table(rows), "", "The first design:", *lines])

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the first design. Edges that it drops are dashed."""
        title = f"The best design: {self.best.value}"
        return figures.figure(lambda figure: self.sketch.draw(figure, title), 5.5, path)

    def to_dict(self) -> dict[str, Any]:
        """Nodes and options that JSON cannot hold become text."""
        found = {"format_version": STRUCTURES_FORMAT, "kind": "structures"}
        found |= {
            k: v for k, v in asdict(replace(self, metamodel=None)).items() if k != "metamodel"
        }
        return dict(json.loads(json.dumps(found, default=_plain)))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, which `load` reads, design.svg, and any metamodel.npz."""
        files = {"result.json": json_text(self.to_dict()).encode()}
        files["design.svg"] = figures.image(self.plot(), "svg")
        if self.metamodel:
            files["metamodel.npz"] = self.metamodel._bytes()
        inputs = self.metamodel._inputs if self.metamodel else ()
        write_result(Path(folder), files, kind="structures", inputs=inputs)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote: the folder, or its result.json. See also `Metamodel.load`."""
        how = {"kind": "structures", "what": "a search of structures", "command": "structure"}
        return read_result(path, cls._from_dict, newest_format=STRUCTURES_FORMAT, **how)

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any]) -> Self:
        known = {own.name: stored[own.name] for own in fields(cls) if own.name != "metamodel"}
        known.update(
            designs=tuple(map(_scored, known["designs"])), sketch=Sketch(**known["sketch"])
        )
        return cls(**known)


def _listed(values: Any) -> str:
    return (
        ", ".join(map(cell, values))
        if isinstance(values, list | tuple | np.ndarray)
        else cell(values)
    )


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _scored(stored: Mapping[str, Any]) -> Scored:
    own = stored["design"]
    choices = {name: _tuples(option) for name, option in own["choices"].items()}
    parameters = {name: np.array(values, float) for name, values in own["parameters"].items()}
    design = Design(_tuples(own["edges"]), _tuples(own["dropped"]), choices, parameters)
    return Scored(design, Interval(**stored["value"]), Interval(**stored["behind"]), stored["cost"])
