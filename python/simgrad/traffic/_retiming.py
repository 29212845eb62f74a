"""The result of a search, with its proof."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType

from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._report.folder import write_folder
from simgrad.traffic._report.outcome import Outcome


class Retiming:
    """What `optimize` found. Delays are means per vehicle, on seeds that the search never saw."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    @property
    def plan(self) -> Plan:
        """The program of every signal, retimed or not."""
        return MappingProxyType({**self._outcome.scenario.plan, **self._outcome.verdict.plan})

    @property
    def periods(self) -> Mapping[str, Plan]:
        """With periods, the plan of each by its start. `plan` is then that of the busiest."""
        plans = self._outcome.plans_by_period().items()
        return {start: {**self._outcome.scenario.plan, **plan} for start, plan in plans if start}

    @property
    def improved(self) -> bool | None:
        """If False, `plan` is today's. It is None if SUMO did not run and the engine leaves out
        some of the traffic: no gain is claimed then, and both delays are NaN."""
        return self._outcome.improved

    @property
    def verified(self) -> bool:
        """Whether SUMO measured the delays. If not, the exact engine did."""
        return self._outcome.by_sumo is not None

    @property
    def interrupted(self) -> bool:
        return self._outcome.interrupted

    @property
    def delay_before_s(self) -> float:
        return self._outcome.verdict.before.delay.mean if self._outcome.is_vouched_for else math.nan

    @property
    def delay_after_s(self) -> float:
        return self._outcome.verdict.after.delay.mean if self._outcome.is_vouched_for else math.nan

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._outcome.warnings

    def __str__(self) -> str:
        return "\n".join(self._outcome.summary())

    def to_dict(self) -> dict[str, object]:
        """Return the contents of result.json."""
        return self._outcome.to_dict()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write plan.add.xml, its tables, result.json and report.html, but never over an input.

        A job that was stopped before it measured a better plan leaves an earlier one in place.
        """
        write_folder(self._outcome, Path(folder))
