"""Turns a study's best point and its ensemble into estimates and curves."""

from collections.abc import Iterator, Sequence

import numpy as np

from simgrad._base.arrays import Floats
from simgrad._io.data.times import label_of
from simgrad._protocol.simulation import Outputs
from simgrad._workflows.calibrate.chart import Curve
from simgrad._workflows.calibrate.ensemble import Ensemble
from simgrad._workflows.calibrate.fit import Fitted
from simgrad._workflows.calibrate.study import Study


def _ends(samples: Floats | None, level: float, shape: tuple[int, ...] = ()) -> Floats:
    """Return the low end, the median and the high end."""
    if samples is None:
        return np.full((3, *shape), np.nan)
    return np.asarray(np.quantile(samples, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0))


def _fitted(estimate: float, samples: Floats | None, level: float) -> Fitted:
    """The estimate fits the mean of many runs, and a member one run, so it may lie just outside."""
    low, _, high = _ends(samples, level)
    return Fitted(
        float(estimate), float(np.minimum(low, estimate)), float(np.maximum(high, estimate))
    )


def parameters_of(study: Study, ensemble: Ensemble | None, level: float) -> dict[str, Fitted]:
    found, unknowns = {}, study.unknowns
    for number, (region, scale) in enumerate(zip(study.regions, unknowns.scales, strict=True)):
        best = unknowns.x(study.best, number)
        draws = unknowns.x(ensemble.members, number) if ensemble else None
        entries = zip(scale.free, scale.labels, scale.owners, scale.is_whole, strict=True)
        for place, label, owner, is_whole in entries:
            name = (
                f"{region.name}/{label}"
                if region.name and owner not in study.choices.shared
                else label
            )
            own = _fitted(best[place], None if draws is None else draws[:, place], level)
            ends = float(np.floor(own.low)), float(np.ceil(own.high))
            found[name] = Fitted(own.estimate, *ends) if is_whole else own
    return found


def derived_of(
    study: Study, others: Sequence[Outputs], ensemble: Ensemble | None, level: float
) -> dict[str, Fitted]:
    return {
        f"{region.name}/{name}".removeprefix("/"): _fitted(
            rows.mean(), ensemble.others[number][name] if ensemble else None, level
        )
        for number, region in enumerate(study.regions)
        for name, rows in others[number].items()
        if rows.ndim == 1
    }


def curves_of(
    study: Study,
    columns: Sequence[str],
    means: Sequence[Floats],
    others: Sequence[Outputs],
    ensemble: Ensemble | None,
    level: float,
) -> Iterator[Curve]:
    for number, region in enumerate(study.regions):
        times = tuple(label_of(time, region.series.is_dated) for time in region.times)
        series = [
            (
                target,
                column,
                region.data[k],
                means[number][k],
                ensemble.bands[number][:, k] if ensemble else None,
            )
            for k, (target, column) in enumerate(zip(region.targets, columns, strict=True))
        ] + [
            (
                name,
                "",
                np.full(len(times), np.nan),
                rows.mean(axis=0),
                ensemble.others[number][name] if ensemble else None,
            )
            for name, rows in others[number].items()
            if rows.ndim == 2
        ]
        for output, column, data, mean, samples in series:
            band = _ends(samples, level, mean.shape)
            yield Curve(region.name, output, column, times, region.fitted, data, mean, *band)
