"""What a search found, and its files."""

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.files import json_text, read_result, without_nan, write_result
from simgrad._base.statistics import plus_minus
from simgrad._optim.watch import Milestone
from simgrad._protocol.problem import Problem
from simgrad._report import figures
from simgrad._report.text import cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOLUTION_FORMAT = 1
_SCORES = ("value", "stderr", "start_value", "gain", "gain_stderr")
_MAX_VALUES_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """`value` is the exact model's mean at `parameters`, over `replications` fresh seeds.

    `gain` is how much better that is than `start_value`, on the same seeds. `model` names a
    built-in model and its settings, if the command line made it. A loaded one has no `problem`.
    """

    method: str
    sense: Literal["minimize", "maximize"]
    objective: str
    value: float
    stderr: float
    start_value: float
    gain: float
    gain_stderr: float
    replications: int
    estimator: str | None
    seed: int
    iterations: int
    runs: int
    failed_runs: int
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    history: tuple[Milestone, ...]
    parameters: Mapping[str, Floats]
    model: Mapping[str, Any] = field(default_factory=dict)
    problem: Problem | None = None

    @property
    def x(self) -> Floats:
        """All parameters in one vector."""
        return np.concatenate([values.ravel() for values in self.parameters.values()])

    def __repr__(self) -> str:
        lines = [
            f"{self.objective}: {plus_minus(self.value, self.stderr)}, "
            f"from {cell(self.start_value)}. "
            f"The gain is {plus_minus(self.gain, self.gain_stderr)}.",
            f"That is the exact model on {self.replications} fresh seeds, ± one standard error.",
            f"{self.method} took {self.iterations:,} iterations, {self.runs:,} runs and "
            f"{self.seconds:.1f} s{', and was interrupted' if self.interrupted else ''}.",
        ]
        for name, values in self.parameters.items():
            few = values.size <= _MAX_VALUES_SHOWN
            shown = np.array2string(values, precision=4) if few else f"{values.size:,} values"
            lines.append(f"{name}: {shown}")
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the history. With a `path`, such as "search.png", also save the figure."""
        return figures.figure(self._draw, 3.6, path)

    def _draw(self, figure: "Figure") -> None:
        axes = figure.subplots()
        axes.plot(
            [milestone.seconds for milestone in self.history],
            [milestone.value for milestone in self.history],
            color=figures.BLUE,
            label=f"{self.method}, on the watch's seeds",
        )
        axes.errorbar(
            self.seconds,
            self.value,
            2 * self.stderr,
            fmt="o",
            color=figures.ORANGE,
            label="result on fresh seeds, ± 2 standard errors",
        )
        axes.set(xlabel="seconds", ylabel=f"{self.objective}, exact model")
        axes.legend()

    def to_dict(self) -> dict[str, Any]:
        stored = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "problem"}
        stored["history"] = [asdict(milestone) for milestone in self.history]
        stored["parameters"] = {name: v.tolist() for name, v in self.parameters.items()}
        return {"format_version": SOLUTION_FORMAT, "kind": "solution", **without_nan(stored)}

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write result.json, which `load` reads, and history.svg."""
        history = figures.image(self.plot(), "svg")
        files: dict[str, str | bytes] = {"result.json": json_text(self.to_dict())}
        write_result(Path(folder), files | {"history.svg": history}, kind="solution", inputs=())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote: the folder, or its result.json."""
        return read_result(
            path,
            cls._from_dict,
            kind="solution",
            newest_format=SOLUTION_FORMAT,
            what="the result of a search",
            command="optimize",
        )

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any]) -> Self:
        def number(value: float | None) -> float:
            return math.nan if value is None else float(value)

        known = {f.name: stored[f.name] for f in fields(cls) if f.name != "problem"}
        known |= {name: number(stored[name]) for name in _SCORES}
        known["warnings"] = tuple(stored["warnings"])
        known["model"] = dict(stored["model"])
        known["history"] = tuple(
            Milestone(m["seconds"], m["runs"], number(m["value"])) for m in stored["history"]
        )
        known["parameters"] = {k: np.array(v, float) for k, v in stored["parameters"].items()}
        return cls(**known)
