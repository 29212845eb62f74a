"""What a plan does under each of several demands."""

from collections.abc import Sequence
from dataclasses import dataclass

from simgrad.traffic._validate.comparison import PlanVerdict


@dataclass(frozen=True)
class DemandChange:
    name: str
    vehicles: float
    delay_before_s: float
    delay_after_s: float
    gain_percent: float
    largest_worsening_s: float | None
    """That of the approach, movement or crossing that loses most, on the exact engine."""

    @property
    def loses(self) -> bool:
        return self.delay_after_s > self.delay_before_s


def demand_changes(
    names: Sequence[str], verdict: PlanVerdict, worsenings: Sequence[float | None]
) -> list[DemandChange]:
    measured = verdict.before.vehicles, verdict.before.delays, verdict.after.delays
    means = (verdict.rota.in_rounds(own).mean(axis=0).tolist() for own in measured)
    return [
        DemandChange(name, count, before, after, 100 * (before - after) / max(before, 1e-9), worst)
        for name, count, before, after, worst in zip(names, *means, worsenings, strict=True)
    ]


def demand_lines(changes: Sequence[DemandChange], is_retimed: bool) -> list[str]:
    """Return the sentences of the summary."""

    def described(own: DemandChange) -> str:
        change = f"{abs(own.gain_percent):.0f}% {'more' if own.loses else 'less'}"
        new = f" to {own.delay_after_s:.1f} s ({change})" if is_retimed else " s"
        return f"{own.name} {own.delay_before_s:.1f}{new}"

    listed = "; ".join(map(described, changes))
    return [f"That is the mean over {len(changes)} demands: {listed}."] if changes else []


def loss_lines(changes: Sequence[DemandChange]) -> list[str]:
    losers = [own.name for own in changes if own.loses]
    which = f"the demand{'s' * (len(losers) > 1)} {', '.join(losers)}"
    return [f"The plan is worse than today's under {which}."] if losers else []
