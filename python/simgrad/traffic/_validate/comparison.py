"""Picks a plan, and measures it against today's on seeds that played no part in the choice."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from simgrad._base.arrays import Floats
from simgrad.traffic._city.measurement import Evaluator, Measurement
from simgrad.traffic._city.rota import Rota
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._validate.gains import Gains

# Plans are run on this many seeds at a time, for as long as the best is uncertain.
ROUND = 2
# Plans nearer to each other than this share of the delay are equally good.
_INDIFFERENCE = 0.02
# A plan whose delay differs between seeds by more than this share may be one that jams.
_STEADY = 0.08

NONE_FOUND = "no other plan was found"

Objection = Callable[[Plan, Measurement], str]
"""Says why the plan that was measured must not be used, or nothing."""


@dataclass(frozen=True, eq=False)
class PlanVerdict:
    plan: Plan
    """These programs replace today's. There are none if today's plan is kept."""
    before: Measurement
    after: Measurement
    refusal: str | None
    """Why today's plan is kept."""
    rota: Rota = field(default_factory=Rota)

    @property
    def gains(self) -> Gains:
        return _gains(self.before, self.after, self.rota)


@dataclass(frozen=True)
class Seeds:
    """Both lists, and the `first`, are whole rounds of the `rota`."""

    picking: Sequence[int]
    fresh: Sequence[int]
    first: int | None = None
    """How many of the fresh ones do, if they show a clear gain. By default all are run."""
    affords: Callable[[int], bool] = lambda _: True
    """Whether there is time for that many more runs."""
    rota: Rota = field(default_factory=Rota)


def shortlist(
    engine: Evaluator,
    candidates: Sequence[Plan],
    seeds: Sequence[int],
    passed: Callable[[Plan], Plan | str],
    count: int,
) -> tuple[list[Plan], str]:
    """Return up to `count` plans that keep the limits, the best first, and why others do not.

    `passed` gives a plan that keeps the limits, which may be a repaired one, or a reason.
    """
    delays = [run.delays.mean() for run in engine(candidates, seeds)]
    found: list[tuple[float, Plan]] = []
    reasons = []
    for delay, plan in sorted(zip(delays, candidates, strict=True), key=lambda pair: pair[0]):
        # A repair seldom helps, so a plan that is behind already will stay there.
        if sum(known <= delay for known, _ in found) >= count:
            break
        if isinstance(kept := passed(plan), str):
            reasons.append(kept)
        elif all(kept != known for _, known in found):
            found.append((delay if kept is plan else engine([kept], seeds)[0].delays.mean(), kept))
    found.sort(key=lambda pair: pair[0])
    return [plan for _, plan in found[:count]], next(iter(reasons), NONE_FOUND)


def verdicts(
    evaluator: Evaluator,
    groups: Iterable[Sequence[Plan]],
    seeds: Seeds,
    least_gain: float,
    refusal: str = NONE_FOUND,
    unsafe: Objection = lambda *_: "",
) -> Iterator[PlanVerdict]:
    """Yield the verdict so far after each plan that is tried. The last one stands.

    A plan that does harm makes way for the next of its group, and then for the next group. One that
    only gains too little does not: more tries would let noise pass for a gain.

    `least_gain` is the share of delay that a plan must save, for the evaluator's own error.
    `refusal` is the reason to give if there are no plans.
    """
    groups, rota = iter(groups), seeds.rota
    first, fresh = next(groups), seeds.fresh[: seeds.first]
    # A plan with no rival runs beside today's, which keeps all threads busy.
    before, *lone = evaluator([{}, *first] if len(first) == 1 else [{}], fresh)
    objections: dict[Measurement, str] = {}

    def objection(plan: Plan, run: Measurement) -> str:
        if run not in objections:
            objections[run] = unsafe(plan, run) or harm(before, run)
        return objections[run]

    if not first:
        yield PlanVerdict({}, before, before, refusal, rota)
    first_reason = ""
    for group in itertools.chain([first], groups):
        for plan, reason in _ranked(evaluator, group, seeds, objection):
            if not reason:
                after = lone.pop() if lone else evaluator([plan], fresh)[0]
                reason = objection(plan, after)
                has_more = not reason and len(fresh) < len(seeds.fresh)
                if has_more and _gains(before, after, rota).are_unclear:
                    before, after = evaluator([{}, plan], fresh := seeds.fresh)
                    reason = objection(plan, after)
            if not reason:
                if reason := _no_gain(before, after, least_gain, rota):
                    yield PlanVerdict({}, before, before, reason, rota)
                else:
                    yield PlanVerdict(plan, before, after, None, rota)
                return
            first_reason = first_reason or reason
            yield PlanVerdict({}, before, before, first_reason, rota)


