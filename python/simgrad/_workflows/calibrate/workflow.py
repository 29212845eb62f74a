"""`calibrate`: reads the data, fits the model, and says how sure the fit is."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simgrad._base.errors import InputError, check_whole
from simgrad._base.files import recording_reads
from simgrad._base.progress import Progress, part_of, reporting
from simgrad._base.seeds import Purpose
from simgrad._base.statistics import check_level
from simgrad._io.data.series import Reading, read_series
from simgrad._io.data.table import plain
from simgrad._optim.cluster import distribute
from simgrad._protocol.abilities import checked_run
from simgrad._protocol.adapter import AnyModel
from simgrad._protocol.estimator import Gradient
from simgrad._protocol.parameters import by_name
from simgrad._protocol.problem import Problem
from simgrad._protocol.simulation import Outputs
from simgrad._workflows.calibrate import findings, scores
from simgrad._workflows.calibrate.diagnostics import diagnostics
from simgrad._workflows.calibrate.ensemble import Ensemble, ensemble_of
from simgrad._workflows.calibrate.fit import Fit
from simgrad._workflows.calibrate.losses import LossName
from simgrad._workflows.calibrate.region import Region, output_of
from simgrad._workflows.calibrate.search import search
from simgrad._workflows.calibrate.study import Study
from simgrad._workflows.calibrate.timeline import Hints
from simgrad._workflows.calibrate.unknowns import Choices

_SCORE_REPLICATIONS = 200
_MIN_SCORE_REPLICATIONS = 10


def calibrate(
    model: AnyModel | Mapping[str, AnyModel],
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
    start: Mapping[str, ArrayLike] | ArrayLike | None = None,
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
    gradient: Gradient | None = None,
) -> Fit:
    """Fit a model's parameters to time series, with intervals and a forecast.

    Args:
        model: Any model that gives a time series, or runs in steps. With `by`, it may be a
            dictionary with one for each region.
        data: A file's path, a frame, or columns by name.
        match: The column for each output, or a list of them for an output with several values.
        time: The column of times, or several such as "YEAR,WEEK". By default it is found.
        where: Only rows with these values, by column, are read.
        by: The column that names each row's region. All regions are then fitted.
        since: The first time to read.
        until: The last time to read.
        totals: Whether counts of events are running totals. By default a column's name tells.
        missing: Further texts or numbers that stand for no value.
        dates: The order of day, month and year, such as "dmy", where the table leaves a doubt.
        decimal: The decimal mark, "." or ",", where the table leaves a doubt.
        fixed: Values of parameters that are not fitted.
        free: Parameters to fit although the model holds them fixed.
        start: First values of parameters, which are then fitted. A plain function needs them all.
        bounds: Narrower bounds, as the least and the most by parameter.
        priors: A mean and a deviation by parameter. A positive one's prior is log-normal.
        shared: Parameters that all regions have in common.
        predicted: Parameters that a small network gives from each region's `features`.
        features: Numbers that describe each region.
        loss: "squared", "poisson" or "negative_binomial". By default it is Poisson for events.
        holdout: How many of the last times are kept out of the fit, to score its forecast.
        forecast: How many intervals to go on beyond the data. The default is a quarter of them.
        level: The share that the intervals hold.
        starts: From how many of the best random points Gauss-Newton steps begin.
        runs: A budget for each region, which makes the search use Adam on gradients.
        members: The size of the ensemble that gives the intervals. With 0 there are none.
        seed: Calls with one seed give the same fit.
        threads: The most threads to use. The default is all cores.
        progress: Whether to draw a bar, or a function of the stage and the share that is done.
        executor: A `Client` of Dask, whose workers then take the runs.
        gradient: The estimator that Adam follows, or its name. The default is the model's own.
    """
    started = perf_counter()
    check_whole("holdout", holdout, 0)
    check_whole("forecast", forecast or 0, 0, 10_000)
    check_whole("starts", starts, 1, 96)
    check_whole("runs", 200 if runs is None else runs, 200)
    check_whole("members", members, 0, 100_000)
    check_level(level)
    pairs = _pairs(match)
    models = list(model.values()) if isinstance(model, Mapping) else [model]
    if not models:
        raise InputError("give a model, such as sg.models.Sir(763), or one for each region.")
    flows = Hints.of(models[0]).flows
    counts = {column for target, column in pairs.items() if output_of(target) in flows}
    if any(isinstance(one, Problem) and one.constraints for one in models):
        raise InputError("calibrate cannot keep a problem's constraints.\nUse bounds= or priors=.")
    if start is None or isinstance(start, Mapping):
        first: Any = {**(start or {}), **(fixed or {})} or None
    else:
        first, start = start, {"x": start}
    options = {"threads": threads, "gradient": gradient, "start": first}
    how = Reading(
        time, where or {}, by, since, until, totals, missing, dates=dates, decimal=decimal
    )
    with recording_reads() as inputs:
        tables = read_series(data, list(pairs.values()), counts, how)
    regions = [
        Region(name, _model_for(model, name), series, list(pairs), holdout, forecast, options)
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


def _model_for(model: AnyModel | Mapping[str, AnyModel], region: str) -> AnyModel:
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
            x = study.unknowns.x(study.best, number)
            runs = checked_run(distribute.over(region.simulation), x, seeds)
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
        notes=tuple(f"{r.name}: {note}".removeprefix(": ") for r in regions for note in r.notes),
        warnings=(*stopped, *diagnostics(study, means, ensemble)),
        curves=tuple(findings.curves_of(study, columns, means, others, ensemble, level)),
        values={
            r.name: by_name(r.parameters, unknowns.x(study.best, n)) for n, r in enumerate(regions)
        },
        draws={
            r.name: by_name(r.parameters, unknowns.x(members, n)) for n, r in enumerate(regions)
        },
        simulations={region.name: region.model for region in regions},
    )
