"""The figures of a fit, which its summary, its report and result.json share."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from simgrad._base.files import is_file
from simgrad.traffic._counts.observations import (
    GOOD_GEH,
    Contradiction,
    Count,
    Observations,
    Speed,
    geh,
)
from simgrad.traffic._demand.demand import Demand, Measured
from simgrad.traffic._demand.setting import Setting
from simgrad.traffic._fit.outcome import FitOutcome
from simgrad.traffic._fit_report.sites import CountedSites, Places, SiteFit, SiteToCount, rmsn
from simgrad.traffic._fit_report.trips import TripTable
from simgrad.traffic._report.provenance import Provenance, provenance_of, record_of

GOOD_SHARE = 0.85
"""The share of sites with a good GEH that agencies ask of a model."""


@dataclass(frozen=True)
class DemandScore:
    """How one demand meets the observations."""

    geh_share: float
    rmsn: float
    speed_rmsn: float
    mean_delay_s: float
    vehicles: float
    never_inserted: float
    teleports: float
    driving: dict[str, float]


@dataclass(frozen=True)
class ContradictingCounts:
    """A `Contradiction`, with the files and lines of its counts."""

    text: str
    lines: tuple[str, ...]
    left_out: tuple[str, ...]


def input_files(setting: Setting, observations: Observations) -> tuple[Path, ...]:
    return tuple(sorted(setting.city.input_files() | set(map(Path.absolute, observations.files))))


class Findings:
    def __init__(self, outcome: FitOutcome) -> None:
        self.outcome, self.city = outcome, outcome.setting.city
        seen = outcome.observations
        rows: list[Count | Speed] = [*seen.counts, *seen.speeds]
        self.period = float(min(row.begin for row in rows)), float(max(row.end for row in rows))
        self.counts = CountedSites(seen.counts)
        self.speeds = np.array([row.speed for row in seen.speeds], float)
        self.is_suspect = np.zeros(len(seen.counts), bool)
        self.is_suspect[[row for own in seen.contradictions for row in own.suspects]] = True
        # A count that is probably wrong says nothing of how well a trial fit predicts.
        self.held_out = np.where(self.is_suspect, math.nan, outcome.held_out)
        self.held_out_rmsn = rmsn(self.held_out, self.counts.counted)
        self.held_out_geh_share = self.counts.geh_share(self.held_out)
        self.scores = list(map(self._score, outcome.measured, outcome.demands))
        self.before = outcome.before and self._score(outcome.before, outcome.setting.prior)
        places = Places(self.city)
        self.sites = sorted(self._sites(places), key=lambda site: -site.geh)
        self.suggestions = [
            SiteToCount(*places.describe(site), *map(float, figures))
            for site, *figures in outcome.suggestions
        ]
        self.contradictions = list(map(self._with_lines, seen.contradictions))
        self.trips = TripTable(outcome.demands, outcome.setting.prior, self.period)
        self.zone_pairs = self.trips.zone_pairs(seen)
        self.warnings = tuple(dict.fromkeys((*outcome.warnings, *seen.notes)))
        self.inputs = input_files(outcome.setting, seen)
        self.provenance = self._provenance()

    @property
    def good_sites(self) -> int:
        return sum(site.geh < GOOD_GEH for site in self.sites)

    @property
    def is_poor(self) -> bool:
        """A site that is missed because its counts were left out is not held against the fit."""
        judged = sum(site.geh < GOOD_GEH or not site.left_out for site in self.sites)
        return self.good_sites < GOOD_SHARE * max(judged, 1)

    def _score(self, run: Measured, demand: Demand) -> DemandScore:
        return DemandScore(
            geh_share=self.counts.geh_share(run.counts),
            rmsn=rmsn(run.counts, self.counts.counted),
            speed_rmsn=rmsn(run.speeds, self.speeds),
            mean_delay_s=float(run.mean_delay_s),
            vehicles=float(run.vehicles),
            never_inserted=float(run.never_inserted),
            teleports=float(run.teleports),
            driving={name: float(factor) for name, factor in demand.driving._asdict().items()},
        )

    def _sites(self, places: Places) -> list[SiteFit]:
        counts, before = self.counts, self.outcome.before
        counted, held_out = counts.flows(counts.counted), counts.flows(self.held_out)
        flows = np.array([counts.flows(run.counts) for run in self.outcome.measured])
        earlier = counts.flows(before.counts) if before else np.full(len(counted), math.nan)
        errors, left_out = geh(flows[0], counted), counts.totals(self.is_suspect.astype(float))
        return [
            SiteFit(
                *places.describe(site),
                hours=float(counts.hours[i]),
                counted=float(counted[i]),
                simulated=float(flows[0, i]),
                geh=float(errors[i]),
                low=float(flows[:, i].min()),
                high=float(flows[:, i].max()),
                before=None if np.isnan(earlier[i]) else float(earlier[i]),
                held_out=None if np.isnan(held_out[i]) else float(held_out[i]),
                left_out=int(left_out[i]),
            )
            for i, site in enumerate(counts.sites)
        ]

    def _with_lines(self, contradiction: Contradiction) -> ContradictingCounts:
        counts = self.outcome.observations.counts
        lines, left_out = (
            tuple(dict.fromkeys(counts[row].where for row in rows))
            for rows in (contradiction.rows, contradiction.suspects)
        )
        return ContradictingCounts(contradiction.text, lines, left_out)

    def _provenance(self) -> Provenance:
        made = provenance_of(self.city, self.outcome.by_sumo)
        folder = (self.city.source or self.city.contents.config).path.absolute().parent
        files = filter(is_file, self.outcome.observations.files)
        data = (record_of(os.path.relpath(path, folder), path.read_bytes()) for path in files)
        return replace(made, inputs=tuple(dict.fromkeys((*made.inputs, *data))))
