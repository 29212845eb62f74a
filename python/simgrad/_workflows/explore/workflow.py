"""The probabilities of a model's outcomes, including rare ones, by multilevel splitting."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.errors import InputError, check_choice, check_positive, check_whole
from simgrad._base.progress import Progress, reporting
from simgrad._base.seeds import Purpose, generator_for, seeds_for
from simgrad._protocol.abilities import HasOutcomes
from simgrad._protocol.adapter import AnyModel
from simgrad._protocol.simulation import MAX_REPLICATIONS
from simgrad._workflows.explore import features, plain
from simgrad._workflows.explore.features import Observables, Reduce
from simgrad._workflows.explore.formulas import Formula, numbers_of
from simgrad._workflows.explore.outcomes import Outcome, Repeat, discovered, outcome_of
from simgrad._workflows.explore.partitions import MAX_RUNS, Partition, partition_named
from simgrad._workflows.explore.result import Exploration
from simgrad._workflows.explore.splitting import SplittingPolicy, Stage, stages_of
from simgrad._workflows.explore.stepper import Stepper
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
    model: AnyModel,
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
    method: str = "spsc",
    precision: float = 0.05,
    steps: int | None = None,
    parameters: ArrayLike | Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | bool = True,
) -> Exploration:
    """Estimate the probabilities of outcomes of the exact model, by multilevel splitting.

    After each stage the runs are grouped into clusters, and cloned so that rare clusters survive. A
    formula is a function of one run's outputs, or text such as "max(ill) > 100".

    Args:
        model: Any model whose runs can be advanced in steps and cloned.
        outcomes: A formula, several in a list or by name, or the number of outcomes to discover.
            The default is the model's own outcomes, or else 5.
        replications: The number of runs that advance side by side, by default 200.
        stages: The number of equal parts that a run is split into, by default 25.
        clusters: The number of groups into which the runs are partitioned after each stage.
        repeats: The number of independent estimates, which give the confidence intervals.
        score: A formula that grows as a run nears the outcome. Its levels are the clusters.
        ended: A formula that is true of a run whose outcome is settled.
        partition: "kmeans", "agglomerative", "kmedoids", "dbscan", or a `function(rows, count)`
            that labels each run. By default, clusters are levels of nearness to outcomes in text.
        observables: The outputs to cluster on, by default all, or a function of a run's outputs.
        reduce: "pca", "autoencoder" or a `function(rows)`, to reduce the observables first.
        dimensions: The number of dimensions that "pca" and "autoencoder" reduce to.
        selection: "random" resamples runs by weight, which is unbiased. "nearest" clones the run at
            each cluster's centre, as the SPSC paper does, which is biased.
        method: "spsc" for multilevel splitting, or "monte-carlo" for plain runs.
        precision: The relative error that "monte-carlo" aims for, if `replications` is not given.
        steps: The length of a run, by default the model's own.
        parameters: The values of the model's parameters, by name or as one vector.
        seed: The seed of all random numbers.
        threads: The number of threads. By default all cores are used.
        progress: Whether to draw a progress bar, or a function of the stage and the share done.
    """
    started = perf_counter()
    method = str(method).lower().replace("_", "-")
    check_choice("method", method, ("spsc", "monte-carlo"))
    check_choice("selection", selection, ("random", "nearest"))
    is_plain = method == "monte-carlo"
    if replications is not None:
        check_whole("replications", replications, 2, MAX_REPLICATIONS if is_plain else _MAX_AT_ONCE)
    counts = {"stages": stages, "clusters": clusters, "repeats": repeats, "dimensions": dimensions}
    for name, count in counts.items():
        check_whole(name, 1 if count is None else count, 1, 1_000_000)
    check_positive("precision", precision)
    stepper = Stepper(model, steps, parameters, threads)
    follows_outcomes = partition is None and reduce is None and selection == "random"
    if outcomes is None and isinstance(stepper.simulation, HasOutcomes):
        outcomes = stepper.simulation.default_outcomes
        if score is None and follows_outcomes:
            score = stepper.simulation.default_score
    named, wanted = _named(outcomes)
    parts = 1 if is_plain and ended is None else min(stages or _STAGES, stepper.steps)
    policy = SplittingPolicy(
        ends=[stepper.steps * (i + 1) // parts for i in range(parts)],
        clusters=clusters,
        partition=partition_named(partition or "kmeans"),
        follows_outcomes=follows_outcomes,
        selection="all" if is_plain else selection,
        outcomes=named,
        observables=[observables] if isinstance(observables, str) else observables,
        reduce=features.checked(reduce) if callable(reduce) else None,
        score=score,
        ended=ended,
    )
    runs = replications or _REPLICATIONS
    labels = _observable_labels(stepper, policy)
    if not is_plain:
        _check_size(policy, runs, repeats)
    at_once, in_all = (_REPLICATIONS, runs) if is_plain else (runs, runs * repeats)
    if (at_once * parts + (not named) * in_all) * len(labels) > _MAX_VALUES_KEPT:
        raise InputError(
            f"{len(labels):,} observables are too many to keep for each run.\n"
            "Name a few outputs as the observables."
        )
    found: list[Repeat] = []
    with reporting(progress) as report:
        if isinstance(reduce, str) and not is_plain:
            report("Training the reduction", 0.0)
            policy = _with_reduction(stepper, policy, reduce.lower(), dimensions, seed)
        even = [(runs, 1 / repeats)] * repeats
        sizes = plain.batches(found, replications, precision) if is_plain else even
        shown, stages_shown, interrupted = _repeat(stepper, policy, sizes, seed, found, report)
    total = sum(len(repeat.seeds) for repeat in found)
    diagnostics = []
    if is_plain and replications is None and (enough := plain.needed(found, precision)) > total:
        diagnostics.append(_too_few(total, enough, precision))
    names = list(named)
    if not named:
        names, found = discovered(found, wanted, labels, generator_for(Purpose.SETUP, seed))
    results = {name: outcome_of(found, number, is_plain) for number, name in enumerate(names)}
    rarest_first = sorted(range(len(names)), key=lambda k: results[names[k]].probability or 0.0)
    return Exploration(
        outcomes=results,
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
        warnings=tuple(diagnostics if is_plain else _diagnostics(results, selection)),
        tree=None if is_plain else tree_of(stages_shown, found[shown].hits, rarest_first, labels),
    )


def _check_size(policy: SplittingPolicy, runs: int, repeats: int) -> None:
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
    """Return the outcomes by name, or else none and the number to discover."""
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


def _observable_labels(stepper: Stepper, policy: SplittingPolicy) -> list[str]:
    """Return the observables' names. This also finds mistakes in formulas before a long run."""
    outputs = stepper.advance([stepper.start(0)], 0)[1]
    for formula in policy.outcomes.values():
        numbers_of(formula, outputs, stepper.present(outputs))
    width = features.features_of(policy.observables, stepper, outputs).shape[1]
    return features.labels_of_features(policy.observables, stepper.present(outputs), width)