def _ranked(
    evaluator: Evaluator, plans: Sequence[Plan], seeds: Seeds, objection: Objection
) -> list[tuple[Plan, str]]:
    """Return the plans, the best first, each with any objection to it.

    Two seeds often miss that a plan jams on some, and plans of one search tend to jam in the same
    places. So near rivals get more seeds while any delay is unsteady: the means then count jams.
    """
    if len(plans) < 2:
        return [(plan, "") for plan in plans]
    size = seeds.rota.about(ROUND)
    runs = dict(enumerate(evaluator(plans, seeds.picking[:size])))
    usual = np.mean([seeds.rota.in_rounds(run.delays) for run in runs.values()], axis=(0, 1)) + 1e-9

    def levelled(i: int) -> Floats:
        """A demand that is heavier than the others is no sign of a jam."""
        return np.ravel(seeds.rota.in_rounds(runs[i].delays) * (usual.mean() / usual))

    def ranked(among: Iterable[int]) -> list[int]:
        return sorted(
            among, key=lambda i: (bool(objection(plans[i], runs[i])), runs[i].delays.mean())
        )

    contenders = ranked(runs)
    for used in range(size, len(seeds.picking), size):
        best = levelled(contenders[0])
        if all(np.ptp(own) < _STEADY * own.mean() for own in map(levelled, runs)):
            threshold = best.mean() * (1 - _INDIFFERENCE)
        else:
            threshold = best.max() * (1 + _STEADY)
        rivals = [i for i in contenders[1:] if levelled(i).min() < threshold][:ROUND]
        # The winner's fresh seeds come first.
        due = size * (1 + len(rivals)) + len(seeds.fresh[: seeds.first])
        if not rivals or not seeds.affords(due):
            break
        contenders = [contenders[0], *rivals]
        more = evaluator([plans[i] for i in contenders], seeds.picking[used : used + size])
        runs |= {i: runs[i].joined(run) for i, run in zip(contenders, more, strict=True)}
        contenders = ranked(contenders)
    return [
        (plans[i], objection(plans[i], runs[i]))
        for i in contenders + ranked(runs.keys() - contenders)
    ]


def harm(before: Measurement, after: Measurement) -> str:
    """Say so if a plan strands or teleports clearly more vehicles."""
    vehicles = float(before.vehicles.mean())
    # Who is still on the road at the end also depends on where in their cycle the signals are.
    for verb, old, new, slack in (
        ("strands", before.stranded.mean(), after.stranded.mean(), max(10.0, 0.01 * vehicles)),
        ("teleports", before.teleports.mean(), after.teleports.mean(), max(2.0, 0.001 * vehicles)),
    ):
        if new - old > max(slack, 0.25 * old):
            return f"the best plan found {verb} {new:.0f} vehicles, against {old:.0f}"
    return ""


def _gains(before: Measurement, after: Measurement, rota: Rota) -> Gains:
    return Gains(rota.in_rounds(before.delays - after.delays))


def _no_gain(before: Measurement, after: Measurement, least_gain: float, rota: Rota) -> str:
    gains = _gains(before, after, rota)
    if gains.are_sure and gains.overall.mean > least_gain * before.delays.mean():
        return ""
    return (
        f"the best plan found is not clearly better: {after.delays.mean():.1f} s "
        f"against {before.delays.mean():.1f} s"
    )
