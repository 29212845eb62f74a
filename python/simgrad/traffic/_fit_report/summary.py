"""Says in a few sentences how good a fit is, and how well its demand is known."""

import math
import shlex
from collections.abc import Iterator, Sequence

import numpy as np

from simgrad.traffic._counts.observations import GOOD_GEH
from simgrad.traffic._fit_report.findings import GOOD_SHARE, Findings
from simgrad.traffic._fit_report.sites import rmsn

FACTORS = {
    "tau": "headway (tau)",
    "min_gap": "standing gap (minGap)",
    "sigma": "dawdling (sigma)",
    "speed": "desired speed (speedFactor)",
}
_MAX_SUGGESTED, _MAX_LINES = 3, 12


def summary_of(found: Findings) -> list[str]:
    """The first sentence is the verdict."""
    parts = (_verdict, _errors, _traffic, _contradictions, _suggestions)
    return [sentence for part in parts for sentence in part(found)]


def next_step(demands: int, folder: str = "FOLDER") -> str:
    # A name that starts with a dash would be taken for an option.
    name = shlex.quote(f"./{folder}" if folder.startswith("-") else folder)
    on = "this demand" if demands == 1 else f"the {demands} demands"
    return f"To retime the signals on {on}: simgrad signals optimize {name}"


def share_text(share: float) -> str:
    """Round down, so that no share looks as if it met a standard that it misses."""
    return f"{math.floor(100 * share + 1e-9)}%"


def lines_text(lines: Sequence[str]) -> str:
    """Name each file once, as in "turns.csv, lines 4, 9"."""
    files: dict[str, list[str]] = {}
    for where in lines[:_MAX_LINES]:
        file, _, line = where.rpartition(", line ")
        files.setdefault(file or line, []).extend([line] * bool(file))
    named = (
        file + f", line{'s' * (len(own) > 1)} {', '.join(own)}" * bool(own)
        for file, own in files.items()
    )
    return "; ".join(named) + f" and {len(lines) - _MAX_LINES:,} more" * (len(lines) > _MAX_LINES)


def _some(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}" + "s" * (round(count) != 1)


def _verdict(found: Findings) -> Iterator[str]:
    outcome, share = found.outcome, share_text(found.scores[0].geh_share)
    sites = f"{found.good_sites:,} of {_some(len(found.sites), 'counted site')}"
    good = f"GEH is under {GOOD_GEH:g} at {sites} ({share})"
    judge = "in SUMO" if outcome.by_sumo else "on the engine"
    if found.is_poor:
        yield f"The fit is poor: {judge}, {good}, and the usual standard is {GOOD_SHARE:.0%}."
    else:
        missed = sum(site.geh >= GOOD_GEH and site.left_out > 0 for site in found.sites)
        left_out = f", and {missed:,} more had counts that were left out as wrong" * (missed > 0)
        yield f"The demand fits the counts: {judge}, {good}{left_out}."
    if outcome.interrupted:
        yield "The fit was interrupted, and this is the best that it had found."
    if not outcome.by_sumo:
        yield "SUMO has not checked it, and may give other figures."


def _errors(found: Findings) -> Iterator[str]:
    best = found.scores[0]
    errors = {"counts": best.rmsn, "speeds": best.speed_rmsn}
    if known := [f"{e:.2f} in the {what}" for what, e in errors.items() if not math.isnan(e)]:
        yield f"The relative error (rmsn) is {' and '.join(known)}."
    if unmet := int(np.isnan(found.outcome.measured[0].speeds).sum()):
        yield f"No vehicle drove where {unmet:,} of the {len(found.speeds):,} speeds were measured."
    if math.isnan(found.held_out_rmsn):
        yield "No trial fit tested it, so the error where nobody counted is unknown."
    else:
        yield (
            f"At sites held out of a trial fit, rmsn is {found.held_out_rmsn:.2f} and GEH is under "
            f"{GOOD_GEH:g} at {share_text(found.held_out_geh_share)}: "
            "expect that beside the counted roads, and more further off."
        )


def _traffic(found: Findings) -> Iterator[str]:
    best, delays = found.scores[0], [score.mean_delay_s for score in found.scores]
    spread = f" ({min(delays):.1f} to {max(delays):.1f} s over {len(delays)} demands)"
    yield (
        f"The mean delay of {_some(best.vehicles, 'vehicle')} is {best.mean_delay_s:.1f} s"
        f"{spread * (len(delays) > 1)}."
    )
    if not found.speeds.size:
        yield (
            "Without speeds or travel times, congestion is poorly known: "
            "the true delay may be far from that."
        )
    changes = {name: f"{factor - 1:+.0%}" for name, factor in best.driving.items()}
    if changed := [f"{FACTORS[name]} {own}" for name, own in changes.items() if own[1:] != "0%"]:
        yield f"The fit changed how people drive: {', '.join(changed)}."
    jams = [f"{_some(best.never_inserted, 'vehicle')} never entered"] * (best.never_inserted > 0.5)
    jams += [f"jams caused {_some(best.teleports, 'teleport')}"] * (best.teleports > 0.5)
    if jams:
        yield f"In a run, {' and '.join(jams)}."


def _contradictions(found: Findings) -> Iterator[str]:
    if not found.contradictions:
        return
    left_out = int(found.is_suspect.sum())
    what = f"left out {_some(left_out, 'count')}" if left_out else "kept them all"
    faults = _some(len(found.contradictions), "contradiction")
    kept = ~found.is_suspect
    error = rmsn(found.outcome.measured[0].counts[kept], found.counts.counted[kept])
    rest = f" In the rest, rmsn is {error:.2f}." * (left_out > 0 and not math.isnan(error))
    yield f"The counts hold {faults}, and the fit {what}.{rest}"
    first, *others = found.contradictions
    yield first.text + " The report has the others." * bool(others)


def _suggestions(found: Findings) -> Iterator[str]:
    if best := found.suggestions[:_MAX_SUGGESTED]:
        names = (own.name + f" ({own.place})" * bool(own.place) for own in best)
        yield f"One more count would help most at: {'; '.join(names)}."