def _with_reduction(
    stepper: Stepper, policy: SplittingPolicy, name: str, dimensions: int, seed: int
) -> SplittingPolicy:
    """Return the policy with a reduction that is trained on plain runs."""
    runs = max(10, min(_REPLICATIONS, _TRAINING_ROWS // len(policy.ends)))
    seeds, random = seeds_for(Purpose.SETUP, seed, runs), generator_for(Purpose.SETUP, seed)
    stages = stages_of(stepper, replace(policy, selection="all"), seeds, random)
    samples = np.vstack([stage.features for stage in stages])
    return replace(policy, reduce=features.trained(name, samples, dimensions, seed % 2**32))


def _repeat(
    stepper: Stepper,
    policy: SplittingPolicy,
    sizes: Iterable[tuple[int, float]],
    seed: int,
    found: list[Repeat],
    report: Progress,
) -> tuple[int, list[Stage], bool]:
    """Run the repeats, and add them to `found`.

    Return the number and the stages of the one that saw most outcomes, and whether Ctrl-C came.
    """
    best: tuple[int, int, list[Stage]] = (-1, 0, [])
    done = 0
    try:
        for size, share in sizes:
            seeds = seeds_for(Purpose.RUN, seed, size, done)
            random = generator_for(Purpose.RUN, seed, len(found))
            stages = []
            for stage in stages_of(stepper, policy, seeds, random):
                stages.append(stage)
                report("Exploring", (done / size + len(stages) / len(policy.ends)) * share)
            found.append(Repeat.of(seeds, stages, not policy.outcomes))
            if (seen := int(found[-1].hits.any(axis=1).sum())) > best[0]:
                best = seen, len(found) - 1, stages
            done += size
    except KeyboardInterrupt:
        if not best[2]:
            raise
        return *best[1:], True
    return *best[1:], False


def _too_few(runs: int, enough: float, precision: float) -> str:
    needed = f"{enough:,.0f}" if enough < np.inf else "more"
    return (
        f"A relative error of {precision:.0%} needs {needed} runs, and these are {runs:,}. "
        'Set replications, or use the method "spsc".'
    )


def _diagnostics(outcomes: Mapping[str, Outcome], selection: str) -> Iterator[str]:
    if selection == "nearest":
        yield "The selection by nearness to a centre is biased, and the intervals do not show that."
    for name, own in outcomes.items():
        if not own.seen:
            yield f'"{name}" may still be possible. Give a score, or use more replications.'
        elif max(own.estimates) > _MAX_SHARE_OF_ONE_REPEAT * sum(own.estimates):
            yield (
                f'The estimate for "{name}" rests on one repeat, so its interval may be far off. '
                "Give a score, or use more replications or repeats."
            )
