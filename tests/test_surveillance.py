"""Counts as they are published: running totals, layouts, uneven reports and weeks."""

import datetime

import numpy as np
import pandas
import pytest
from pytest import approx

import simgrad as sg
from simgrad._io.data.series import Reading, read_series
from simgrad._io.data.times import label_of
from simgrad._io.data.totals import named_total

TO_THE_PEAK = [2, 5, 11, 24, 50, 90, 140, 185, 215, 228, 230, 224]
WAVE = [1, 5, 9, 20, 14, 7, 3, 1]


def read(data, *columns, **how):
    return read_series(data, columns, columns, Reading(**how))


def counts(name, values, **how):
    return read({"day": range(1, len(values) + 1), name: values}, name, **how)[""].values[0]


def labels(series):
    return [label_of(time, series.is_dated) for time in series.times]


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "t.csv").write_text(text)
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize(
    ("names", "is_total"),
    [
        (
            "new_deaths,New Cases,newCasesByDate,NEWCASES,daily,incidence,cases per day,non-cumulative",
            False,
        ),
        ("cum_cases,cumCases,Cumulative incidence,total_cases,totalcases,cases to date", True),
        ("cases,documented,renewals,ILITOTAL,New York,new_zealand,New Bedford,Cumbria", None),
        ("daily total,total_new_cases,Total this week", None),
    ],
)
def test_what_a_heading_says(names, is_total):
    assert {name: named_total(name) for name in names.split(",")} == dict.fromkeys(
        names.split(","), is_total
    )


def test_the_name_decides_and_the_shape_never_does():
    rng = np.random.default_rng(0)
    for _ in range(60):
        days = np.arange(rng.integers(6, 60))
        daily = rng.poisson(1 + rng.uniform(5, 900) * np.exp(-(((days - 25) / 10) ** 2)))
        assert counts("new_deaths", daily).tolist() == daily.tolist()
        assert counts("cumulative_deaths", daily.cumsum()).tolist() == daily.tolist()
        faulty = daily.cumsum() + 1
        faulty[rng.integers(len(days))] *= rng.choice([0, 1, 10])
        with pytest.raises(sg.InputError, match="--totals or --no-totals"):
            counts("deaths", faulty)


def test_a_series_that_no_total_could_be_needs_no_name():
    assert counts("cases", WAVE).tolist() == WAVE
    with pytest.raises(sg.InputError, match="--totals or --no-totals"):
        counts("cases", TO_THE_PEAK)
    with pytest.raises(sg.InputError, match="--totals or --no-totals"):
        counts("cases", [10, 0, 30, 0, 50, 0, 80, 0, 95, 0, 99])


@pytest.mark.parametrize(
    ("name", "values", "how", "message"),
    [
        ("cumulative", WAVE, {}, "line 6: at 5, .* falls from 20 to 14"),
        ("total_cases", [50, 90, 0, 185, 215], {}, "line 4: .* falls from 90 to 0"),
        ("cases", [50, 900, 140, 185, 215], {"totals": True}, "line 4: .* falls from 900 to 140"),
        ("total", [100, 96, 103, 95, 101, 97, 104, 94], {}, "line 3: .* falls from 100 to 96"),
        ("new_cases", [3, 40, -99, 60], {}, "line 4: .*\\n.*--missing -99"),
    ],
)
def test_a_series_that_contradicts_its_name_gets_its_row(name, values, how, message):
    with pytest.raises(sg.InputError, match=message):
        counts(name, values, **how)


def test_each_way_out_of_a_contradiction_works():
    values = [50, 90, 0, 185, 215]
    np.testing.assert_equal(counts("cum", values, missing=[0]), [50, 40, np.nan, 95, 30])
    assert counts("cum", values, totals=False).tolist() == values
    assert counts("cum", values, until=2).tolist() == [50, 40]
    assert counts("cum", [50, 90, 3, 9, 20], since=4).tolist() == [6, 11]


def test_one_low_total_does_not_erase_the_counts_before_it():
    np.testing.assert_equal(counts("cum", [90, 95, 100, 85, 104]), [90, 5, 5, np.nan, 4])


def test_the_flag_is_for_the_columns_whose_names_say_nothing():
    data = {"day": [1, 2, 3], "cases": [1, 4, 9], "new_deaths": [1, 2, 3]}
    found = read(data, "cases", "new_deaths", totals=True)[""]
    assert found.values.tolist() == [[1, 3, 5], [1, 2, 3]]


HOPKINS = """Province/State,Country/Region,Lat,Long,1/30/20,1/31/20,2/1/20,2/2/20
,Italy,41.87,12.56,0,2,5,11
,"Korea, South",35.9,127.7,4,11,12,15
Reunion,France,-21.1,55.5,0,0,1,3
,France,46.2,2.2,5,5,6,9
"""


