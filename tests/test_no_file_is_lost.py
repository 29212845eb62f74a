"""No command writes over an input, another result or a user's file, and a full disk loses none."""

import errno
import json
import os
import re
import resource
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import simgrad as sg
from simgrad._base import files as _files
from simgrad._base.files import check_outputs, write_files
from simgrad._cli import main
from simgrad._optim.search import Search

TASKS = "task,duration,predecessors\ndig,5,\nwalls,12,dig\n"
CASES = "day,cases\n" + "".join(f"{d},{n}\n" for d, n in enumerate((3, 8, 26, 76, 225, 298, 258)))
COMMANDS = {
    "schedule": ("schedule tasks.csv --replications 100", "chart.svg"),
    "optimize": ("optimize single-road --runs 30", "history.svg"),
    "calibrate": ("calibrate sir cases.csv --match ill=cases --set population=763", "fit.csv"),
    "explore": ("explore virus --replications 20", "examples.csv"),
    "structure": ("structure warehouse --designs 2", "design.svg"),
    "bench cellular": ("bench cellular --effort 0.01", "chart-1.png"),
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "temp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    monkeypatch.setattr(_files.writing, "_SPARE_FOLDERS", ())
    Path("tasks.csv").write_text(TASKS)
    Path("cases.csv").write_text(CASES)
    Path("out").mkdir()


def contents(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def run(name, out="out"):
    return main([*COMMANDS[name][0].split(), "--out", out])


def refusal(capsys, arguments):
    """Return the one error of a command, which must change no file."""
    before = contents()
    capsys.readouterr()
    assert main(arguments.split()) == 1
    said = capsys.readouterr()
    assert (said.out, said.err.count("error:")) == ("", 1)
    assert contents() == before
    return said.err


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_refuses_before_it_starts(name, capsys, monkeypatch):
    monkeypatch.setattr(_files.outputs, "write_files", lambda *_: pytest.fail("the job ran"))
    command, target = COMMANDS[name]
    Path("out", target).write_text("mine")
    said = refusal(capsys, f"{command} --out out")
    assert f"{target}: this is not from an earlier `simgrad {name}`" in said
    released = {"format_version": 1, "signals": {}, "delay_before_s": 2, "delay_after_s": 1}
    Path("out/result.json").write_text(json.dumps(released))
    assert "a result of `simgrad signals optimize`" in refusal(capsys, f"{command} --out out")
    check_outputs(Path("out"), [target], kind="signals", inputs=())


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_known_under_any_name(link, capsys):
    assert "reads that file" in refusal(capsys, "schedule tasks.csv --out out/..")
    assert run("schedule") == 0
    Path("out/tasks.csv").unlink()
    link(Path("tasks.csv").absolute(), "out/tasks.csv")
    assert "reads that file" in refusal(capsys, "schedule tasks.csv --out out")


def test_stored_parameters_and_a_models_own_table_are_inputs(capsys):
    assert run("optimize") == 0
    assert "reads that file" in refusal(capsys, "optimize single-road --parameters out --out out")
    shutil.copy("tasks.csv", "out/design.svg")
    command = "structure activities --set schedule=out/design.svg --out out"
    assert "reads that file" in refusal(capsys, command)


def test_a_result_remembers_what_it_read(monkeypatch):
    result = sg.schedule("tasks.csv", replications=100, progress=False)
    result.save("out")
    assert sg.Schedule.load("out").to_dict() == result.to_dict()
    shutil.copy("out/result.json", ".")
    monkeypatch.chdir("out")
    with pytest.raises(sg.InputError, match="reads that file"):
        result.save("..")
    assert Path("../tasks.csv").read_text() == TASKS
    shutil.copy("../cases.csv", "fit.csv")
    fit = sg.calibrate(sg.models.Sir(763), "fit.csv", {"ill": "cases"}, members=0, progress=False)
    with pytest.raises(sg.InputError, match="reads that file"):
        fit.save(".")
    with pytest.raises(sg.InputError, match="a result of `simgrad schedule`"):
        fit.save("..")


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_what_is_not_a_plain_file_is_not_replaced(make, capsys):
    assert run("schedule") == 0
    Path("out/chart.svg").unlink()
    make("out/chart.svg")
    assert re.search("a folder|not a plain file", refusal(capsys, "schedule tasks.csv --out out"))


def test_a_second_run_keeps_modes_and_links():
    assert run("schedule") == 0
    Path("out/tasks.csv").chmod(0o640)
    Path("out/result.json").rename("published.json")
    Path("out/result.json").symlink_to("../published.json")
    assert main(["schedule", "tasks.csv", "--replications", "200", "--out", "out"]) == 0
    assert stat.S_IMODE(Path("out/tasks.csv").stat().st_mode) == 0o640
    assert Path("out/result.json").is_symlink()
    assert json.loads(Path("published.json").read_text())["replications"] == 200


def test_a_stop_before_the_first_iteration_keeps_the_earlier_result(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    assert run("optimize") == 0
    before = contents()
    monkeypatch.setattr(Search, "advance", interrupt)
    assert run("optimize") == 130
    assert contents() == before


def fill(monkeypatch, folder):
    """From now on, files under that folder find the disk full."""
    fsync = os.fsync

    def refuse(descriptor):
        if Path(f"/proc/self/fd/{descriptor}").readlink().is_relative_to(folder.resolve()):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", refuse)


def test_a_full_disk_keeps_the_old_result_and_rescues_the_new_one(monkeypatch, capsys):
    assert run("optimize") == 0
    before = contents("out")
    fill(monkeypatch, Path("out"))
    capsys.readouterr()
    assert main(["optimize", "single-road", "--runs", "200", "--seed", "7", "--out", "out"]) == 1
    said = capsys.readouterr().err
    assert said.count("error:") == said.count("No space left") == 1
    assert contents("out") == before
    rescued = sg.Solution.load(re.search(r"is in (\S+):", said)[1])
    assert (rescued.seed, rescued.iterations > 0) == (7, True)
    assert "checkpoint was not saved" in rescued.warnings[-1]


def test_where_little_fits_the_plan_is_rescued():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    files = {"report.html": "x" * 9000, "result.json": "x" * 9000, "plan.add.xml": "plan"}
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(sg.InputError, match=r"room for plan\.add\.xml only"):
            write_files(Path("out"), files)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (list(contents("temp").values()), contents("out")) == ([b"plan"], {})


def test_a_full_standard_output_gives_one_message():
    command = [sys.executable, "-m", "simgrad", *COMMANDS["schedule"][0].split(), "--out", "out"]
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.count("No space left") == done.stderr.count("error: standard output") == 1
    assert sg.Schedule.load("out").replications == 100
