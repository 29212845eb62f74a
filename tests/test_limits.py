"""Input past a limit is refused while it is read, before it takes the memory."""

import resource
import tracemalloc

import openpyxl
import pytest

import simgrad as sg
from simgrad import traffic
from simgrad._base import memory as _memory
from simgrad._io.data import cells
from simgrad._io.data.table import read_sheets
from simgrad.traffic._sumo import census, scenario
from support.scenarios import road, write


@pytest.mark.parametrize("separator", [",", "  "])
def test_cells_are_counted_before_they_are_kept(separator, tmp_path, monkeypatch):
    row = separator.join(['"a,b"', *map(str, range(10, 19))]) + "\n"
    (tmp_path / "t.csv").write_text(row * 100)
    monkeypatch.setattr(cells, "MAX_CELLS", 1000)
    assert len(read_sheets(tmp_path / "t.csv")[0].rows) == 100
    (tmp_path / "t.csv").write_text(row * 100_000)
    monkeypatch.setattr(cells, "MAX_CELLS", 900_000)
    monkeypatch.setattr("simgrad._io.data.table.MAX_BYTES", 5 << 20)
    tracemalloc.start()
    try:
        with pytest.raises(sg.InputError, match="900,000 cells at most"):
            read_sheets(tmp_path / "t.csv")
        assert tracemalloc.get_traced_memory()[1] < 35 << 20  # The cells would take 60 MiB.
    finally:
        tracemalloc.stop()


def test_one_far_cell_of_a_workbook_counts_for_every_row(tmp_path):
    book = openpyxl.Workbook()
    for number in range(2000):
        book.active.append([number])
    book.active["XFD1"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(sg.InputError, match=r"cells at most|GiB of memory"):
        read_sheets(tmp_path / "t.xlsx")


def test_vehicles_are_counted_before_any_is_built(tmp_path, monkeypatch):
    trips = "".join(f'<trip id="{t}" depart="{t}" from="a" to="b"/>\n' for t in range(60))
    monkeypatch.setattr(census, "MAX_VEHICLES", 50)
    # Those that never depart, and those that a type's scale takes away, do not count.
    assert traffic.load(write(tmp_path, road(), trips, end=40))
    halved = '<vType id="DEFAULT_VEHTYPE" scale="0.5"/>' + trips
    assert traffic.load(write(tmp_path, road(), halved, end=90))
    monkeypatch.delattr(scenario, "read_xml")
    with pytest.raises(sg.InputError, match=r'line \d+: trip "50" takes .* limit of 50 vehicles'):
        traffic.load(write(tmp_path, road(), trips, end=90))


def test_a_cap_on_the_data_segment_holds_for_runs_and_for_tables(tmp_path, monkeypatch):
    def limit(kind):
        return (200 << 20 if kind == resource.RLIMIT_DATA else resource.RLIM_INFINITY,) * 2

    monkeypatch.setattr(resource, "getrlimit", limit)
    assert _memory.memory_limit() == 200 << 20
    with pytest.raises(sg.InputError, match=r"there are 0\.2 GiB.\nUse fewer replications"):
        sg.run(sg.models.Sir(100), replications=100_000)
    (tmp_path / "t.csv").write_text(("10," * 39 + "10\n") * 100_000)
    with pytest.raises(sg.InputError, match=r"t\.csv: reading it needs .* there are 0\.2 GiB"):
        read_sheets(tmp_path / "t.csv")
