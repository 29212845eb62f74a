"""Tables as people save them give the same series, or a question."""

import csv
import datetime
import gzip
import random

import numpy as np
import openpyxl
import pandas
import pytest

import simgrad as sg
from simgrad._io.data.series import Reading, read_series
from simgrad._io.data.table import read_sheets, table_in

DAYS = [datetime.date(2020, 3, 10) + datetime.timedelta(i) for i in range(6)]
VALUES = [3, 1250, 80.5, 7, 0, 2]


def text(date="{:%Y-%m-%d}", number="{:g}", separator=",", head="date{0}cases"):
    rows = [
        f"{date.format(day)}{separator}{number.format(v)}"
        for day, v in zip(DAYS, VALUES, strict=True)
    ]
    return "\n".join([head.format(separator), *rows]) + "\n"


def read(tmp_path, content, counts=(), **how):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_series(path, ["cases"], counts, Reading(**how))[""]


def assert_clean(series):
    assert series.times.tolist() == [day.toordinal() for day in DAYS]
    assert series.values.tolist() == [VALUES]


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text(separator="\t").encode("utf-16"),
        gzip.compress(text().replace("\n", "\r\n").encode("utf-8-sig"), mtime=0),
        text("{:%d.%m.%Y}", separator=";").replace("80.5", "80,5").replace("1250", "1.250"),
        text("{:%m/%d/%y}", '"{:,g}"'),
        text('"{:%a, %B %d, %Y}"', "{:g} cases"),
        text("{:%d-%b-%y}", separator=" | "),
        text("{:%Y%m%d}", separator="  "),
        text("{:%Y-%m-%dT18:00:00Z}"),
        "Cases in Zürich, 2020\n\n".encode("cp1252")
        + text(head=" Date {0}CASES\n{0}people").encode(),
        "sep=;\n# From the ward\n"
        + text(separator=";")
        + ";\nTotal;1342.5\nSource: the ward, 2021\n",
        "\n".join([text().splitlines()[0], *text().splitlines()[:0:-1], text().splitlines()[2]]),
    ],
    ids=range(12),
)
def test_a_file_as_people_save_it_gives_the_same_series(content, tmp_path):
    assert_clean(read(tmp_path, content))


