"""What a demand fit found, as runs on fresh seeds measured it."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self

from simgrad._base.errors import InputError
from simgrad._base.files import json_text
from simgrad._io.stored import NOT_STORED, Stored
from simgrad._report.plotted import Plotted
from simgrad.traffic._fit.outcome import FitOutcome
from simgrad.traffic._fit_report.charts import draw_sites
from simgrad.traffic._fit_report.findings import ContradictingCounts, DemandScore, Findings
from simgrad.traffic._fit_report.folder import KIND, write_folder
from simgrad.traffic._fit_report.sites import SiteFit, SiteToCount
from simgrad.traffic._fit_report.summary import next_step, summary_of
from simgrad.traffic._fit_report.trips import TripCount
from simgrad.traffic._report.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class DemandFit(Stored, Plotted):
    """What `fit_demand` found. Its chart shows the simulated flows against the counted ones.

    Figures are those of the best demand, as means of runs on seeds that the fit did not see. One
    that was not measured is NaN. Flows are vehicles an hour. A loaded result has all the figures,
    but not the network or the vehicles, and so it cannot be saved again.

    Attributes:
        geh_share: The share of all counted sites whose flow has a GEH under 5.
        rmsn: The root-mean-square error of the counts, over their mean.
        speed_rmsn: The same for the speeds, where a vehicle drove.
        held_out_geh_share: `geh_share` at the sites that a trial fit did not see.
        held_out_rmsn: `rmsn` at those sites. Expect it beside the counted roads.
        mean_delay_s: The mean delay of a vehicle.
        vehicles: How many vehicles are due to depart in a run.
        verified: Whether SUMO measured the figures. If not, the exact engine did.
        interrupted: Whether Ctrl-C ended the fit.
        summary: The result in a few sentences.
        warnings: Diagnostics of the scenario, the data and the fit.
        demands: For each demand, the best first, its `geh_share`, `rmsn`, `speed_rmsn`,
            `mean_delay_s`, `vehicles`, `never_inserted`, `teleports` and `driving`, which holds
            the factors on the vehicle types.
        before: The same for the scenario's own demand on the engine, if it has one.
        sites: The counted sites, the worst first. Each has its `name`, `place`, `paths` of edge
            ids, counted `hours`, `geh`, and flows: `counted`, `simulated`, `low` and `high` over
            the demands, `before` the fit, and `held_out`. `left_out` is how many of its counts
            the fit left out as probably wrong.
        suggestions: The sites at which one more count would help most. Each has its `name`,
            `place`, `paths`, `flow`, the standard `deviation` of that flow, and the `share` of
            the variance in all flows that a count removes, after those listed before it.
        contradictions: Counts that cannot all be right, each with a `text`, their `lines`, and
            those of the lines that were `left_out`.
        zone_pairs: The fitted matrix, if there are zones. Each cell has its `origin`,
            `destination`, `vehicles`, `low` and `high` over the demands, and those `before`.
        scenario: The scenario's name.
        signals: How many signals it has.
        begin: When the first count or speed begins, in seconds on the scenario's clock.
        end: When the last one ends.
        seed: The seed of the fit.
        seconds: How long the fit took.
        engine_runs: How often it ran the engine.
        sumo_runs: How often it ran SUMO.
        provenance: The `date`, the `versions`, and the `inputs` with their hashes.
    """

    _kind = KIND

    geh_share: float
    rmsn: float
    speed_rmsn: float
    held_out_geh_share: float
    held_out_rmsn: float
    mean_delay_s: float
    vehicles: float
    verified: bool
    interrupted: bool
    summary: str
    warnings: tuple[str, ...]
    demands: tuple[DemandScore, ...]
    before: DemandScore | None
    sites: tuple[SiteFit, ...]
    suggestions: tuple[SiteToCount, ...]
    contradictions: tuple[ContradictingCounts, ...]
    zone_pairs: tuple[TripCount, ...]
    scenario: str
    signals: int
    begin: float
    end: float
    seed: int
    seconds: float
    engine_runs: int
    sumo_runs: int
    provenance: Provenance
    _findings: Findings | None = field(default=None, metadata=NOT_STORED)

    @classmethod
    def of(cls, outcome: FitOutcome) -> Self:
        """Return the result of a fit. `fit_demand` calls this.

        Args:
            outcome: All that the fit measured, with its scenario.
        """
        found = Findings(outcome)
        best = found.scores[0]
        return cls(
            geh_share=best.geh_share,
            rmsn=best.rmsn,
            speed_rmsn=best.speed_rmsn,
            held_out_geh_share=found.held_out_geh_share,
            held_out_rmsn=found.held_out_rmsn,
            mean_delay_s=best.mean_delay_s,
            vehicles=best.vehicles,
            verified=outcome.by_sumo,
            interrupted=outcome.interrupted,
            summary="\n".join(summary_of(found)),
            warnings=found.warnings,
            demands=tuple(found.scores),
            before=found.before,
            sites=tuple(found.sites),
            suggestions=tuple(found.suggestions),
            contradictions=tuple(found.contradictions),
            zone_pairs=tuple(found.zone_pairs),
            scenario=found.city.name,
            signals=len(found.city.running),
            begin=found.period[0],
            end=found.period[1],
            seed=outcome.seed,
            seconds=outcome.seconds,
            engine_runs=outcome.engine_runs,
            sumo_runs=outcome.sumo_runs,
            provenance=found.provenance,
            inputs=found.inputs,
            _findings=found,
        )

    @property
    def outcome(self) -> FitOutcome:
        """All that the fit measured, with its scenario and its vehicles."""
        return self._found.outcome

    @property
    def _found(self) -> Findings:
        if self._findings is None:
            raise InputError(
                "a loaded result does not hold its network or its vehicles.\n"
                'For those, call traffic.load("FOLDER/fitted.sumocfg").'
            )
        return self._findings

    def __repr__(self) -> str:
        return self.summary + f"\n{next_step(len(self.demands))}" * bool(self.signals)

    def _draw(self, figure: "Figure") -> None:
        draw_sites(self.sites, figure.subplots())

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write fitted.sumocfg, the other demands, result.json and report.html.

        They replace an earlier fit's files, but never an input. A fit that was interrupted while
        it was still poor leaves an earlier one in place.

        Args:
            folder: Where the files go.
        """
        write_folder(self._found, json_text(self.to_dict()), Path(folder))
