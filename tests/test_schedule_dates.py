"""Actual dates place the work that has begun. Planned ones hold a task only where they must."""

import contextlib
import datetime
import random

import pytest
from pytest import approx

import simgrad as sg
from support.damage import damaged
from support.schedules import P6, PLAIN, notes, scheduled_in

ACTUAL = PLAIN + ",Actual Start,Actual Finish"
TRACKED = PLAIN + ",Start,Finish,% Complete"
LAYOUT = P6 + ",Remaining Duration,Start,Finish,Predecessor Details"


@pytest.fixture
def scheduled(tmp_path):
    return scheduled_in(tmp_path)


# Each has the critical path that is given first. The 5th of January 2026 is a Monday.
PLACED = {
    "finished side by side": (15, ACTUAL, "1,a,10d,,1/5/26,1/16/26", "2,b,10d,1,1/5/26,1/16/26", "3,c,5d,2,NA,NA"),
    "started late": (35, ACTUAL, "1,a,5d,,1/5/26,1/9/26", "2,b,10d,1,1/26/26,NA", "3,c,10d,2,NA,NA"),
    "finished early": (8, ACTUAL, "1,a,10d,,2026-01-05,2026-01-07", "2,b,5d,1,,"),
    "finished before its predecessor": (20, ACTUAL, "1,a,20d,,2026-01-05,", "2,b,2d,1,2026-01-06,2026-01-07", "3,c,5d,2,,"),
    "the rest waits for a link": (25, ACTUAL + ",% Complete", "1,a,20d,,2026-01-05,,10%", "2,b,10d,1,2026-01-06,,50%"),
    "a lag from an actual start": (16, ACTUAL, "1,a,1d,,2026-01-05,2026-01-05", "2,b,2d,1,2026-01-19,", "3,c,4d,2SS+2d,,"),
    "finished with no dates": (18, ACTUAL + ",% Complete", "1,a,5d,,2026-01-05,2026-01-14,100%", "2,b,6d,1,,,100%", "3,c,4d,2,,,0%"),
    "only an actual finish": (13, PLAIN + ",Planned Start,Actual End Date", "1,a,5d,,2026-01-05,2026-01-14", "2,b,5d,1,,"),
    "parts of a day": (3, ACTUAL, "1,a,4h,,2026-01-05,2026-01-05", "2,b,2h,1,2026-01-05,2026-01-05", "3,c,2.25d,2,,"),
    "a milestone in the evening": (7, ACTUAL, "1,a,5d,,2026-01-05,2026-01-09", "2,m,0d,1,2026-01-09,2026-01-09", "3,c,2d,2,,"),
    "times of day": (7.5, ACTUAL, "1,a,1d,,2026-01-05 08:00,2026-01-12 12:00", "2,b,2d,1,,"),
    "a summary": (12, ACTUAL + ",Outline Level", "1,s,8d,,2026-01-05,2026-01-14,1", "2,a,5d,,2026-01-05,2026-01-14,2", "3,b,4d,1,,,1"),
    "an inactive task's dates": (5, ACTUAL + ",Active", "1,a,5d,,2025-01-06,2025-01-07,No", "2,b,5d,,2026-01-05,,Yes"),
    "a tracking table": (35, "ID,Task Name,Act. Start,Act. Finish,% Comp.,Act. Dur.,Rem. Dur.,Predecessors", "1,a,Mon 1/5/26,Fri 1/9/26,100%,5 days,0 days,", "2,b,Mon 2/2/26,NA,50%,5 days,10 days,1"),
    "an export's start and finish": (35, TRACKED, "1,a,5d,,Mon 1/5/26,Fri 1/9/26,100%", "2,b,15d,1,Mon 2/2/26,Fri 2/20/26,20%"),
    "marked as actual": (18, LAYOUT, "A1,a,5,0,05-Jan-26 A,14-Jan-26 A,", "A2,b,10,10,15-Jan-26,28-Jan-26,A1: FS"),
    "hours": (144, LAYOUT, "A1,a,40h,0h,05-Jan-26 08:00 A,14-Jan-26 16:00 A,", "A2,b,80h,80h,15-Jan-26 08:00,28-Jan-26 16:00,A1: FS"),
    "a data date": (29, LAYOUT, "A1,a,5,0,05-Jan-26 A,09-Jan-26 A,", "A2,b,10,4,12-Jan-26 A,12-Feb-26,A1: FS"),
    "a calendar's name": (16, LAYOUT + ",Calendar", "A1,a,5,0,05-Jan-26 A,17-Jan-26 A,,6 Day Week", "A2,b,4,4,19-Jan-26,22-Jan-26,A1: FS,6 Day Week"),
    "marked as constrained": (15, LAYOUT, "A1,a,5,5,05-Jan-26,09-Jan-26,", "A2,b,5,5,19-Jan-26*,23-Jan-26,A1: FS"),
    "manually scheduled": (30, PLAIN + ",Start,Task Mode", "1,a,5d,,Mon 1/5/26,Manual", "2,b,10d,,Mon 2/2/26,Manual"),
}  # fmt: skip


@pytest.mark.parametrize("case", PLACED)
def test_dates_place_tasks(case, scheduled):
    length, *lines = PLACED[case]
    found = scheduled(*lines, distribution="fixed")
    assert found.critical_path_length == approx(length) == found.mean_makespan