def test_a_workbook_and_a_frame_give_the_same_series(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet()
    for row in (["Ward 3"], [], ["date", "cases"], *zip(DAYS, VALUES, strict=True)):
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    frame = pandas.DataFrame({"cases": VALUES}, pandas.to_datetime(DAYS))
    for source in (tmp_path / "data.xlsx", frame, {"date": DAYS, "cases": VALUES}):
        assert_clean(read_series(source, ["cases"], (), Reading())[""])


def test_an_ambiguous_date_order_gets_a_question(tmp_path):
    content = "date,cases\n01/02/2020,1\n02/02/2020,2\n03/02/2020,3\n"
    with pytest.raises(sg.InputError, match=r"line 2: .*day first, or month first"):
        read(tmp_path, content)
    assert np.diff(read(tmp_path, content, dates="dmy").times).tolist() == [1, 1]
    assert np.diff(read(tmp_path, content, dates="mdy").times).tolist() == [31, 29]


@pytest.mark.parametrize(
    ("rows", "last_day"),
    [
        ("2014,52,1\n2014,53,1\n2015,1,1", datetime.date(2015, 1, 10)),
        ("2015,52,1\n2015,53,1\n2016,1,1", datetime.date(2016, 1, 10)),
        ("2014,51,1\n2014,52,1\n2015,1,1", datetime.date(2015, 1, 4)),
    ],
    ids=["MMWR", "ISO", "ISO without a week 53"],
)
def test_weeks_follow_the_calendar_that_the_data_show(rows, last_day, tmp_path):
    assert read(tmp_path, f"YEAR,WEEK,cases\n{rows}").times.tolist() == [
        last_day.toordinal() - d for d in (14, 7, 0)
    ]


def test_a_missing_value_is_not_a_zero(tmp_path):
    series = read(tmp_path, "day,cases\n1,4\n2,\n3,X\n4,0\n6,-99\n7,NA\n8,1", missing=["-99"])
    np.testing.assert_equal(series.values[0], [4, np.nan, np.nan, 0, np.nan, np.nan, 1])


def test_running_totals_become_counts_over_their_gaps_with_corrections_taken_off(tmp_path):
    totals = [1, 5, 20, "", 60, 58, 70, 74, 75, 76]
    series = read(
        tmp_path,
        "day,cases\n" + "\n".join(f"{d},{v}" for d, v in enumerate(totals, 1)),
        ["cases"],
        totals=True,
    )
    np.testing.assert_equal(series.values[0], [1, 4, 15, np.nan, 38, 0, 12, 4, 1, 1])
    assert series.begins[0, [0, 4]].tolist() == [-np.inf, 3]
    assert "running total" in series.notes[0] and "1 downward" in series.notes[1]


def test_a_series_that_only_grows_gets_a_question(tmp_path):
    content = "day,cases\n" + "\n".join(f"{d},{2**d}" for d in range(8))
    with pytest.raises(sg.InputError, match="--totals or --no-totals"):
        read(tmp_path, content, ["cases"])
    assert read(tmp_path, content, ["cases"], totals=False).values[0, -1] == 128
    assert read(tmp_path, content, ["cases"], totals=True).values[0, -1] == 64


REGIONS = "day,town,cases\n1,Ely,1\n1,Rye,5\n2,ELY,2\n2,Rye,6\n3,Ely,3\n"


def test_a_region_is_chosen_or_all_are_read(tmp_path):
    assert read(tmp_path, REGIONS, where={"Town": "rye"}).values.tolist() == [[5, 6]]
    assert read(tmp_path, REGIONS, where={"town": "Ely"}, since=2).values.tolist() == [[2, 3]]
    found = read_series(tmp_path / "data.csv", ["cases"], (), Reading(by="town"))
    assert {name: series.values.tolist() for name, series in found.items()} == {
        "Ely": [[1, 2, 3]],
        "Rye": [[5, 6]],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (REGIONS, 'line 3: 1 is also on line 2.\n.*--where "town=Rye"'),
        ("", "no rows of data"),
        ("day,cases\n", "no rows of data"),
        ("day,deaths\n1,2\n", 'no column "cases", only day, deaths'),
        ("a,cases\n1,2\n", "--time"),
        ("day,cases\n1,2\n2,many\n", 'line 3: "many"'),
        ("day,cases\n1,2\n2,<5\n", 'line 3: "<5"'),
        ("day,cases\n1,2\n2,1,5\n", "line 3: there are 3 values"),
        ("day;cases\n1;980\n2;1.250\n", "--decimal"),
        ("day;cases\n1;1.180\n2;1.250\n", "--decimal"),
        ("day,cases\n1,2\n,3\n", "line 3: this row has no time"),
        ("date,cases\n2020-02-28,2\n2020-02-30,3\n", 'line 3: "2020-02-30" is not a date'),
        ("day,cases,,\n,men,women,all\n1,2,3,5\n", 'two columns are called "cases"'),
        ("day,cases,dead\n1,9,0\nday,dead,cases\n2,1,8\n", "line 3: a second table"),
        ("day tests cases dead\n1 9 3 0\n2   8 2\n", "line 3: there are 3 values, but 4"),
        (
            "date,cases\n2020-12-30,1\n2020-12-31,1\n2020-01-01,1\n2021-01-02,1\n2021-01-03,1\n",
            "line 4: 2020-01-01 is far from the rows around it",
        ),
        (b"PK\x03\x04junk", "damaged"),
        (b"\x89PNG\0\0\0\1\2", "not text"),
    ],
)
def test_bad_data_get_one_clear_error(content, message, tmp_path):
    with pytest.raises(sg.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("utf-8", ["é", "≥65", "😷"]),
        ("utf-16", ["दिल्ली", "Ely"]),
        ("cp1252", ["Zürich", "Besançon", "São Paulo"]),
        ("cp1251", ["Москва", "Санкт-Петербург", "Новосибирск"]),
        ("shift_jis", ["東京都", "さいたま市", "大阪府"]),
        ("gbk", ["北京市", "湖北省", "广东省"]),
    ],
)
def test_names_survive_the_encoding_of_their_script(encoding, towns, tmp_path):
    rows = "".join(f"{day},{town},{day}\n" for day in range(1, 9) for town in towns)
    (tmp_path / "t.csv").write_bytes(f"day,town,cases\n{rows}".encode(encoding))
    assert list(read_series(tmp_path / "t.csv", ["cases"], (), Reading(by="town"))) == towns


def test_a_letter_far_down_a_file_is_still_read(tmp_path):
    content = "day,town,cases\n" + "1,Ely,1\n" * 40_000 + "1,Łódź,7\n"
    assert read(tmp_path, content, where={"town": "łódź"}).values.tolist() == [[7]]


def test_any_separator_quoting_and_title_give_the_same_cells(tmp_path):
    rng = random.Random(1)
    for _ in range(60):
        separator = rng.choice(",;\t|")
        words = ["Korea, South", "a;b", "Owner's", '6" pipe', "New York", "1,5", "x"]
        rows = [
            [rng.choice(words), str(rng.randrange(999)), f"2020-03-{d:02}"] for d in range(1, 9)
        ]
        with (tmp_path / "t.csv").open("w", newline="") as file:
            file.write(rng.choice(["", "Cases in the ward, 2020\n\n", "# Made; by us\n"]))
            quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
            csv.writer(file, delimiter=separator, quoting=quoting).writerows(
                [["a", "b", "c"], *rows]
            )
        assert [cells for _, cells in table_in(read_sheets(tmp_path / "t.csv"), ["a"]).rows] == rows


