"""`calibrate`: reads the data, fits the model, and says how sure the fit is."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._backends.traced.model import Model
from simgrad._base.errors import InputError, check_whole
from simgrad._base.files import recording_reads
from simgrad._base.progress import Progress, part_of, reporting
from simgrad._base.seeds import Purpose
from simgrad._io.data.series import Reading, read_series
from simgrad._io.data.table import plain
from simgrad._optim.cluster import distribute
from simgrad._protocol.parameters import by_name
from simgrad._protocol.simulation import Outputs
from simgrad._workflows.calibrate import findings, scores
from simgrad._workflows.calibrate.doubts import doubts
from simgrad._workflows.calibrate.ensemble import Ensemble, ensemble_of
from simgrad._workflows.calibrate.fit import Fit
from simgrad._workflows.calibrate.losses import LossName
from simgrad._workflows.calibrate.region import Region, output_of
from simgrad._workflows.calibrate.search import search
from simgrad._workflows.calibrate.study import Study
from simgrad._workflows.calibrate.unknowns import Choices

_SCORE_REPLICATIONS = 200
_MIN_SCORE_REPLICATIONS = 10


def calibrate(
    model: Model | Mapping[str, Model],
    data: Any,
    match: Mapping[str, str | Sequence[str]],
    *,
    time: str | None = None,
    where: Mapping[str, object] | None = None,
    by: str | None = None,
    since: object = None,
    until: object = None,
    totals: bool | None = None,
    missing: Sequence[object] = (),
    dates: str | None = None,
    decimal: str | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    free: Collection[str] = (),
    start: Mapping[str, ArrayLike] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    shared: Collection[str] = (),
    predicted: Collection[str] = (),
    features: Mapping[str, ArrayLike] | None = None,
    loss: LossName = "auto",
    holdout: int = 0,
    forecast: int | None = None,
    level: float = 0.9,
    starts: int = 3,
    runs: int | None = None,
    members: int = 200,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | bool = True,
    executor: Any = None,
) -> Fit:
    """Fit a model's parameters to `data`: a file's path, a frame, or columns by name.

    `match` gives the column for each output, or a list of them for an output with several values.
    With `by`, `model` may be one for each region. docs/calibrate.md describes the other arguments.
    """
    started = perf_counter()
    check_whole("holdout", holdout, 0)
    check_whole("forecast", forecast or 0, 0, 10_000)
    check_whole("starts", starts, 1, 96)
    check_whole("runs", 200 if runs is None else runs, 200)
    check_whole("members", members, 0, 100_000)
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, not {level}.")
    pairs = _pairs(match)
    models = list(model.values()) if isinstance(model, Mapping) else [model]
    if not models or not all(isinstance(one, Model) for one in models):
        raise InputError("calibrate takes an instance of sg.Model, such as sg.models.Sir(763).")
    counts = {column for target, column in pairs.items() if output_of(target) in models[0].flows}
    how = Reading(
        time, where or {}, by, since, until, totals, missing, dates=dates, decimal=decimal
    )
    with recording_reads() as inputs:
        tables = read_series(data, list(pairs.values()), counts, how)
    regions = [
        Region(name, _model_for(model, name), series, list(pairs), holdout, forecast, threads)
        for name, series in tables.items()
    ]
    names = [[given] if isinstance(given, str) else given for given in (free, shared, predicted)]
    choices = Choices(
        fixed or {},
        names[0],
        start or {},
        bounds or {},
        priors or {},
        names[1],
        names[2],
        features or {},
    )
    with distribute.using(executor), reporting(progress) as tell:
        study = Study(regions, choices, loss, seed, _stage(tell, "Fitting", 0))
        outputs, ensemble, interrupted = _work(
            study, starts, runs, members, _stage(tell, "Intervals", 1)
        )
    fit = _fit(
        study, list(pairs.values()), outputs, ensemble, level, interrupted, perf_counter() - started
    )
    return replace(fit, inputs=tuple(inputs))


def _stage(tell: Progress, name: str, number: int) -> Callable[[float], None]:
    return lambda share: part_of(tell, name, number, 2)("", share)


def _pairs(match: Mapping[str, str | Sequence[str]]) -> dict[str, str]:
    if not isinstance(match, Mapping) or not match:
        raise InputError('match outputs to columns, as in match={"ill": "in_bed"}.')
    pairs: dict[str, str] = {}
    for output, columns in match.items():
        several = (
            {} if isinstance(columns, str) else {f"{output}[{i}]": c for i, c in enumerate(columns)}
        )
        pairs |= several or {output: str(columns)}
    return pairs


def _model_for(model: Model | Mapping[str, Model], region: str) -> Model:
    if not isinstance(model, Mapping):
        return model
    found = {plain(name): one for name, one in model.items()}.get(plain(region))
    if found is None:
        raise InputError(f'there is no model for the region "{region}", only {", ".join(model)}.')
    return found


def _work(
    study: Study, starts: int, runs: int | None, members: int, tell: Callable[[float], None]
) -> tuple[list[Outputs], Ensemble | None, bool]:
    def at_best(count: int) -> list[Outputs]:
        seeds, found = study.seeds(count, 0, Purpose.SCORE), []
        for number, region in enumerate(study.regions):
            region.runs += count
            runs = region.simulation._sound_run(study.unknowns.x(study.best, number), seeds)
            alive = region.counted(region.curves_of(runs))
            found.append({name: rows[alive] for name, rows in runs.items()})
        return found

    at_best(1)  # A NaN at the start is told now.
    try:
        search(study, starts, runs)
        outputs = at_best(_SCORE_REPLICATIONS if members else _MIN_SCORE_REPLICATIONS)
        study.tell = tell
        curves = [r.curves_of(own) for r, own in zip(study.regions, outputs, strict=True)]
        return outputs, ensemble_of(study, curves, members) if members else None, False
    except KeyboardInterrupt:
        return at_best(_MIN_SCORE_REPLICATIONS), None, True


def _fit(
    study: Study,
    columns: list[str],
    outputs: list[Outputs],
    ensemble: Ensemble | None,
    level: float,
    interrupted: bool,
    seconds: float,
) -> Fit:
    regions, unknowns = study.regions, study.unknowns
    curves = [region.curves_of(own) for region, own in zip(regions, outputs, strict=True)]
    others = [region.others(own) for region, own in zip(regions, outputs, strict=True)]
    means = [own.mean(axis=0) for own in curves]
    y = np.concatenate([region.y[region.known] for region in regions])
    fitted = np.concatenate(
        [mean[region.known] for region, mean in zip(regions, means, strict=True)]
    )
    members = ensemble.members if ensemble else study.best[None]
    stopped = ["The fit was interrupted. This is the best so far, with no intervals."] * interrupted
    errors = scores.errors(y, fitted)
    return Fit(
        parameters=findings.parameters_of(study, ensemble, level),
        derived=findings.derived_of(study, others, ensemble, level),
        level=level,
        rmse=errors["rmse"],
        mae=errors["mae"],
        nd=errors["nd"],
        points=len(y),
        holdout=scores.held_out(regions, ensemble.bands if ensemble else curves, level),
        loss=study.losses[0].name,
        method=study.method,
        seed=int(study.seed),
        runs=sum(region.runs for region in regions),
        seconds=seconds,
        interrupted=interrupted,
        notes=tuple(
            f"{r.name}: {note}".removeprefix(": ") for r in regions for note in r.series.notes
        ),
        warnings=(*stopped, *doubts(study, means, ensemble)),
        curves=tuple(findings.curves_of(study, columns, means, others, ensemble, level)),
        values={
            r.name: by_name(r.parameters, unknowns.x(study.best, n)) for n, r in enumerate(regions)
        },
        draws={
            r.name: by_name(r.parameters, unknowns.x(members, n)) for n, r in enumerate(regions)
        },
        simulations={region.name: region.simulation for region in regions},
    )
