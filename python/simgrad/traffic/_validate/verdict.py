"""Takes a search's candidates to one verdict: by the limits, by SUMO and by the exact engine."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from simgrad._base.errors import InputError, SumoError
from simgrad._base.progress import Progress
from simgrad.traffic._city.city import City
from simgrad.traffic._city.measurement import Measurement, engine_evaluator
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._safety import Rules
from simgrad.traffic._sumo.installation import Sumo
from simgrad.traffic._validate.audit import Audit
from simgrad.traffic._validate.comparison import (
    NONE_FOUND,
    ROUND,
    PlanVerdict,
    Seeds,
    shortlist,
    verdicts,
)
from simgrad.traffic._validate.effort import Effort, KeptRuns, remembering
from simgrad.traffic._validate.state_audit import StateAudit

_ENGINE_PICKING_SEEDS, _ENGINE_FRESH_SEEDS = (4, 12), 8
_SUMO_PICKING_SEEDS, _SUMO_FRESH_SEEDS = 6, (3, 5)
_FINALISTS = 3
# The engine's ranking may take this share of the time. Its checks cost about this many surveys.
_RANKING_SHARE, _CHECKING_SURVEYS = 0.15, 100 / 6
# The engine is not SUMO, so on its word alone a plan must save this share of the delay.
_MIN_UNVERIFIED_GAIN = 0.03


def uses_sumo(city: City, verify: bool | None) -> bool:
    """Return whether SUMO is to verify. Raise if the user left that open and nothing else can."""
    if verify is not None:
        return verify
    if Sumo.is_installed():
        return True
    if omitted := city.omitted_traffic:
        raise InputError(
            f"{city.contents.config.path}: SUMO is not installed, and the engine cannot "
            f"measure a gain here, as it leaves out {'; '.join(omitted)}.\n"
            "Install SUMO with pip install eclipse-sumo, or pass --no-verify (verify=False) "
            "for a plan that nothing has checked."
        )
    return False


class Validation:
    def __init__(
        self, city: City, rules: Rules, seed: int, threads: int, progress: Progress, with_sumo: bool
    ) -> None:
        """Fail now, not after the search, if SUMO is wanted and cannot load the scenario."""
        self.interrupted, self.seconds = False, 0.0
        self.sumo_failure: str | None = None
        self._city, self._rules, self._progress, self._threads = city, rules, progress, threads
        self._engine = remembering(engine_evaluator(city, threads))
        # SUMO takes 31 bits. The search draws its seeds from 62, and from another stream.
        rota, count = city.rota, city.rota.demands
        drawn = np.random.default_rng([seed, 1]).choice(2**31 - 1, 32 * count, False).tolist()
        self._rota, self._seeds = rota, rota.dealt(drawn[: 16 * count])
        # Several demands share the usual fresh seeds, and get more of them if a gain is unclear.
        self._all_engine_fresh = rota.dealt(drawn[-_ENGINE_FRESH_SEEDS * count :])
        self._engine_fresh = self._all_engine_fresh[: rota.at_least(_ENGINE_FRESH_SEEDS)]
        self._sumo_fresh = rota.dealt(drawn[-max(rota.about(_SUMO_FRESH_SEEDS[1]), 2 * count) :])
        self.audit = Audit(city, rules, drawn[16 * count : 24 * count], threads)
        self._passed: dict[int, Plan | str] = {}
        self._ranking = self._seeds[: rota.about(_ENGINE_PICKING_SEEDS[1])]
        self._round, self._sumo_runs = rota.about(ROUND), 0
        self._usual_runs = self._round * _FINALISTS + 2 * rota.about(_SUMO_FRESH_SEEDS[1])
        self._sumo = KeptRuns(city, threads, self._on_sumo_run) if with_sumo else None
        if self._sumo:
            self._sumo.check()

    def _on_sumo_run(self) -> None:
        self._sumo_runs += 1
        self._progress("Checking in SUMO", min(self._sumo_runs / self._usual_runs, 1.0))

    def run(
        self,
        candidates: list[Plan],
        *,
        search_seconds: float | None = None,
        plain_actuation: Plan | None = None,
        are_within_limits: bool = False,
    ) -> tuple[PlanVerdict, PlanVerdict | None]:
        """Return the engine's measurement of the final plan, and SUMO's if it ran.

        With `search_seconds`, it makes fewer runs where they would take longer than that.
        Candidates that `are_within_limits` are not held against them again.
        """
        self._effort, by_sumo = Effort(search_seconds, self._threads), None
        self._candidates, self._are_checked = candidates, are_within_limits
        try:
            self._progress("Checking the limits", 0.0)
            engine_seconds = self._time_the_engine()
            # Ctrl-C must not bring back a plan that SUMO has refused, so each verdict is kept.
            for verdict in self._by_sumo(engine_seconds, plain_actuation):
                by_sumo = verdict
            return self._by_engine(by_sumo), by_sumo
        except KeyboardInterrupt:
            self.interrupted = True
            return self._by_engine(by_sumo), by_sumo
        finally:
            self.seconds = self._effort.seconds

    def _time_the_engine(self) -> float:
        """Measure today's plan, and settle how many seeds rank the candidates."""
        effort, fresh = self._effort, self._engine_fresh
        seconds = effort.timed(len(fresh), lambda: self._engine([{}], fresh))
        each = _RANKING_SHARE * effort.affords(seconds) / max(len(self._candidates), 1)
        count = int(np.clip(each, *_ENGINE_PICKING_SEEDS)) // 2 * 2
        self._ranking = self._seeds[: self._rota.about(count)]
        return seconds

    def _shortlist(self, count: int) -> tuple[list[Plan], str]:
        if self._are_checked:
            return self._candidates, NONE_FOUND
        self._progress("Checking the limits", 1.0)
        return shortlist(self._engine, self._candidates, self._ranking, self._within_limits, count)

    def _within_limits(self, candidate: Plan) -> Plan | str:
        if id(candidate) not in self._passed:
            if not isinstance(kept := self.audit.passed(candidate), str):
                self._rules.check(kept)
            self._passed[id(candidate)] = kept
        return self._passed[id(candidate)]

    def _finalists(self, runs: float, plain_actuation: Plan | None) -> tuple[list[Plan], str]:
        """SUMO sees more if the engine's ranking is unreliable, or spans kinds of control."""
        is_open = bool(self._rules.control == "best" or self._city.omitted_traffic)
        most = len(self._candidates) if is_open else _FINALISTS
        count = int(max(min(runs / self._round, most), 1 + is_open))
        finalists, refusal = self._shortlist(count)
        for own in (own for own in self._candidates if own == plain_actuation):
            if not isinstance(kept := self._within_limits(own), str) and kept not in finalists:
                finalists = [*finalists[: count - 1], kept]
        return finalists, refusal

    def _groups(self, finalists: list[Plan]) -> Iterator[list[Plan]]:
        """The limits take long to check, so the other candidates wait until they are needed."""
        yield finalists
        if 0 < len(finalists) < len(self._candidates):
            kept, _ = self._shortlist(len(self._candidates))
            yield [plan for plan in kept if plan not in finalists]

    def _by_sumo(self, engine_seconds: float, plain: Plan | None) -> Iterator[PlanVerdict]:
        """If SUMO fails now, as on a full disk, the search is not thrown away."""
        if (sumo := self._sumo) is None or self.interrupted:
            return
        effort, fresh, rota = self._effort, self._sumo_fresh, self._rota
        picking = self._seeds[: rota.about(_SUMO_PICKING_SEEDS)]
        self._progress("Checking in SUMO", 0.0)
        try:
            # The first runs of today's plan show what SUMO costs. With threads to spare beside
            # them, fewer runs would save little time, so the finalists start at once.
            first, has_spare = fresh[: self._threads], self._threads > len(fresh)
            planned = self._planned(sumo, math.inf, plain) if has_spare else None
            seconds = effort.timed(len(first), lambda: sumo([{}], first))
            checks = _CHECKING_SURVEYS * len(self.audit.survey_seeds) * engine_seconds / seconds
            runs = len(first) + effort.affords(seconds) - checks
            finalists, refusal, count = planned or self._planned(sumo, runs, plain)
            seeds = Seeds(picking, fresh, count, lambda more: effort.affords(seconds) >= more, rota)
            yield from verdicts(sumo, self._groups(finalists), seeds, 0.0, refusal, self._unsafe)
        except SumoError as error:
            self.sumo_failure = str(error)

    def _planned(
        self, sumo: KeptRuns, runs: float, plain: Plan | None
    ) -> tuple[list[Plan], str, int]:
        """Return the finalists, why others are not, and how many fresh seeds fit in these runs."""
        count = self._rota.about(_SUMO_FRESH_SEEDS[runs >= self._usual_runs])
        finalists, refusal = self._finalists(runs - 2 * count, plain)
        rivals = finalists if len(finalists) > 1 else []
        picks = list(itertools.product(rivals, self._seeds[: self._round]))
        sumo.expected = [*picks, *itertools.product([{}, *finalists], self._sumo_fresh[:count])]
        self._usual_runs = 2 * count + len(picks)
        return finalists, refusal, count

    @cached_property
    def _state_audits(self) -> dict[str, StateAudit]:
        rules, step = self._rules, self._city.contents.config.step
        times_walks = not rules.limits.shorten_pedestrian_greens
        return {
            s: StateAudit(
                self._city.plan[s],
                rules[s].foes,
                rules[s].walks,
                step,
                times_walks,
                may_reorder=rules.limits.reorder,
            )
            for s in rules.retimable
        }

    def _unsafe(self, plan: Plan, run: Measurement) -> str:
        for signal in run.logs[0]:
            records = [log[signal] for log in run.logs]
            for fault in self._state_audits[signal].faults(records, plan.get(signal)):
                return f'the best plan found fails the safety audit: signal "{signal}" {fault}'
        return ""

    def _by_engine(self, by_sumo: PlanVerdict | None) -> PlanVerdict:
        fresh = self._engine_fresh
        finalists, refusal = ([], "") if by_sumo else self._shortlist(1)
        self._progress("Measuring on the exact engine", 1.0)
        if by_sumo is None:
            groups = [finalists[:1]]
            seeds = Seeds((), self._all_engine_fresh, len(fresh), rota=self._rota)
            return next(verdicts(self._engine, groups, seeds, _MIN_UNVERIFIED_GAIN, refusal))
        before, after = self._engine([{}, by_sumo.plan], fresh)
        return replace(by_sumo, before=before, after=after)
