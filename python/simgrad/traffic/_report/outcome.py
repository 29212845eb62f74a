"""All that is known after a search, and how it is put in words."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from simgrad._base.statistics import Interval
from simgrad.traffic._city.approaches import Approach, Movement
from simgrad.traffic._city.city import City
from simgrad.traffic._city.clearances import Clearance, clearances_of
from simgrad.traffic._city.crosswalks import Crosswalk
from simgrad.traffic._city.names import SignalNames, names_in
from simgrad.traffic._city.several import demand_names
from simgrad.traffic._controllers.kinds import controller_of
from simgrad.traffic._controllers.program import Plan, Timetable, clock_text, plans_in
from simgrad.traffic._report.demands import (
    DemandChange,
    demand_changes,
    demand_lines,
    loss_lines,
)
from simgrad.traffic._report.junctions import Junction, junction_of
from simgrad.traffic._report.progression import Direction, directions_of
from simgrad.traffic._report.provenance import FileRecord, Provenance, record_of
from simgrad.traffic._report.shortfalls import shortfall_warnings
from simgrad.traffic._report.timings import SignalChange
from simgrad.traffic._report.unmet_limits import unmet_limits
from simgrad.traffic._safety import Rules
from simgrad.traffic._search.engine import Trial
from simgrad.traffic._sumo.plan_file import plan_xml
from simgrad.traffic._validate.audit import Audit, Stress
from simgrad.traffic._validate.comparison import PlanVerdict

_NAMED_CLASSES = {"bus": "buses", "pedestrian": "pedestrians"}
_NOT_SEARCHED = "it has no traffic, or the search ended before it"


@dataclass(frozen=True)
class ClassChange:
    """The mean delay of one class of road users, with no weights."""

    count: float
    delay_before_s: float
    delay_after_s: float


@dataclass(frozen=True)
class Period:
    """A period with no traffic has no `hour`, and keeps today's plan."""

    start: float
    hour: tuple[float, float] | None
    verdict: PlanVerdict | None

    def to_dict(self, with_delays: bool = True) -> dict[str, object]:
        verdict = self.verdict
        measured = verdict if with_delays else None
        return {
            "start": clock_text(self.start),
            "busiest_hour_s": self.hour and list(self.hour),
            "delay_before_s": measured and measured.before.delay.mean,
            "delay_after_s": measured and measured.after.delay.mean,
            "why_unchanged": verdict.refusal if verdict else _NOT_SEARCHED,
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchOutcome:
    city: City
    rules: Rules
    by_engine: PlanVerdict
    by_sumo: PlanVerdict | None
    history: Sequence[Trial]
    seed: int
    seconds: float
    iterations: int
    interrupted: bool
    sumo_failure: str | None
    """Why SUMO stopped, if it did so after the search."""
    audit: Audit
    periods: Sequence[Period]
    corridor: Sequence[str] | None
    provenance: Provenance
    validation_seconds: float = 0.0
    search_warnings: tuple[str, ...] = ()

    # Where no gain is claimed, these tables are empty: their delays would be such a claim.
    @cached_property
    def approaches(self) -> list[Approach]:
        return self.audit.approaches(self.verdict.plan) if self.has_all_traffic else []

    @cached_property
    def movements(self) -> list[Movement]:
        return self.audit.movements(self.verdict.plan) if self.has_all_traffic else []

    @cached_property
    def stresses(self) -> list[Stress]:
        return self.audit.stresses(self.verdict.plan) if self.has_all_traffic else []

    @cached_property
    def crossings(self) -> list[Crosswalk]:
        return self.audit.crossings(self.verdict.plan) if self.has_all_traffic else []

    @cached_property
    def junctions(self) -> list[Junction]:
        turns = itertools.groupby(self.movements, key=lambda movement: movement.signal)
        changes = {change.signal: change for change in self.changes(self.verdict.plan)}
        return [junction_of(self.names[s], list(own), changes[s]) for s, own in turns]

    @cached_property
    def directions(self) -> list[Direction]:
        first, plan = self.city.demands[0], self.verdict.plan
        return directions_of(first, plan, self.corridor) if self.has_all_traffic else []

    @cached_property
    def demands(self) -> list[DemandChange]:
        """There are none unless the city has several."""
        if not (self.city.parts and self.has_all_traffic):
            return []
        worsenings = self.audit.largest_worsenings(self.verdict.plan)
        return demand_changes(demand_names(self.city), self.verdict, worsenings)

    @cached_property
    def classes(self) -> dict[str, ClassChange]:
        before, after = self.verdict.before.classes, self.verdict.after.classes
        return {
            name: ClassChange(float(own.counts.mean()), own.mean_delay, after[name].mean_delay)
            for name, own in before.items()
            if self.has_all_traffic and name in after
        }

    @cached_property
    def clearances(self) -> list[Clearance]:
        found, plans = [], plans_in(self.verdict.plan)
        for signal, today in self.rules.today.items():
            new = [controller_of(plan.get(signal, today.program)) for plan in plans]
            found += clearances_of(self.city, self.names[signal], today, new)
        return found

    @cached_property
    def names(self) -> dict[str, SignalNames]:
        return names_in(self.city)

    def name_of(self, row: Approach | Movement | Crosswalk) -> str:
        names = self.names[row.signal]
        if isinstance(row, Crosswalk):
            return next(name for own, name in names.crossings.items() if own.id == row.crossing)
        if isinstance(row, Movement):
            return names.movements[row.edge, row.to_edge]
        return names.approaches[row.edge]

    @property
    def new_detectors(self) -> list[str]:
        """The signals that become actuated."""
        plans = self.plans_by_period().values()
        new = {s for plan in plans for s in plan if controller_of(plan[s]).uses_detectors}
        return [s for s, today in self.rules.today.items() if s in new and not today.uses_detectors]

    def plans_by_period(self) -> dict[str, Plan]:
        """Return each period's plan by its start. Without periods, the one name is empty."""
        plan = self.verdict.plan
        if isinstance(plan, Timetable):
            return {clock_text(start): own for start, own in plan.periods.items()}
        return {clock_text(period.start): plan for period in self.periods} or {"": plan}

    @property
    def verdict(self) -> PlanVerdict:
        return self.by_sumo or self.by_engine

    @cached_property
    def written_plan(self) -> Plan:
        """When today's plan is kept, the file repeats it, so that a script can always load it."""
        today = {signal: self.city.plan[signal] for signal in self.rules.retimable}
        return self.verdict.plan or self.city.renamed(today)

    @cached_property
    def plan_files(self) -> dict[str, bytes]:
        """The plan in SUMO's form, and then in that of the scenario's source, by name."""
        exports = self.city.source.exports(self.verdict.plan) if self.city.source else {}
        return {
            name: text.encode(errors="replace") if isinstance(text, str) else text
            for name, text in {"plan.add.xml": plan_xml(self.written_plan), **exports}.items()
        }

    @cached_property
    def plan_records(self) -> list[FileRecord]:
        return list(itertools.starmap(record_of, self.plan_files.items()))

    @property
    def has_all_traffic(self) -> bool:
        """Whether the delays come from a simulator that has all of the scenario's traffic."""
        return self.by_sumo is not None or not self.city.omitted_traffic

    @property
    def improved(self) -> bool | None:
        return self.verdict.refusal is None if self.has_all_traffic else None

    @property
    def gain(self) -> Interval:
        """Seconds saved per vehicle, paired by seed."""
        return self.verdict.gains.overall

    @property
    def gain_percent(self) -> float:
        return 100 * self.gain.mean / max(self.verdict.before.delay.mean, 1e-9)

    @property
    def warnings(self) -> tuple[str, ...]:
        failure = ((self.sumo_failure,) if self.sumo_failure else ()) + self.search_warnings
        given = self.rules.warnings + failure + self.city.warnings
        unmet = unmet_limits(self.rules, self.verdict.plan, is_refused=bool(self.verdict.refusal))
        return (*given, *unmet, *shortfall_warnings(self.clearances, bool(self.verdict.plan)))

    def changes(self, plan: Plan) -> list[SignalChange]:
        changes = []
        for signal, before in self.rules.today.items():
            after = controller_of(plan.get(signal, before.program))
            is_same = after.is_same_as(before)
            why = self.rules.left_alone.get(signal) or (
                "today's plan is kept" if self.verdict.refusal else "no better timing was found"
            )
            changes.append(SignalChange(signal, before, after, why * is_same, self.city.source))
        return changes

    def summary(self) -> list[str]:
        verdict = self.verdict
        before, after = verdict.before.delay.mean, verdict.after.delay.mean
        every = itertools.chain(*map(self.changes, self.plans_by_period().values()))
        count = len({change.signal for change in every if not change.why_unchanged})
        retimed = f"Signals retimed: {count} of {len(self.city.plan)}."
        user = "road user" if self.city.contents.weights.get("pedestrian") else "vehicle"
        if not self.has_all_traffic:
            kept = f"Today's plan is kept: {self._refusal(with_figures=False)}."
            lines = [
                kept if verdict.refusal else retimed,
                "No gain is claimed, and the plan may be worse than today's: SUMO has not run it, "
                f"and the engine leaves out {'; '.join(self.city.omitted_traffic)}.",
            ]
        elif verdict.refusal:
            lines = [
                f"Today's plan is kept, with a mean delay of {before:.1f} s.",
                *demand_lines(self.demands, is_retimed=False),
                f"The reason: {self._refusal()}.",
            ]
        else:
            lines = [
                f"Mean delay per {user} falls from {before:.1f} s to {after:.1f} s: "
                f"{self.gain_percent:.0f}% less.",
                *demand_lines(self.demands, is_retimed=True),
                *loss_lines(self.demands),
                f"{self._saving()} {retimed}",
            ]
        for name, plural in _NAMED_CLASSES.items():
            if (own := self.classes.get(name)) and len(self.classes) > 1:
                new = f" today, and {own.delay_after_s:.1f} s with the plan" * (not verdict.refusal)
                lines.append(f"Mean delay of {plural}: {own.delay_before_s:.1f} s{new}.")
        if weights := self.city.contents.weights:
            listed = ", ".join(f"{name} {weight:g}" for name, weight in weights.items())
            lines.append(f"These means weigh road users by their class: {listed}.")
        if self.new_detectors:
            lines.append(f"Signals that need new detectors: {len(self.new_detectors)}.")
        each = len(verdict.before.seeds) // self.city.rota.demands
        seeds = f"{each} fresh seed{'s' * (each > 1)}" + " for each demand" * bool(self.city.parts)
        if self.by_sumo:
            lines.append(f"Measured in SUMO, on {seeds}.")
            if verdict.plan:
                lines.append("The states that SUMO showed pass the safety audit.")
        elif self.has_all_traffic:
            lines.append(
                f"Measured on simgrad's exact engine, on {seeds}. SUMO has not checked this."
            )
        if self.interrupted:
            lines.append("The search was interrupted. This is the best that it had found by then.")
        return lines

    def _saving(self) -> str:
        gain, narrow = self.gain, self.verdict.gains.on_these_demands
        text = f"The saving is {gain.low:.1f} to {gain.high:.1f} s, with 95% confidence"
        text += ", counting the spread between the demands." if self.city.parts else "."
        if narrow:
            text += f" On these demands alone, it is {narrow.low:.1f} to {narrow.high:.1f} s."
        return text

    def _refusal(self, with_figures: bool = True) -> str | None:
        if self.rules.retimable:
            return self.verdict.refusal if with_figures else "the engine found none that is better"
        reasons = "; ".join(dict.fromkeys(self.rules.left_alone.values()))
        return f"no signal may be retimed ({reasons})" if reasons else "the network has no signals"
