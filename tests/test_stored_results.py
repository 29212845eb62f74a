"""What every stored result shares: its file, its errors, and its migrations."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simgrad as sg
from simgrad import traffic
from simgrad._base.arrays import Floats
from simgrad._io.archive import ArchiveFormat
from simgrad._io.stored import NOT_STORED, Stored
from support.paths import STORED

KINDS = {
    "solution": sg.Solution,
    "fit": sg.Fit,
    "exploration": sg.Exploration,
    "structures": sg.Structures,
    "schedule": sg.Schedule,
    "retiming": traffic.Retiming,
    "demand": traffic.DemandFit,
}


def stored(name):
    return json.loads((STORED / f"{name}-1.json").read_text())


def loaded(kind, contents, folder):
    (folder / "result.json").write_text(json.dumps(contents))
    return kind.load(folder)


@pytest.mark.parametrize("name", KINDS)
def test_a_file_of_format_1_opens_whole_with_what_all_results_have(name):
    result = KINDS[name].load(STORED / f"{name}-1.json")
    fit = {"posterior": None, "noise": {}, "setup": None, "backtest": None}
    new = {"at_least": None, "at_most": None, "method": ""}
    outcomes = {
        key: own | new | {"example": own["example"] | {"tilt": None, "draws": None}}
        for key, own in stored("exploration")["outcomes"].items()
    }
    added = {
        "exploration": {"declared": {}, "outcomes": outcomes},
        "schedule": {"unit": None},
        "fit": fit,
    }.get(name, {})
    assert result.to_dict() == stored(name) | added
    assert all(isinstance(warning, str) for warning in result.warnings)
    assert result.interrupted is False
    assert result.plot().axes


@pytest.mark.parametrize("name", KINDS)
def test_the_result_of_another_command_is_named(name):
    other, command = ("fit", "calibrate") if name == "solution" else ("solution", "optimize")
    with pytest.raises(sg.InputError, match=f"this is a result of `simgrad {command}`"):
        KINDS[name].load(STORED / f"{other}-1.json")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"interrupted": "no"}, "expected bool, at interrupted"),
        ({"value": "1.5"}, "expected float, at value"),
        ({"history": [{"seconds": 1, "runs": 2}]}, r"field missing, at history\[0\].value"),
        ({"parameters": {"x": [[1], [1, 2]]}}, r"at parameters\['x'\]"),
        ({"sense": "up"}, "at sense"),
        ({"format_version": 0}, "damaged"),
        ({"format_version": "1"}, "damaged"),
        ({"format_version": 2}, "Upgrade"),
    ],
)
def test_damage_is_named_with_its_place(changes, message, tmp_path):
    with pytest.raises(sg.InputError, match=message):
        loaded(sg.Solution, stored("solution") | changes, tmp_path)


def test_a_retiming_comes_back_with_its_figures_and_says_where_its_plan_is(tmp_path):
    found = traffic.optimize(traffic.grid(1, 1), iterations=2, verify=False)
    found.save(tmp_path)
    again = traffic.Retiming.load(tmp_path)
    assert again.to_dict() == found.to_dict()
    assert again.to_dict().keys() >= stored("retiming").keys()
    for name in ("improved", "verified", "delay_before_s", "delay_after_s", "warnings", "history"):
        assert getattr(again, name) == getattr(found, name)
    with pytest.raises(sg.InputError, match="with_plan"):
        _ = again.plan


def test_a_ranking_that_fresh_seeds_contradict_gets_a_warning(tmp_path):
    contents = stored("structures")
    first = contents["designs"][0]
    contents["designs"] = [
        first,
        first | {"behind": {"mean": -1, "low": -3, "high": 1}},
        first | {"behind": {"mean": -2, "low": -3, "high": -1}},
    ]
    (warning,) = loaded(sg.Structures, contents, tmp_path).warnings
    assert warning.startswith("design 3 is clearly better")


@dataclass(frozen=True)
class Sample(Stored):
    _kind = "sample"

    mean: float
    limit: float | None
    rows: Mapping[str, Floats]
    source: object = field(default=None, metadata=NOT_STORED)


@given(st.floats(), st.none() | st.floats(-9, 9), st.dictionaries(st.text(), st.lists(st.floats())))
def test_numbers_keep_their_bits_and_the_rest_become_nan(tmp_path_factory, mean, limit, rows):
    folder = tmp_path_factory.mktemp("sample")
    Sample(mean, limit, {name: np.array(row) for name, row in rows.items()}, object()).save(folder)
    found = Sample.load(folder)
    assert (found.limit, found.source, list(found.rows)) == (limit, None, list(rows))
    for row, wanted in [([found.mean], [mean]), *((found.rows[k], rows[k]) for k in rows)]:
        np.testing.assert_array_equal(row, [v if math.isfinite(v) else math.nan for v in wanted])


def test_an_old_file_goes_through_the_migrations_since_its_version(tmp_path):
    @dataclass(frozen=True)
    class Later(Sample):
        _migrations = (
            lambda old: old | {"mean": old["mean"] + 1},
            lambda old: old | {"mean": old["mean"] * 10},
        )

    contents = Later(2.0, None, {}).to_dict()
    assert contents["format_version"] == 3
    means = [loaded(Later, contents | {"format_version": n}, tmp_path).mean for n in (1, 2, 3)]
    assert means == [30, 20, 2]


def test_a_changed_copy_of_a_result_still_spares_its_inputs(tmp_path):
    Sample(1.0, None, {}).save(tmp_path)
    result = Sample(2.0, None, {}, inputs=(tmp_path / "result.json",))
    with pytest.raises(sg.InputError, match="reads that file"):
        replace(result, mean=3.0).save(tmp_path)
    assert Sample.load(tmp_path).mean == 1


def test_an_archive_is_read_only_if_it_is_of_its_kind_and_within_its_limits(tmp_path):
    form, path = ArchiveFormat("table", 2, "head", "Make it again.", 10_000), tmp_path / "a.npz"
    path.write_bytes(form.pack({"name": "ä"}, {"x": np.arange(3)}))
    assert form.read(path, lambda head, arrays: (head["name"], arrays["x"].sum())) == ("ä", 3)
    assert form.holds(path) and not replace(form, kind="other").holds(path)
    with pytest.raises(sg.InputError, match="Upgrade"):
        replace(form, version=1).read(path, print)
    for arrays in ({"x": np.zeros(2000)}, {"x": np.array([print], object)}):
        path.write_bytes(form.pack({}, arrays))
        with pytest.raises(sg.InputError, match=r"no table, or it is damaged.\nMake it again"):
            form.read(path, print)