def test_a_quoted_cell_may_follow_a_space(tmp_path):
    content = 'day, town, cases\n1, "Rye, East", 4\n2, "Rye, East", 6\n'
    assert read(tmp_path, content, where={"town": "Rye, East"}).values.tolist() == [[4, 6]]


@pytest.mark.parametrize("missing", [["-1"], [-1], [-1.0], -1, "-1"], ids=repr)
def test_a_missing_value_keeps_its_sign_in_any_spelling(missing, tmp_path):
    series = read(tmp_path, "day,cases\n1,1\n2,-1\n3,-1.0\n4,11\n5,\u22121", missing=missing)
    np.testing.assert_equal(series.values[0], [1, np.nan, np.nan, 11, np.nan])


@pytest.mark.parametrize(("age", "value"), [("1-4", 3), ("14", 5), ("-14", 7), ("1 \u2013 4", 3)])
def test_a_hyphen_before_a_digit_tells_labels_apart(age, value, tmp_path):
    content = "day,age,cases\n1,1-4,3\n1,14,5\n1,-14,7\n"
    assert read(tmp_path, content, where={"age": age}).values.tolist() == [[value]]


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (["2020-03-01 10:00:10", "2020-03-01 10:00:40", "2020-03-01 10:01:10"], [30, 30]),
        (
            ["2020-10-25T02:00+02:00", "2020-10-25T02:00+01:00", "2020-10-25T03:00+01:00"],
            [3600] * 2,
        ),
        (
            ["2020-03-28T00:00+01:00", "2020-03-29T00:00+01:00", "2020-03-30T00:00+02:00"],
            [86400] * 2,
        ),
        (["3/13/2020 11:30 PM", "3/14/2020 12:30 AM", "3/14/2020 1:30 AM"], [3600] * 2),
        (["2020年3月1日", "2020年3月2日", "2020年3月3日"], [86400] * 2),
        (["31DEC99", "01JAN00", "02JAN00"], [86400] * 2),
        (["2021-W01-7", "2021-W02-1", "2021-W02-2"], [86400] * 2),
    ],
)
def test_times_keep_their_seconds_and_their_zones(times, seconds):
    series = read_series({"time": times, "cases": [1, 2, 3]}, ["cases"], (), Reading())[""]
    assert series.values.tolist() == [[1, 2, 3]]
    assert (np.diff(series.times) * 86400).round(3).tolist() == seconds


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["13/03/2020", "03/14/2020", "15/03/2020"], 'line 3: "03/14/2020" is not a date'),
        (["2020-03-01", "March 2020", "2020-03-03"], 'line 3: "March 2020" is not a date'),
        (["Mar 1", "Mar 2", "Mar 3"], '"Mar 1" is not a date'),
        (["20-03-15", "20-03-16", "20-03-17"], "is the year .* first, or last"),
        (["1-7 March 2020", "8-14 March 2020", "15-21 March 2020"], "is not a date"),
        (["2020-11-03", "2020-12-03", "13/03/2020"], "swapped the day and the month"),
        ([202051, 202052, 202101], "a date or a week, written as a number"),
        ([30, 31, 1], "line 4: the time goes from 31 back to 1"),
    ],
)
def test_no_part_of_a_time_is_made_up(times, message):
    with pytest.raises(sg.InputError, match=message):
        read_series({"time": times, "cases": [1, 2, 3]}, ["cases"], (), Reading())


def test_a_date_may_have_a_column_for_each_part(tmp_path):
    series = read(tmp_path, "year,month,day,cases\n2020,2,28,1\n2020,2,29,2\n2020,3,1,3\n")
    assert series.times[-1] == datetime.date(2020, 3, 1).toordinal() == series.times[0] + 2


def test_until_a_date_keeps_its_whole_day(tmp_path):
    rows = "".join(f"2020-03-0{day} {hour}:00,1\n" for day in (1, 2) for hour in (10, 22))
    assert len(read(tmp_path, f"time,cases\n{rows}", until="2020-03-01").times) == 2


def test_a_footnotes_mark_is_no_digit(tmp_path):
    content = "day,cases\n1,125\u00b9\n2,\uff11\uff12\n3,1\u00a0250\n"
    assert read(tmp_path, content).values.tolist() == [[125, 12, 1250]]


@pytest.mark.parametrize("gap", ["<NA>", "NaT", "nan"])
def test_the_text_that_pandas_prints_for_a_gap_is_an_empty_cell(tmp_path, gap):
    columns = {"day": [1, 2, 3, 4], "cases": ["1", gap, "3", "4"]}
    pandas.DataFrame(columns).to_excel(tmp_path / "data.xlsx", index=False)
    for source in (columns, tmp_path / "data.xlsx"):
        series = read_series(source, ["cases"], (), Reading())[""]
        np.testing.assert_array_equal(series.values, [[1, np.nan, 3, 4]])
