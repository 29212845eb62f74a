"""Makes the contents of result.json."""

from dataclasses import asdict

from simgrad._base.files import as_json
from simgrad._version import __version__
from simgrad.traffic._controllers.program import Plan
from simgrad.traffic._report.outcome import SearchOutcome
from simgrad.traffic._validate.comparison import PlanVerdict

RESULT_FORMAT = 1


def result_of(outcome: SearchOutcome) -> dict[str, object]:
    verdict, limits = outcome.verdict, outcome.rules.limits
    claim = {
        "delay_before_s": verdict.before.delay.mean,
        "delay_after_s": verdict.after.delay.mean,
        "gain_percent": outcome.gain_percent,
        "gain_s": asdict(outcome.gain),
    }
    plans = outcome.plans_by_period().values()
    return {
        "format_version": RESULT_FORMAT,
        "simgrad_version": __version__,
        "scenario": outcome.city.name,
        "improved": outcome.improved,
        "verified": outcome.by_sumo is not None,
        "interrupted": outcome.interrupted,
        **(claim if outcome.has_all_traffic else dict.fromkeys(claim)),
        **({"demands": list(map(asdict, outcome.demands))} if outcome.city.parts else {}),
        "summary": " ".join(outcome.summary()),
        "warnings": list(outcome.warnings),
        "engine": _measurements(outcome.by_engine),
        "sumo": _measurements(outcome.by_sumo) if outcome.by_sumo else None,
        "signals": _signals(outcome, verdict.plan),
        "control": outcome.rules.control,
        "new_detectors": outcome.new_detectors,
        "weights": dict(outcome.city.contents.weights),
        "approaches": [asdict(row) | {"name": outcome.name_of(row)} for row in outcome.approaches],
        "movements": [asdict(row) | {"name": outcome.name_of(row)} for row in outcome.movements],
        "robustness": list(map(asdict, outcome.stresses)),
        "periods": [
            period.to_dict(outcome.has_all_traffic) | {"signals": _signals(outcome, plan)}
            for period, plan in zip(outcome.periods, plans, strict=False)
        ],
        "limits": asdict(limits) | {"frozen": sorted(limits.frozen)},
        "seed": outcome.seed,
        "seconds": outcome.seconds,
        "iterations": outcome.iterations,
        "history": list(map(asdict, outcome.history)),
        "validation_seconds": outcome.validation_seconds,
        "junctions": list(map(asdict, outcome.junctions)),
        "crossings": [asdict(row) | {"name": outcome.name_of(row)} for row in outcome.crossings],
        "classes": {name: asdict(own) for name, own in outcome.classes.items()},
        "shortfalls": [asdict(row) for row in outcome.clearances if row.is_short],
        "corridor": [direction.to_dict() for direction in outcome.directions],
        "provenance": as_json(outcome.provenance) | {"plans": as_json(outcome.plan_records)},
    }


def _measurements(verdict: PlanVerdict) -> dict[str, object]:
    return {"before": verdict.before.to_dict(), "after": verdict.after.to_dict()}


def _signals(outcome: SearchOutcome, plan: Plan) -> dict[str, object]:
    return {change.signal: change.to_dict() for change in outcome.changes(plan)}