def test_dates_may_run_across_the_columns(file):
    path = file(HOPKINS)
    italy = read(path, "italy", totals=True)[""]
    assert labels(italy) == ["2020-01-30", "2020-01-31", "2020-02-01", "2020-02-02"]
    assert italy.values.tolist() == [[0, 2, 3, 6]]
    korea = read(path, "cases", totals=True, where={"Country/Region": "Korea, South"})[""]
    assert korea.values.tolist() == [[4, 7, 1, 3]]
    france = read(path, "France", totals=True, by="Province/State")
    assert {name: own.values.sum() for name, own in france.items()} == {"Reunion": 3, "(none)": 9}
    frame = pandas.read_csv(path)
    assert read(frame, "France", totals=True, where={"Province/State": ""})[""].values.sum() == 9


def test_a_wide_table_leaves_no_choice_to_chance(file):
    with pytest.raises(sg.InputError, match=r'line 5: .* line 4.\n.*"Province/State="'):
        read(file(HOPKINS), "France", totals=True)
    with pytest.raises(sg.InputError, match='no row that --where keeps is labelled "France"'):
        read(file(HOPKINS), "France", totals=True, where={"Country/Region": "Italy"})
    with pytest.raises(sg.InputError, match=r'line 1: "2/2/20 \(so far\)" is not a date'):
        read(file(HOPKINS.replace("2/2/20", "2/2/20 (so far)")), "Italy", totals=True)
    # The file does not call its totals new cases, whatever the user does.
    with pytest.raises(sg.InputError, match="--totals or --no-totals"):
        read(file(HOPKINS), "new_cases", where={"Country/Region": "Italy"})


def test_a_wide_table_may_have_a_row_for_each_output(file):
    path = file(
        "Weekly report\ntown;what;2021-W03;2021-W02;2021-W01\n"
        "Ely;new cases;3;2;1\nEly;new deaths;0;1,5;0\nRye;new deaths;9;8;7\nRye;new cases;6;5;4\n"
    )
    found = read(path, "new_cases", "new_deaths", by="town")
    assert found["Ely"].values.tolist() == [[1, 2, 3], [0, 1.5, 0]]
    assert found["Rye"].values.tolist() == [[4, 5, 6], [7, 8, 9]]
    assert labels(found["Rye"])[0] == "2021-01-10"


def test_a_line_list_is_counted_by_the_day():
    rng = np.random.default_rng(2)
    start = datetime.datetime(2020, 3, 1, 14, 30)
    onsets = rng.integers(0, 30, 80)
    dies = rng.random(80) < 0.3
    data = {
        "infected": [start + datetime.timedelta(int(day) - 4) for day in onsets],
        "onset": [start + datetime.timedelta(int(day)) for day in onsets],
        "admitted": [start + datetime.timedelta(int(day) + 1) for day in onsets],
        "died": [
            start + datetime.timedelta(int(day) + 9) if dead else None
            for day, dead in zip(onsets, dies, strict=True)
        ],
    }
    found = read(data, "onset", "died")[""]
    days = len(found.times) + onsets.min()
    assert labels(found)[0] == f"2020-03-{1 + onsets.min():02}"
    assert found.values[0].tolist() == np.bincount(onsets, None, days)[onsets.min() :].tolist()
    assert found.values[1].tolist() == np.bincount(onsets + 9, dies, days)[onsets.min() :].tolist()


@pytest.mark.parametrize(
    ("text", "column", "how"),
    [
        ("date,cases\n2020-03-01,1\n2020-03-01,1\n2020-03-03,1\n", "cases", {}),
        ("id,day,died\na,1,1\nb,1,1\nc,2,0\nd,3,1\ne,3,0\n", "died", {}),
        (
            "Outbreak\nonset\n13/03/2020\n15/03/2020\nNA\n13/03/2020\nSource: the ward\n",
            "onset",
            {},
        ),
        ("case id,day\n7,1\n8,1\n9,3\n8,1\n", "day", {"time": "day"}),
        ("week,sex\n2020-W52,f\n2020-W52,f\n2021-W01,m\n", "week", {}),
    ],
    ids=["ones", "marks", "one column", "a case listed twice", "weeks"],
)
def test_cases_that_are_alike_all_count(text, column, how, file):
    assert read(file(text), column, **how)[""].values.tolist() == [[2, 0, 1]]


@pytest.mark.parametrize(
    ("column", "last", "message"),
    [
        ("cases", "2020-03-02", "If each row is one case, match the column"),
        ("onset", "1920-03-02", "line 5: the case on 1920-03-02"),
        ("onset", "2021-03-02", "line 5: the case on 2021-03-02 is far from the others"),
        ("onset", "soon", 'line 5: "soon" is not a date'),
    ],
)
def test_a_bad_line_list_gets_a_message(column, last, message, file):
    text = f"id,onset\na,2020-03-01\nb,2020-03-01\nc,2020-03-03\nd,{last}\n"
    with pytest.raises(sg.InputError, match=message):
        read(file(text), column)


