"""Takes a search's candidates to one verdict: by the limits, by SUMO and by the exact engine."""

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
from simgrad.traffic._validate.comparison import NONE_FOUND, PlanVerdict, shortlist, verdicts
from simgrad.traffic._validate.state_audit import StateAudit
from simgrad.traffic._validate.sumo_evaluator import SumoEvaluator

_PICKING_SEEDS = {"engine": 12, "sumo": 6}
_FRESH_SEEDS = {"engine": 8, "sumo": 5}
_FINALISTS = 3
_USUAL_SUMO_RUNS = 2 * _FINALISTS + 2 * _FRESH_SEEDS["sumo"]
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
        self.interrupted = False
        self.sumo_failure: str | None = None
        self._city, self._rules, self._progress = city, rules, progress
        self._engine = engine_evaluator(city, threads)
        # SUMO takes 31 bits. The search draws its seeds from 62, and from another stream.
        self._seeds = np.random.default_rng([seed, 1]).choice(2**31 - 1, 32, False).tolist()
        self.audit = Audit(city, rules, self._seeds[16:24], threads)
        self._sumo_runs = 0
        self._sumo = self._checked_sumo(threads) if with_sumo else None

    def _checked_sumo(self, threads: int) -> SumoEvaluator:
        def on_run() -> None:
            self._sumo_runs += 1
            self._progress("Checking in SUMO", min(self._sumo_runs / _USUAL_SUMO_RUNS, 1.0))

        contents, (_, end) = self._city.contents, self._city.span
        weights = {name: contents.weights.get(own, 1.0) for name, own in contents.classes.items()}
        sumo = SumoEvaluator(contents.config, threads, on_run, weights, end=end)
        sumo.check()
        return sumo

    def run(
        self, candidates: list[Plan], *, are_within_limits: bool = False
    ) -> tuple[PlanVerdict, PlanVerdict | None]:
        """Return the engine's measurement of the final plan, and SUMO's if it ran.

        Candidates that `are_within_limits` are not held against them again.
        """
        by_sumo, finalists = None, (candidates, NONE_FOUND) if are_within_limits else None
        sumo = None if self.interrupted else self._sumo
        try:
            finalists = finalists or self._finalists(candidates, for_sumo=sumo is not None)
            # Ctrl-C must not bring back a plan that SUMO has refused, so each verdict is kept.
            for verdict in self._by_sumo(sumo, candidates, *finalists) if sumo else ():
                by_sumo = verdict
            return self._by_engine(*finalists, by_sumo), by_sumo
        except KeyboardInterrupt:
            self.interrupted = True
            finalists = finalists or self._finalists(candidates, for_sumo=False)
            return self._by_engine(*finalists, by_sumo), by_sumo

    def _finalists(self, candidates: list[Plan], *, for_sumo: bool) -> tuple[list[Plan], str]:
        """SUMO sees them all if the engine's ranking is unreliable, or spans kinds of control."""
        sees_all = self._rules.control == "best" or self._city.omitted_traffic
        count = 1 if not for_sumo else len(candidates) if sees_all else _FINALISTS
        return self._shortlist(candidates, count)

    def _shortlist(self, candidates: list[Plan], count: int) -> tuple[list[Plan], str]:
        self._progress("Checking the limits", 1.0)
        seeds = self._seeds_for("engine")[0]
        plans, refusal = shortlist(self._engine, candidates, seeds, self.audit.passed, count)
        for plan in plans:
            self._rules.check(plan)
        return plans, refusal

    def _groups(self, candidates: list[Plan], finalists: list[Plan]) -> Iterator[list[Plan]]:
        """The limits take long to check, so the other candidates wait until they are needed."""
        yield finalists
        if len(finalists) == _FINALISTS < len(candidates):
            kept, _ = self._shortlist(candidates, len(candidates))
            yield [plan for plan in kept if plan not in finalists]

    def _by_sumo(
        self, sumo: SumoEvaluator, candidates: list[Plan], finalists: list[Plan], refusal: str
    ) -> Iterator[PlanVerdict]:
        """If SUMO fails now, as on a full disk, the search is not thrown away."""
        self._progress("Checking in SUMO", 0.0)
        groups = self._groups(candidates, finalists)
        try:
            yield from verdicts(sumo, groups, *self._seeds_for("sumo"), 0.0, refusal, self._unsafe)
        except SumoError as error:
            self.sumo_failure = str(error)

    @cached_property
    def _state_audits(self) -> dict[str, StateAudit]:
        rules, step = self._rules, self._city.contents.config.step
        times_walks = not rules.limits.shorten_pedestrian_greens
        return {
            s: StateAudit(self._city.plan[s], rules[s].foes, rules[s].walks, step, times_walks)
            for s in rules.retimable
        }

    def _unsafe(self, run: Measurement) -> str:
        for signal in run.logs[0]:
            for fault in self._state_audits[signal].faults([log[signal] for log in run.logs]):
                return f'the best plan found fails the safety audit: signal "{signal}" {fault}'
        return ""

    def _by_engine(
        self, finalists: list[Plan], refusal: str, by_sumo: PlanVerdict | None
    ) -> PlanVerdict:
        self._progress("Measuring on the exact engine", 1.0)
        fresh = self._seeds_for("engine")[1]
        if by_sumo is None:
            groups = [finalists[:1]]
            return next(verdicts(self._engine, groups, (), fresh, _MIN_UNVERIFIED_GAIN, refusal))
        before, *others = self._engine([{}, by_sumo.plan] if by_sumo.plan else [{}], fresh)
        return replace(by_sumo, before=before, after=(others or [before])[0])

    def _seeds_for(self, evaluator: str) -> tuple[list[int], list[int]]:
        return self._seeds[: _PICKING_SEEDS[evaluator]], self._seeds[-_FRESH_SEEDS[evaluator] :]
