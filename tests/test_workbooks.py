"""What a workbook shows is what is read."""

import zipfile

import openpyxl
import pytest

import simgrad as sg
from simgrad._io.data.series import Reading, read_series

ROWS = [["town", "day", "new"], ["Ely", 1, 4], ["Ely", 2, 9], ["Ely", 3, 6]]


@pytest.fixture
def saved(tmp_path):
    def save(rows, change=lambda book: None, edits=()):
        """`edits` change the XML, to what programs other than openpyxl write."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        change(book)
        book.save(tmp_path / "plain.xlsx")
        with zipfile.ZipFile(tmp_path / "plain.xlsx") as plain:
            parts = {name: plain.read(name) for name in plain.namelist()}
        with zipfile.ZipFile(tmp_path / "t.xlsx", "w") as edited:
            for old, new in edits:
                assert any(old in part for part in parts.values())
                parts = {name: part.replace(old, new) for name, part in parts.items()}
            for name, part in parts.items():
                edited.writestr(name, part)
        return tmp_path / "t.xlsx"

    return save


def values(path, column="new", **how):
    return read_series(path, [column], [column], Reading(**how))[""].values[0].tolist()


def merging(*ranges):
    return lambda book: [book.active.merge_cells(cells) for cells in ranges]


def second_sheet(book):
    sheet = book.create_sheet("later")
    for row in (ROWS[0], ["Ely", 1, 70]):
        sheet.append(row)


def test_a_merged_label_holds_for_all_of_its_rows(saved):
    path = saved([["New", None, None], *ROWS], merging("A1:C1", "A3:A5"))
    assert values(path, where={"town": "Ely"}) == [4, 9, 6]


def test_a_merged_count_is_not_counted_twice(saved):
    with pytest.raises(sg.InputError, match=r'line 4: the count under "new" is merged'):
        values(saved(ROWS, merging("C3:C4")))


def test_a_heading_over_two_columns_names_neither(saved):
    rows = [["day", "cases", None], [None, "all", "new"], [1, 4, 4], [2, 13, 9]]
    path = saved(rows, merging("A1:A2", "B1:C1"))
    assert values(path) == [4, 9]
    with pytest.raises(sg.InputError, match='two columns are called "cases"'):
        values(path, "cases")


def test_a_range_of_the_whole_sheet_costs_no_more_than_its_cells(saved):
    path = saved(ROWS, merging("E1:E2"), [(b"E1:E2", b"E1:XFD1048576")])
    assert values(path) == [4, 9, 6]


def test_a_hidden_sheet_is_not_read(saved):
    def hide_first(book):
        second_sheet(book)
        book.worksheets[0].sheet_state, book.active = "hidden", 1

    assert values(saved(ROWS, hide_first)) == [70]


def test_two_sheets_with_the_same_columns_get_a_question(saved):
    with pytest.raises(sg.InputError, match='"Sheet" and "later" have the same columns'):
        values(saved(ROWS, second_sheet))


FORMULA = [*ROWS, ["Ely", 4, "=C4+1"]]
CALCULATED = (b' fullCalcOnLoad="1"', b"")


def stored(value):
    return b"<f>C4+1</f><v />", b"<f>C4+1</f><v>%s</v>" % value


@pytest.mark.parametrize("edits", [[], [stored(b"0")]], ids=["none", "a stand-in of 0"])
def test_a_formula_with_no_stored_value_gets_a_message(edits, saved):
    with pytest.raises(sg.InputError, match=r'line 5: the formula "=C4\+1" has no stored value'):
        values(saved(FORMULA, edits=edits))


def test_a_formula_gives_its_stored_value(saved):
    assert values(saved(FORMULA, edits=[stored(b"7")])) == [4, 9, 6, 7]
    assert values(saved(FORMULA, edits=[stored(b"0"), CALCULATED])) == [4, 9, 6, 0]
    empty_text = (b'<c r="C5">', b'<c r="C5" t="str">')
    assert str(values(saved(FORMULA, edits=[empty_text]))) == "[4.0, 9.0, 6.0, nan]"


def test_a_formula_in_a_row_or_column_that_is_not_used_does_no_harm(saved):
    assert values(saved([*ROWS, ["Total", None, "=SUM(C2:C4)"]])) == [4, 9, 6]
    rows = [[*ROWS[0], "share"], *([*row, "=C2/19"] for row in ROWS[1:])]
    assert values(saved(rows)) == [4, 9, 6]
