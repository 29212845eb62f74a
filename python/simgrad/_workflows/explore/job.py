"""`explore`: the chances of a model's outcomes, rare ones too."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.errors import InputError, check_positive, check_whole
from simgrad._base.progress import Progress, reporting
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._protocol.simulation import MAX_REPLICATIONS
from simgrad._workflows.explore import plain
from simgrad._workflows.explore.features import (
    Observables,
    Reduce,
    checked,
    features_of,
    labels_of_features,
    trained,
)
from simgrad._workflows.explore.formulas import Formula, numbers_of
from simgrad._workflows.explore.outcomes import Outcome, Repeat, discovered, outcome_of
from simgrad._workflows.explore.partitions import MAX_RUNS, Partition, partition_named
from simgrad._workflows.explore.result import Exploration
from simgrad._workflows.explore.splitting import Policy, Stage, stages_of
from simgrad._workflows.explore.stepper import Explorable, Stepper
from simgrad._workflows.explore.tree import tree_of

Outcomes = Mapping[str, Formula] | Sequence[str] | Formula | int | None

_REPLICATIONS = 200
_STAGES = 25
_DISCOVERED = 5
_TRAINING_ROWS = 4000
_MAX_AT_ONCE = 100_000
_MAX_STAGE_ENDS = 50_000_000
_MAX_VALUES_KEPT = 200_000_000
_MAX_SHARE_OF_ONE_REPEAT = 0.5


def explore(
    model: Explorable,
    outcomes: Outcomes = None,
    *,
    replications: int | None = None,
    stages: int | None = None,
    clusters: int = 15,
    repeats: int = 20,
    score: Formula | None = None,
    ended: Formula | None = None,
    partition: Partition | None = None,
    observables: Observables = None,
    reduce: Reduce = None,
    dimensions: int = 3,
    selection: Literal["random", "nearest"] = "random",
    method: Literal["spsc", "monte-carlo"] = "spsc",
    precision: float = 0.05,
    steps: int | None = None,
    parameters: ArrayLike | Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | bool = True,
) -> Exploration:
    """Estimate the chances of `outcomes` on the exact model, or discover that many of them.

    An outcome, `score` and `ended` are functions of one run's outputs, or text such as "ill == 0".
    At each of the `stages`, the `replications` are grouped into `clusters`, and each goes on with
    some clones. Clusters are levels of the `score`, or of nearness to outcomes that are text;
    with neither, or with a `partition`, they are runs of like `observables`. Intervals come from
    independent `repeats` of all that.

    "monte-carlo" takes plain runs: `replications`, or enough for a relative error of `precision`.
    """
    started = perf_counter()
    _check_choice("method", method, ("spsc", "monte-carlo"))
    _check_choice("selection", selection, ("random", "nearest"))
    is_plain = method == "monte-carlo"
    if replications is not None:
        check_whole("replications", replications, 2, MAX_REPLICATIONS if is_plain else _MAX_AT_ONCE)
    for name, count in (
        ("stages", stages),
        ("clusters", clusters),
        ("repeats", repeats),
        ("dimensions", dimensions),
    ):
        check_whole(name, 1 if count is None else count, 1, 1_000_000)
    check_positive("precision", precision)
    stepper = Stepper(model, steps, parameters, threads)
    follows_outcomes = partition is None and reduce is None and selection == "random"
    if outcomes is None:
        outcomes = getattr(stepper.simulation, "_outcomes", None)
        if score is None and follows_outcomes:
            score = getattr(stepper.simulation, "_score", None)
    named, wanted = _named(outcomes)
    parts = 1 if is_plain and ended is None else min(stages or _STAGES, stepper.steps)
    policy = Policy(
        ends=[stepper.steps * (i + 1) // parts for i in range(parts)],
        clusters=clusters,
        partition=partition_named(partition or "kmeans"),
        follows_outcomes=follows_outcomes,
        selection="all" if is_plain else selection,
        outcomes=named,
        observables=[observables] if isinstance(observables, str) else observables,
        reduce=checked(reduce) if callable(reduce) else None,
        score=score,
        ended=ended,
    )
    runs = replications or _REPLICATIONS
    labels = _first_look(stepper, policy)
    if not is_plain:
        _check_size(policy, runs, repeats)
    kept = (_REPLICATIONS if is_plain else runs) * parts + (not named) * runs * (
        1 if is_plain else repeats
    )
    if kept * len(labels) > _MAX_VALUES_KEPT:
        raise InputError(
            f"{len(labels):,} observables are too many to keep for each run.\n"
            "Name a few outputs as the observables."
        )
    found: list[Repeat] = []
    with reporting(progress) as tell:
        if isinstance(reduce, str) and not is_plain:
            tell("Training the reduction", 0.0)
            policy = _with_reduction(stepper, policy, reduce.lower(), dimensions, seed)
        sizes = (
            plain.batches(found, replications, precision)
            if is_plain
            else [(runs, 1 / repeats)] * repeats
        )
        shown, stages_shown, interrupted = _repeat(stepper, policy, sizes, seed, found, tell)
    total = sum(len(repeat.seeds) for repeat in found)
    doubts = []
    if is_plain and replications is None and (enough := plain.needed(found, precision)) > total:
        doubts.append(_too_few(total, enough, precision))
    names = list(named)
    if not named:
        names, found = discovered(found, wanted, labels, generator_for(Purpose.SETUP, seed))
    results = [outcome_of(found, number, is_plain) for number in range(len(names))]
    rarest_first = sorted(range(len(names)), key=lambda k: results[k].probability or 0.0)
    return Exploration(
        outcomes=dict(zip(names, results, strict=True)),
        method=method,
        replications=total if is_plain else runs,
        repeats=1 if is_plain else len(found),
        stages=parts,
        steps=stepper.steps,
        simulated_steps=stepper.taken,
        parameters=stepper.x.tolist(),
        seed=int(seed),
        seconds=perf_counter() - started,
        interrupted=interrupted,
        warnings=tuple(doubts if is_plain else _doubts(names, results, selection)),
        tree=None if is_plain else tree_of(stages_shown, found[shown].hits, rarest_first, labels),
    )


def _check_choice(name: str, given: str, known: Sequence[str]) -> None:
    if given not in known:
        raise InputError(f'{name} must be {" or ".join(known)}, not "{given}".')


def _check_size(policy: Policy, runs: int, repeats: int) -> None:
    if policy.clusters > runs:
        raise InputError(
            f"{runs} replications cannot fill {policy.clusters} clusters.\nUse fewer clusters."
        )
    if isinstance(policy.partition, str) and runs > MAX_RUNS.get(policy.partition, runs):
        raise InputError(
            f"{policy.partition} takes up to {MAX_RUNS[policy.partition]:,} replications.\n"
            "Use more repeats of fewer, or kmeans."
        )
    if runs * repeats * len(policy.ends) > _MAX_STAGE_ENDS:
        raise InputError(
            f"replications times stages times repeats must be {_MAX_STAGE_ENDS:,} or less."
        )


def _named(outcomes: Outcomes) -> tuple[dict[str, Formula], int]:
    """By name; or none, and the number to discover."""
    if outcomes is None or isinstance(outcomes, int | np.integer):
        check_whole("outcomes", _DISCOVERED if outcomes is None else outcomes, 1, 100)
        return {}, outcomes or _DISCOVERED
    if not isinstance(outcomes, Mapping):
        listed: list[Any] = list(outcomes) if isinstance(outcomes, list | tuple) else [outcomes]
        outcomes = {own if isinstance(own, str) else "outcome": own for own in listed}
        if len(outcomes) < len(listed):
            raise InputError("each outcome needs a name of its own.\nGive them in a dictionary.")
    if not outcomes or not all(isinstance(f, str) or callable(f) for f in outcomes.values()):
        raise InputError('an outcome is a function of the outputs, or text such as "ill == 0".')
    return {str(name): formula for name, formula in outcomes.items()}, 0


def _first_look(stepper: Stepper, policy: Policy) -> list[str]:
    """Names the observables. A mistake in a formula is told now, and not after a long run."""
    outputs = stepper.advance([stepper.start(0)], 0)[1]
    for formula in policy.outcomes.values():
        numbers_of(formula, outputs, stepper.present(outputs))
    width = features_of(policy.observables, stepper, outputs).shape[1]
    return labels_of_features(policy.observables, stepper.present(outputs), width)


def _with_reduction(
    stepper: Stepper, policy: Policy, name: str, dimensions: int, seed: int
) -> Policy:
    """It is trained beforehand, on plain runs."""
    seeds = seeds_for(
        Purpose.SETUP, seed, max(10, min(_REPLICATIONS, _TRAINING_ROWS // len(policy.ends)))
    )
    random = generator_for(Purpose.SETUP, seed)
    stages = stages_of(stepper, replace(policy, selection="all"), seeds, random, lambda _: None)
    samples = np.vstack([stage.features for stage in stages])
    return replace(policy, reduce=trained(name, samples, dimensions, seed % 2**32))


def _repeat(
    stepper: Stepper,
    policy: Policy,
    sizes: Iterable[tuple[int, float]],
    seed: int,
    found: list[Repeat],
    tell: Progress,
) -> tuple[int, list[Stage], bool]:
    """Adds to `found`. Gives the repeat that saw most outcomes, whole, and if Ctrl-C ended it."""
    best: tuple[int, int, list[Stage]] = (-1, 0, [])
    done = 0
    try:
        for size, share in sizes:
            seeds = seeds_for(Purpose.RUN, seed, size, done)
            random = generator_for(Purpose.RUN, seed, len(found))
            stages = list(
                stages_of(stepper, policy, seeds, random, _part(tell, done / size, share))
            )
            found.append(Repeat.of(seeds, stages, not policy.outcomes))
            if (seen := int(found[-1].hits.any(axis=1).sum())) > best[0]:
                best = seen, len(found) - 1, stages
            done += size
    except KeyboardInterrupt:
        if not best[2]:
            raise
        return *best[1:], True
    return *best[1:], False


def _part(tell: Progress, before: float, share: float) -> Callable[[float], None]:
    return lambda done: tell("Exploring", (before + done) * share)


def _too_few(runs: int, enough: float, precision: float) -> str:
    needed = f"{enough:,.0f}" if enough < np.inf else "more"
    return (
        f"A relative error of {precision:.0%} needs {needed} runs, and these are {runs:,}. "
        'Set replications, or use the method "spsc".'
    )


def _doubts(names: Sequence[str], outcomes: Sequence[Outcome], selection: str) -> Iterator[str]:
    if selection == "nearest":
        yield "The selection by nearness to a centre is biased, and the intervals do not show that."
    for name, own in zip(names, outcomes, strict=True):
        if not own.seen:
            yield f'"{name}" may still be possible. Give a score, or use more replications.'
        elif max(own.estimates) > _MAX_SHARE_OF_ONE_REPEAT * sum(own.estimates):
            yield (
                f'The estimate for "{name}" rests on one repeat, so its interval may be far off. '
                "Give a score, or use more replications or repeats."
            )
