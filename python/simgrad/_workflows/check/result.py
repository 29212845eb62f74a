"""What the check found."""

from dataclasses import dataclass
from typing import Any

from simgrad._base.files import as_json
from simgrad._base.statistics import Interval
from simgrad._protocol.modes import Mode
from simgrad._report.text import table
from simgrad._workflows.check.agreement import Agreement, Verdict
from simgrad._workflows.check.horizon import Horizon

_HEADLINES = {
    "agrees": "agrees with differences of the exact model",
    "disagrees": "disagrees with differences of the exact model",
    "unclear": "cannot be judged from these runs",
}


@dataclass(frozen=True)
class Smoothing:
    """The smooth objective minus the exact one, on common seeds, with a 95% interval."""

    slope: float
    error: Interval
    error_percent: float


@dataclass(frozen=True, repr=False)
class Check:
    """How a gradient compares with differences of the exact model.

    Attributes:
        estimator: How the gradient was estimated, in words.
        mode: The mode that was judged, or None for a model that has no modes.
        verdict: "agrees", "disagrees" or "unclear".
        recommended: The mode whose gradient had the least error.
        findings: What is wrong, and what to do.
        replications: How many common seeds each figure is from.
        value: The exact objective's mean, with its 95% confidence interval.
        smoothing: How far each slope moves the objective.
        gradients: The comparison for each mode that was tried.
        blind: The parameters whose gradient is zero, though they matter.
        horizons: The gradient's length in runs of several lengths.
        explodes: Whether that grows far faster than any real effect.
    """

    estimator: str
    mode: Mode | None
    verdict: Verdict
    recommended: Mode | None
    findings: tuple[str, ...]
    replications: int
    value: Interval
    smoothing: tuple[Smoothing, ...]
    gradients: tuple[Agreement, ...]
    blind: tuple[str, ...]
    horizons: tuple[Horizon, ...]
    explodes: bool

    @property
    def trusted(self) -> bool:
        """Whether the gradient agrees, is blind to no parameter, and does not explode."""
        return self.verdict == "agrees" and not self.blind and not self.explodes

    def to_dict(self) -> dict[str, Any]:
        """Return it in a form that JSON can hold, where an exact mode's slope is null."""
        return {"trusted": self.trusted, **as_json(self)}

    def __repr__(self) -> str:
        own = next(entry for entry in self.gradients if entry.mode == self.mode)
        tables: list[list[tuple[object, ...]]] = [
            [("slope along", "gradient", "differences", "")]
            + [(s.direction, s.gradient, s.differences, s.verdict) for s in own.slopes]
        ]
        if self.smoothing:
            tables.append(
                [("slope", f"smooth minus exact ({self.value})", "%")]
                + [(f"{s.slope:g}", s.error, s.error_percent) for s in self.smoothing]
            )
            tables.append(
                [("mode", "gradient's error over 10 runs (%)", "")]
                + [(g.mode, g.error_percent, g.verdict) for g in self.gradients]
            )
        if len(self.horizons) > 1:
            tables.append(
                [("steps", "gradient's length", "size of differences")]
                + [(h.steps, h.gradient, h.differences) for h in self.horizons]
            )
        headline = (
            f"The gradient ({self.estimator}) {_HEADLINES[self.verdict]}.\n"
            f"Intervals are 95% ones, from {self.replications} common seeds."
        )
        return "\n\n".join([headline, *map(table, tables), "\n".join(self.findings)]).rstrip()
