"""What a search found, and its files."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._base.statistics import plus_minus
from simgrad._io.stored import NOT_STORED, Files, Stored
from simgrad._optim.incumbent import Milestone
from simgrad._protocol.problem import Problem
from simgrad._report import figures
from simgrad._report.plotted import Plotted
from simgrad._report.text import cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_VALUES_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Stored, Plotted):
    """What `optimize` found. Its chart is the search's history, which `save` writes as history.svg.

    Attributes:
        method: The optimisation method.
        sense: Whether the objective was minimised or maximised.
        objective: The name of the objective.
        value: The exact model's mean at `parameters`, on seeds that the search did not see.
        stderr: The standard error of `value`.
        start_value: The mean at the starting point, on the same seeds.
        gain: How much better `value` is than `start_value`.
        gain_stderr: The standard error of that paired difference.
        replications: The number of those seeds.
        estimator: The gradient estimator, or None if the method uses no gradient.
        seed: The seed of the search.
        iterations: The iterations that the search took.
        runs: The runs that it took. A gradient counts as one.
        failed_runs: How many of them gave NaN.
        seconds: The time that it took.
        interrupted: Whether Ctrl-C ended it.
        warnings: Diagnostics of the search.
        history: The exact objective over the course of the search, from its validation runs.
        parameters: The values that it found, by name.
        model: The model's name and settings, if the command line made it.
        problem: The problem that was solved. A loaded solution has none.
    """

    _kind = "solution"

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
    problem: Problem | None = field(default=None, metadata=NOT_STORED)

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
            is_whole = np.all((values == np.rint(values)) & (np.abs(values) < 1e15))
            values = values.astype(np.int64) if is_whole else values
            shown = np.array2string(values, precision=4) if few else f"{values.size:,} values"
            lines.append(f"{name}: {shown}")
        return "\n".join([*lines, *(f"warning: {warning}" for warning in self.warnings)])

    def _inches_high(self) -> float:
        return 3.6

    def _draw(self, figure: "Figure") -> None:
        axes = figure.subplots()
        axes.plot(
            [milestone.seconds for milestone in self.history],
            [milestone.value for milestone in self.history],
            color=figures.BLUE,
            label=f"{self.method}, validation runs",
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

    def _files(self) -> Files:
        return {"history.svg": figures.image(self.plot(), "svg")}
