"""Forecasts of real epidemics, scored on weeks that the fit did not see.

usage: forecasts.py COUNTIES.csv POPULATIONS.csv ILINET.csv

The counties are in the layout of the New York Times's us-counties.csv. The populations have the
columns county and population_2019.
"""

import csv
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import simgrad as sg
from simgrad._report.text import table

Ways = dict[str, dict[str, Any]]

SEASONS = range(2013, 2018)


def rows_of(
    case: str, ways: Ways, model: Any, data: Any, match: Any, **shared: Any
) -> Iterator[list[object]]:
    """Calibrate in each way, and yield its errors and those of a forecast of no change."""
    keys = ("nd", "rmse", "mae", "wis")
    for way, settings in ways.items():
        fit = sg.calibrate(model, data, match, **shared | settings)
        held = fit.holdout or {}
        yield [f"{case}, {way}", *(held[key] for key in (*keys, "coverage_percent")), fit.seconds]
        yield ["  last value", *(held["last_value"][key] for key in keys), None, None]


def counties(data: str, populations: str) -> Iterator[list[object]]:
    """Fit deaths by day, and hold out the last two weeks."""
    with Path(populations).open(encoding="utf-8") as file:
        models = {
            line["county"]: sg.models.Seirm(int(line["population_2019"]), change_every=14)
            for line in csv.DictReader(file)
        }
    for model in models.values():
        model.dt, model.lead = 0.5, 14.0
    how: dict[str, Any] = {"by": "county", "holdout": 14, "fixed": {"gamma": 0.2, "sigma": 1 / 3}}
    ways: Ways = {
        "separate": {},
        "shared beta": {"shared": ["beta"]},
        "beta from a network": {
            "predicted": ["beta"],
            "features": {name: [model.population**0.25] for name, model in models.items()},
        },
    }
    return rows_of("counties", ways, models, data, {"deaths": "deaths"}, totals=True, **how)


def influenza(path: str) -> Iterator[list[object]]:
    """Fit each season's visits from week 40 to week 8, and hold out four more weeks."""
    with Path(path).open(encoding="utf-8") as file:
        weeks = list(csv.DictReader(list(file)[1:]))
    rows = []
    for line in weeks:
        year, week = int(line["YEAR"]), int(line["WEEK"])
        if (season := year - (week < 40)) in SEASONS and not 12 < week < 40:
            rows.append((season, year, week, line["ILITOTAL"]))
    data = dict(zip(("season", "year", "week", "visits"), zip(*rows, strict=True), strict=True))
    model = sg.models.Sir(320_000_000, change_every=28)
    model.dt = 0.5
    how: dict[str, Any] = {"by": "season", "holdout": 4, "totals": False, "fixed": {"gamma": 1 / 3}}
    how["start"] = {"reporting": 0.005, "initial": 500_000, "beta": 0.36}
    ways: Ways = {"separate": {}, "shared": {"shared": ["beta", "reporting"]}}
    return rows_of("ILINet", ways, model, data, {"new_cases": "visits"}, **how)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    head: list[object] = ["fit", "ND", "RMSE", "MAE", "WIS", "in the 90% band", "seconds"]
    print(table([head, *counties(*sys.argv[1:3]), *influenza(sys.argv[3])]))