ASKED = {
    "day or month": ("day first, or month first", ACTUAL, "1,a,5d,,5/1/26,9/1/26"),
    "a weekend": ("line 2: .*weekend.*\n.*--days-per-week", ACTUAL, "1,a,5d,,2026-01-05,2026-01-10"),
    "seven days a week": ("line 2: .*with weekends.*\n.*--days-per-week", ACTUAL, "1,a,9d,,2026-01-05,2026-01-13"),
    "only names": ("--days-per-week", "task,days,after,actual start", "a,5,,2026-01-05"),
    "hours or days": ("line 2: .*no unit", LAYOUT, "A1,a,40,0,05-Jan-26 A,09-Jan-26 A,"),
    "hours or days to wait": ("line 3: .*no unit", LAYOUT, "A1,a,40,40,05-Jan-26,09-Jan-26,", "A2,b,40,40,19-Jan-26*,23-Jan-26,A1: FS"),
    "no start": ("when the project started", PLAIN + ",Actual Finish", "1,a,5d,,2026-01-09"),
    "work before the first date": ('line 2: task "1" comes before', ACTUAL + ",Status", "1,a,5d,,,,Done", "2,b,5d,1,2026-01-12,,"),
    "dates in the wrong order": ("line 2: .*before it started", ACTUAL, "1,a,5d,,2026-01-09,2026-01-05"),
    "dates that may be a plan": ("line 2: .*too close", TRACKED, "1,a,20d,,2026-01-05,2026-01-06,100%"),
    "no date": ('line 2: "soon" .* is no date', ACTUAL, "1,a,5d,,soon,"),
    "links with no kinds": ("line 3: .*\n.*Predecessor Details", P6 + ",Start,Finish,Predecessors", "A1,a,10,05-Jan-26,16-Jan-26,", "A2,b,10,07-Jan-26,20-Jan-26,A1"),
}  # fmt: skip


@pytest.mark.parametrize("case", ASKED)
def test_a_doubt_about_dates_is_named(case, scheduled):
    message, *lines = ASKED[case]
    with pytest.raises(sg.InputError, match=message):
        scheduled(*lines)


@pytest.mark.parametrize(
    ("dates", "settings", "length"),
    [
        ("5/1/26,9/1/26", {"dates": "dmy"}, 7),
        ("2026-01-05,2026-01-17", {"days_per_week": 6}, 14),
        ("2026-01-05,2026-01-13", {"days_per_week": 7}, 11),
        ("2026-01-04,2026-01-15", {"days_per_week": 5}, 12),
        ("2026-01-05,2026-01-09", {"status_time": 8}, 10),
        ("5/1/26,9/1/26", {"ignore": ["Actual Start", "Actual Finish"]}, 11),
    ],
)
def test_an_answer_settles_the_dates(dates, settings, length, scheduled):
    found = scheduled(ACTUAL, f"1,a,9d,,{dates}", "2,b,2d,1,,", **settings)
    assert found.critical_path_length == length


def test_a_note_says_if_the_files_dates_end_elsewhere(scheduled):
    lines = PLAIN + ",Start,Finish", "1,a,5d,,2026-01-05,2026-01-09"
    late = scheduled(*lines, "2,b,5d,1,2026-02-02,2026-02-06")
    assert 'takes 25, and here 10. The first task to differ is "2"' in notes(late)
    assert "differ" not in notes(scheduled(*lines, "2,b,5d,1,2026-01-12,2026-01-16"))


def test_damaged_dates_are_read_or_refused(tmp_path):
    path, lengths = tmp_path / "p.csv", []
    for seed, (_, *lines) in enumerate([*PLACED.values(), *ASKED.values()] * 4):
        path.write_bytes(damaged("\n".join(lines).encode(), random.Random(seed)))
        with contextlib.suppress(sg.InputError):
            lengths.append(sg.schedule(path, replications=2, progress=False).critical_path_length)
    assert 0 < len(lengths) < seed and all(0 <= length < 1e15 for length in lengths)


def test_any_history_gives_the_lengths_and_sensitivities_of_a_forward_pass(scheduled):
    days = (datetime.date(2026, 1, 5) + datetime.timedelta(day) for day in range(99))
    workdays = [day for day in days if day.weekday() < 5]

    def length(history, links, durations):
        starts, ends = [], []
        for row, duration in enumerate(durations):
            earliest = ((ends if kind == "FS" else starts)[r] + lag for r, kind, lag in links[row])
            start, end = history.get(row) or (max([0, *earliest]), None)
            starts.append(start)
            ends.append(end or start + duration)
        return max(ends)

    for seed in range(40):
        rng = random.Random(seed)
        durations = [rng.uniform(1, 9) for _ in range(9)]
        begun = [0, *(rng.randint(0, 20) for _ in range(3))]
        history = {row: (day, day + rng.randint(10, 20)) for row, day in enumerate(begun)}
        history[4] = rng.randint(0, 40), None
        links = [
            [(r, rng.choice(("FS", "SS")), rng.randint(0, 4)) for r in rng.sample(range(row), 2)]
            if row > 1
            else []
            for row in range(9)
        ]
        lines = [ACTUAL]
        for row, duration in enumerate(durations):
            start, end = history.get(row, (None, None))
            cell = ";".join(f"{r + 1}{kind}+{lag}d" for r, kind, lag in links[row])
            dates = "" if start is None else workdays[start], workdays[end - 1] if end else ""
            lines.append(f"{row + 1},t,{duration} days,{cell},{dates[0]},{dates[1]}")
        found, right = scheduled(*lines, distribution="fixed"), length(history, links, durations)
        assert found.critical_path_length == approx(right) == found.mean_makespan, seed
        for row, task in enumerate(found.tasks):
            longer = [own + 1e-6 * (r == row) for r, own in enumerate(durations)]
            slope = (length(history, links, longer) - right) / 1e-6
            assert task.sensitivity == approx(slope, abs=1e-5), (seed, row)