def test_rows_that_are_not_single_cases_are_not_counted_as_such(file):
    with pytest.raises(sg.InputError, match='"cases" seems to give the number of cases'):
        read(file("onset,cases\n2020-03-01,3\n2020-03-01,8\n"), "onset")
    with pytest.raises(sg.InputError, match='--where "county=B"'):
        read(file("day,county,deaths\n1,A,1\n2,A,1\n2,B,1\n"), "deaths")
    repeated = file("day,total_deaths\n1,1\n2,1\n2,1\n3,1\n")
    assert read(repeated, "total_deaths")[""].values.tolist() == [[1, 0, 0]]


def test_each_of_uneven_reports_is_summed_over_its_own_interval():
    run = sg.run(sg.models.Sir(200_000), 8 * 49, parameters={"beta": 0.6, "initial": 300})
    days = np.r_[1:15, 21:50:7]
    cases = np.diff(run["new_cases"][0].cumsum()[8 * days], prepend=0)
    fit = sg.calibrate(
        sg.models.Sir(200_000),
        {"day": days, "new_cases": cases},
        {"new_cases": "new_cases"},
        fixed={"gamma": 0.3},
        members=0,
        forecast=2,
        progress=False,
    )
    assert fit.parameters["beta"].estimate == approx(0.6, rel=0.03) and fit.nd < 0.05
    assert fit.curves[0].times[-2:] == ("56", "63")


def test_the_period_of_a_count():
    def periods(name, times):
        series = read({name: times, "new": [5] * len(times)}, "new")[""]
        return (series.times - series.begins[0]).tolist(), series.values[0].tolist()

    days = ["2020-03-05", "2020-03-06", "2020-03-09", "2020-03-10"]
    assert periods("date", days) == ([1, 1, 3, 1], [5] * 4)
    weeks = pandas.period_range("2020-03-02", periods=3, freq="W")
    assert labels(read({"date": weeks, "new": [1, 2, 3]}, "new")[""])[0] == "2020-03-08"
    assert periods("period start", days) == ([1, 3, 1, 1], [5] * 4)
    assert periods("week", ["2020-W01", "2020-W02", "2020-W09", "2020-W10"])[0] == [7] * 4
    after_summer = periods("date", ["2020-05-09", "2020-05-16", "2020-10-03", "2020-10-10"])[1]
    np.testing.assert_equal(after_summer, [5, 5, np.nan, 5])


@pytest.mark.parametrize(
    ("text", "last_day"),
    [
        ("week,new\n2026-W01,1\n2026-W02,2", "2026-01-11"),
        ("iso_year,iso_week,new\n2026,1,1\n2026,2,2", "2026-01-11"),
        ("isoweek,new\n202601,1\n202602,2", "2026-01-11"),
        ("Cases by ISO week\nYear,Week,new\n2026,W1,1\n2026,W2,2", "2026-01-11"),
        ("Jahr;KW;new\n2026;1;1\n2026;2;2", "2026-01-11"),
        (
            "MMWR_YEAR,ISO_YEAR,MMWR_WEEK,ISO_WEEK,new\n2025,2026,53,1,1\n2026,2026,1,2,2",
            "2026-01-10",
        ),
        ("mmwr week,new\n2026-W01,1\n2026-W02,2", "2026-01-17"),
        ("year,week,new\n2026,1,1\n2026,2,2", "2026-01-17"),
    ],
)
def test_weeks_are_iso_where_the_file_says_so(text, last_day, file):
    assert labels(read(file(text), "new")[""])[-1] == last_day


@pytest.mark.parametrize("weeks", [[49, 50, 51, 52, 1, 2, 3, 4], [50, 51, 52, 53, 1, 2, 3, 4]])
@pytest.mark.parametrize("step", [1, -1])
def test_a_season_runs_on_past_the_new_year(weeks, step):
    data = {"week": weeks[::step], "cases": WAVE[::step]}
    series = read(data, "cases")[""]
    assert series.values.tolist() == [WAVE] and np.diff(series.times).tolist() == [1] * 7
    assert read(data, "cases", since=52, until=2)[""].values[0, -2:].tolist() == [14, 7]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"week": [1, 2, 3, 4, 49, 50, 51, 52]}, "does week 1 come before week 52"),
        ({"week": [51, 2, 49, 4, 1, 52, 3, 50]}, "does week 1 come before week 52"),
        (
            {"year": [2019] * 8, "week": [49, 50, 51, 52, 1, 2, 3, 4]},
            "line 6: week 1 follows week 52",
        ),
        ({"iso_year": [2014] * 8, "iso_week": range(46, 54)}, "line 9: 2014 has no week 53 by ISO"),
    ],
)
def test_weeks_in_doubt_get_a_message(data, message):
    with pytest.raises(sg.InputError, match=message):
        read(data | {"cases": WAVE}, "cases")
