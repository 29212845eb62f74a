"""`simgrad calibrate`."""

import argparse
import contextlib
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simgrad._backends.traced.model import Model, parameters_of
from simgrad._base.errors import InputError
from simgrad._base.files import check_outputs, interrupts_held
from simgrad._cli import console, model_choice
from simgrad._io.data.regions import Regions, read_regions
from simgrad._io.settings import build, defaults_of, values_of
from simgrad._workflows.calibrate.workflow import calibrate
from simgrad.models._catalog import Factory, model_named

if TYPE_CHECKING:
    from simgrad._cli.console import Commands


def add_to(commands: "Commands") -> None:
    parser = console.add_command(
        commands,
        "calibrate",
        _calibrate,
        "Fit a model to a data file, with intervals and a forecast.",
        "simgrad calibrate sir school.csv --match ill=in_bed --set population=763 --out fit",
    )
    add = parser.add_argument

    def many(flag: str, metavar: str, text: str, required: bool = False) -> None:
        add(flag, action="append", default=[], metavar=metavar, help=text, required=required)

    add("model", metavar="MODEL", help="sir, seir, seirm, another in Python, or file.py:Class")
    add("data", type=Path, metavar="DATA", help="CSV, TSV or .xlsx; it may be gzipped")
    many("--match", "OUTPUT=COLUMN", "may be repeated, as may all options with a name", True)
    add("--time", metavar="COLUMN", help="or YEAR,WEEK; by default it is found")
    many("--where", "COLUMN=VALUE", "keep only such rows")
    add("--since", metavar="TIME", help="the first date or time to fit")
    add("--until", metavar="TIME", help="the last one")
    add("--totals", action=argparse.BooleanOptionalAction, help="whether counts are running totals")
    many("--missing", "TEXT", "a further value that means missing, such as 0")
    add("--dates", type=str.lower, choices=("dmy", "mdy"), help="the order in 01/02/2020")
    add("--decimal", choices=(".", ","), metavar="MARK", help="that in 1.234 or 1,234")
    many("--set", "KEY=VALUE", "a setting of the model, or a parameter, which is then fixed")
    add("--settings", type=Path, metavar="FILE", help="YAML or TOML, with what --set takes")
    many("--free", "NAME", "fit a parameter that is fixed by default, or start it at its --set")
    many("--bounds", "NAME=LOW,HIGH", "within the model's own")
    many("--prior", "NAME=MEAN,DEVIATION", "log-normal for a positive parameter, else normal")
    add("--loss", default="auto", metavar="NAME", help="squared, poisson or negative_binomial")
    add("--by", metavar="COLUMN", help="fit each region that this column names")
    add("--regions", type=Path, metavar="FILE", help="a table of each region's settings")
    many("--shared", "NAME", "a parameter that all regions share")
    many("--predicted", "NAME", "a parameter that a network gives, from each region's features")
    many("--feature", "COLUMN", "of the --regions table, for --predicted")
    add("--holdout", type=int, default=0, metavar="N", help="score a forecast of the last N times")
    add("--forecast", type=int, metavar="N", help="times after the data")
    add("--level", type=float, default=0.9, metavar="P", help="of intervals; default: 0.9")
    add("--runs", type=int, metavar="N", help="search with Adam, for this many runs")
    add("--out", type=Path, metavar="DIR", help="default: results/MODEL-fit")
    console.add_seed(parser)
    console.add_threads(parser)
    console.add_scheduler(parser)


def _calibrate(options: argparse.Namespace) -> int:
    with contextlib.redirect_stdout(sys.stderr):  # A model's own prints must not spoil the JSON.
        name, factory = model_named(options.model)
        folder = options.out or Path("results", f"{name}-fit")
        given = model_choice.settings_from(options, factory)
        if (options.predicted or options.feature) and not (
            options.predicted and options.feature and options.regions
        ):
            raise InputError("--predicted, --feature and --regions go together.\nGive all three.")
        regions = _region_settings(options, factory, _pairs("--where", options.where))
        built = {key: _built(name, factory, given | own) for key, own in regions.settings.items()}
        model, settings, values = next(iter(built.values()))
        names = ("result.json", "fit.csv", "report.html")
        check_outputs(folder, names, kind="fit", inputs=[options.data, *options.files_read])
        fit = calibrate(
            {region: one[0] for region, one in built.items()} if options.regions else model,
            options.data,
            _pairs("--match", options.match),
            where=_pairs("--where", options.where),
            fixed={key: value for key, value in values.items() if key not in options.free},
            start={key: value for key, value in values.items() if key in options.free},
            bounds=_two_numbers("--bounds", options.bounds),
            priors=_two_numbers("--prior", options.prior),
            features=regions.features,
            **{key: getattr(options, key) for key in _PASSED_ON},
        )
    fit = replace(fit, model={"name": name, "settings": model_choice.for_json(settings)})
    with interrupts_held():
        fit.save(folder)
    text = f"{fit}\nWrote result.json, fit.csv and report.html in {folder}."
    console.show(options, fit.to_dict(), text)
    return console.INTERRUPTED if fit.interrupted else 0


_PASSED_ON = (
    "time", "by", "since", "until", "totals", "missing", "dates", "decimal", "free", "shared",
    "predicted", "loss", "holdout", "forecast", "level", "runs", "seed", "threads",
)  # fmt: skip


def _built(
    name: str, factory: Factory, given: dict[str, Any]
) -> tuple[Model, dict[str, Any], dict[str, Any]]:
    model, settings, rest = build(factory, given, {})
    if not isinstance(model, Model):
        raise InputError(f"{name} has no outputs over time to match.\nUse a class of sg.Model.")
    return model, settings, values_of(parameters_of(model), rest, settings)


def _region_settings(
    options: argparse.Namespace, factory: Factory, where: Mapping[str, str] | None = None
) -> Regions:
    if not options.regions:
        return Regions({"": {}}, {})
    if not options.by:
        raise InputError("--regions needs --by, to name the column of regions.")
    return read_regions(
        options.regions,
        options.by,
        list(defaults_of(factory)),
        options.feature,
        where or {},
        options.decimal,
    )


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    for key, equals, _ in pairs:
        if not equals or [pair[0] for pair in pairs].count(key) > 1:
            raise InputError(f'{flag} takes NAME=VALUE, with each name once, not "{key}".')
    return {key.strip(): value.strip() for key, _, value in pairs}


def _two_numbers(flag: str, texts: list[str]) -> dict[str, tuple[float, float]]:
    found = {}
    for key, text in _pairs(flag, texts).items():
        try:
            first, second = map(float, text.split(","))
        except ValueError:
            raise InputError(
                f'{flag} takes two numbers, as in {key}=0.1,0.5, not "{text}".'
            ) from None
        found[key] = (first, second)
    return found
