"""What the check found."""

from dataclasses import dataclass
from typing import Any

from simgrad._base.files import as_json
from simgrad._base.statistics import Interval
from simgrad._protocol.modes import Mode
from simgrad._report.text import percent, table
from simgrad._workflows.check.adjoint import Horizon
from simgrad._workflows.check.agreement import Agreement, Verdict

_HEADLINES = {
    "agrees": "can be trusted",
    "disagrees": "disagrees with differences of the exact model",
    "unclear": "is not shown to be right by these runs",
}
_MAX_ROWS = 5


@dataclass(frozen=True)
class Smoothing:
    """The smooth objective minus the exact one, on common seeds, with a 95% interval."""

    slope: float
    error: Interval
    error_percent: float


@dataclass(frozen=True, repr=False)
class Check:
    """How a gradient compares with one that is measured on the exact model.

    Attributes:
        estimator: How the gradient was estimated, in words.
        mode: The mode that was judged, or None for a model that has no modes.
        verdict: "agrees" if its error is at most 25%, "disagrees" if it is surely more, and else
            "unclear".
        recommended: The mode whose gradient had the least error.
        findings: What is wrong, and what to do.
        replications: How many seeds each gradient had.
        value: The exact objective's mean, with its 95% confidence interval.
        reference_error_percent: The error of the measured gradient that all are judged against.
        smoothing: How far each slope moves the objective.
        gradients: The verdict and the error of each gradient that was tried, the judged one first.
        blind: The parameters that matter, though each run's own derivative by them is zero.
        horizons: The length of that derivative in runs of several lengths.
        explodes: Whether it dwarfs any real change, as in a chaotic model.
    """

    estimator: str
    mode: Mode | None
    verdict: Verdict
    recommended: Mode | None
    findings: tuple[str, ...]
    replications: int
    value: Interval
    reference_error_percent: float
    smoothing: tuple[Smoothing, ...]
    gradients: tuple[Agreement, ...]
    blind: tuple[str, ...]
    horizons: tuple[Horizon, ...]
    explodes: bool

    @property
    def trusted(self) -> bool:
        """Whether the gradient's error is small, from bias and noise together."""
        return self.verdict == "agrees"

    def to_dict(self) -> dict[str, Any]:
        """Return it in a form that JSON can hold, where an exact mode's slope is null."""
        return {"trusted": self.trusted, **as_json(self)}

    def __repr__(self) -> str:
        own, *others = self.gradients
        others = [entry for entry in others if entry.error_percent < max(own.error_percent, 100)]
        shown = [own, *sorted(others, key=lambda entry: entry.error_percent)][:_MAX_ROWS]
        rows = [
            (entry.estimator, percent(entry.error_percent / 100), entry.verdict) for entry in shown
        ]
        headline = (
            f"The gradient {_HEADLINES[self.verdict]}. Over {self.replications:,} seeds, its error "
            f"is {percent(own.error_percent / 100)}.\nIt was judged against differences of the "
            f"exact model, whose own error is {percent(self.reference_error_percent / 100)}."
        )
        return "\n\n".join(
            [headline, table([("gradient", "error", ""), *rows]), "\n".join(self.findings)]
        )
