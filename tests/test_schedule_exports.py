"""Schedules as MS Project and Primavera P6 export them."""

import csv
import io
import json
import random

import openpyxl
import pytest
from openpyxl.styles import Alignment
from pytest import approx

import simgrad as sg
from support.commands import command
from support.damage import damaged
from support.schedules import P6, PLAIN, notes, scheduled_in


@pytest.fixture
def scheduled(tmp_path):
    return scheduled_in(tmp_path)


def workbook(path, **sheets):
    """Numbers become numbers, and leading spaces a cell's indent."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, lines in sheets.items():
        sheet = book.create_sheet(title)
        for row, texts in enumerate(csv.reader(io.StringIO("\n".join(lines))), 1):
            for column, text in enumerate(texts, 1):
                is_number = text.lstrip("-").replace(".", "", 1).isdigit()
                cell = sheet.cell(row, column, float(text) if is_number else text.strip() or None)
                cell.alignment = Alignment(indent=(len(text) - len(text.lstrip())) // 3)
    book.save(path)
    return sg.schedule(path, replications=200, progress=False)


# Id, name, days, predecessors, level, outline number, whether it is a summary, and its parent.
HOUSE = [
    (0, "House", 37, "", 0, "0", "Yes", ""),
    (1, "Ground", 15, "", 1, "1", "Yes", 0),
    (2, "Dig", 5, "", 2, "1.1", "No", 1),
    (3, "Pour", 10, "2", 2, "1.2", "No", 1),
    (4, "Shell", 12, "1", 1, "2", "Yes", 0),
    (5, "Walls", 8, "", 2, "2.1", "No", 4),
    (6, "Roof", 4, "5", 2, "2.2", "No", 4),
    (7, "Fit out", 10, "4", 1, "3", "No", 0),
]
OUTLINES = {
    "Outline Level": 4, "Outline Number": 5, "WBS": 5, "Summary": 6, "Parent": 7, "Level": 4,
    "indent": None,
}  # fmt: skip


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("first", [0, 1], ids=["with row 0", "without"])
@pytest.mark.parametrize("column", OUTLINES)
def test_summaries_give_the_result_of_their_tasks(column, first, kind, scheduled, tmp_path):
    place = OUTLINES[column]
    lines = [PLAIN + f",{column}" * bool(place)] + [
        f"{row[0]},{'' if place else '   ' * (row[4] - first)}{row[1]},{row[2]} days,{row[3]}"
        + (f",{row[place]}" if place else "")
        for row in HOUSE[first:]
    ]
    found = scheduled(*lines) if kind == "csv" else workbook(tmp_path / "p.xlsx", Tasks=lines)
    flat = scheduled(PLAIN, "2,Dig,5,", "3,Pour,10,2", "5,Walls,8,3", "6,Roof,4,5", "7,Fit,10,6")
    assert found.critical_path_length == 37
    assert [task.task for task in found.tasks] == ["2", "3", "5", "6", "7"]
    assert found.quantiles == approx(flat.quantiles)
    assert "differ" not in notes(found)


def test_the_default_workbook_of_ms_project(tmp_path):
    found = workbook(
        tmp_path / "plan.xlsx",
        Resource_Table=["ID,Name,Initials,Type,Code", "1,Ann,A,Work,7"],
        Task_Table=[
            "ID,Active,Task Mode,Name,Duration,Start,Finish,Predecessors,Outline Level,Notes",
            "1,Yes,Auto Scheduled,Build,14.5 days?,5 January 2026 08:00,,,1,",
            "2,Yes,Auto Scheduled,Dig,1 wk,5 January 2026 08:00,,,2,",
            "3,Yes,,,,,,,0,",
            "4,No,Auto Scheduled,Old,3 edays,,,2SS+1 ehr,2,",
            "5,Yes,Auto Scheduled,Pour,10 days?,,,2FS-4 hrs,2,wet",
            "6",
            '7,Yes,Manually Scheduled,Done,0 days,,,"1,5FF+1 mon",1,',
        ],
        Assignment_Table=["Task Name,Resource Name,% Work Complete,Work,Units", "Dig,Ann,0,8h,1"],
    )
    assert (found.critical_path_length, found.unit) == (34.5, "days")
    assert [task.name for task in found.tasks] == ["Dig", "Pour", "Done"]
    for said in ("8 hours a day", "5 days a week", "20 days a month", "manual", '"Notes"'):
        assert said in notes(found)


TASK = [
    "task_code,status_code,wbs_id,task_name,target_drtn_hr_cnt,pred_list,delete_record_flag",
    "Activity ID,Activity Status,WBS Code,Activity Name,Original Duration(d),(*)Predecessors,Delete This Row",
    "A10,Not Started,P.1,Dig,20,,",
    "A20,Not Started,P.1.1,Pour,10,A10,",
    'A30,Not Started,P.2,Walls,4,"A10, A20",',
]
TASKPRED = [
    "pred_task_id,task_id,pred_type,PREDTASK__status_code,lag_hr_cnt,delete_record_flag",
    "Predecessor,Successor,Relationship Type,(*)Predecessor Activity Status,Lag(d),Delete This Row",
    "A10,A20,SS,Not Started,12,",
    "A20,A30,FS,Not Started,-1,",
    "A10,A30,FF,Not Started,0,",
    "A30,A10,FS,Not Started,0,d",
]


@pytest.mark.parametrize("rows", [(0, 1), (0,), (1,)], ids=["both headers", "fields", "titles"])
def test_primaveras_workbook_has_its_links_on_a_sheet_of_their_own(rows, tmp_path):
    tasks, links = ([*(own[row] for row in rows), *own[2:]] for own in (TASK, TASKPRED))
    found = workbook(tmp_path / "p6.xlsx", TASKPRED=links, TASK=tasks, USERDATA=["user_data", "x"])
    assert found.critical_path_length == 25
    assert found.unit == ("days" if 1 in rows else None)


def test_primaveras_fields_are_known_under_titles_in_any_language(scheduled):
    found = scheduled(TASK[0], "Kennung,Stand,PSP,Bezeichnung,Dauer(h),Vorher,Löschen", *TASK[2:])
    assert (found.critical_path_length, found.unit) == (34, "hours")
    assert "no kinds or lags" in notes(found)


def test_primaveras_table_of_activities_has_bands_and_levels_of_effort(scheduled):
    found = scheduled(
        P6 + ",Activity Type,Predecessors,Predecessor Details,Successors",
        "H1,House,17,Task Dependent,,,",
        "  General,,17,,,,",
        '    A10,Dig,10,Task Dependent,,,"A20, A40"',
        '    A40,Watch,90*,Level of Effort,"A10, A30","A10: SS, A30: FF",',
        "    General,,15,,,,",
        "      A20,Pour,15d,Task Dependent,A10,A10: SS 2,A30",
        '      A30,End,0,Finish Milestone,"A10, A20","A10: FS -3, A20: FF",A40',
    )
    assert found.critical_path_length == 17
    assert [(task.task, task.critical) for task in found.tasks] == [
        (own, True) for own in ("A10", "A20", "A30")
    ]


# Each has the critical path that is given first.
READ = {
    "start to start": (12, PLAIN, "1,a,10 days,", "2,b,9 days,1SS+3 days"),
    "finish to finish": (12, PLAIN, "1,a,10,", "2,b,9,1ff + 2d"),
    "start to finish": (13, PLAIN, "1,a,10,", "2,b,9,1SF+13"),
    "a lead in percent": (14, PLAIN, "1,a,10,", "2,b,9,1FS-50%"),
    "a lag with no kind": (21, PLAIN, "1,a,10,", "2,b,9,1+2d"),
    "a kind in brackets": (12, PLAIN, "A,a,10,", "B,b,1,", 'C,c,9,"A (SS+3), B (FS)"'),
    "a typeset minus": (17, PLAIN, "1,a,10,", "2,b,9,1FS\N{MINUS SIGN}2"),
    "an id that ends in FS": (15, PLAIN, "A,a,2,", "AFS,b,10,", "C,c,4,AFS", "D,d,4,AFSFS+1"),
    "ids with hyphens": (12, PLAIN, "SS-1,a,10,", "SS,b,1,SS-1", "C,c,4,SS-1FS-2"),
    "a decimal comma": (20.5, "ID;Name;Duration;Predecessors", "1;a;10 days;", "5;b;1 day;", '6;c;9 days;"1FS+1,5 days;5"'),
    "a comma after a lag": (39, PLAIN, "1,a,10,", "5,b,30,", '6,c,9,"1FS+1,5"'),
    "spaces between links": (39, PLAIN, "1,a,10,", "5,b,30,", "6,c,9,1FS 5"),
    "successors": (12, "ID,Duration,Successors", "1,10,2SS+3", "2,9,"),
    "both directions": (12, "ID,Duration,Predecessors,Successors", "1,10,,2", "2,9,1SS+3,"),
    "lists of kinds and lags": (14, PLAIN + ",Type,Lag", "1,a,10,,,", "2,b,4,,,", '3,c,9,"1,2","SS,FS","2,1"'),
    "one lag for all": (21, PLAIN + ",Lag", "1,a,10,,0", "2,b,4,,", '3,c,9,"1,2",2'),
    "a kind in words": (12, PLAIN + ",Relationship Type,Lag (days)", "1,a,10,,,", "2,b,9,1,Start-to-Start (SS),3"),
    "a lead in a column": (16, PLAIN + ",Lead", "1,a,10,,", "2,b,9,1,3"),
    "a lead who is a person": (19, PLAIN + ",Lead,Type", "1,a,10,,Ann,Fixed Units", "2,b,9,1,Bo,Fixed Work"),
    "numbered columns": (14, "ID,Duration,Predecessor 1,Type 1,Predecessor 2,Lag 2", "1,10,,,,", "2,4,,,,", "3,9,1,SS,2,1"),
    "a row for each link": (14, PLAIN + ",Link,Lag", "1,a,10,,,", "2,b,4,,,", "3,c,9,1,SS,2", "3,c,9,2,FS,1"),
    "further links below": (14, PLAIN + ",Link,Lag", "1,a,10,,,", "2,b,4,,,", "3,c,9,1,SS,2", ",,,2,FS,1"),
    "id, not unique id": (19, "Unique ID," + PLAIN, "2,1,a,10,", "1,2,b,4,", "7,3,c,9,1"),
    "unique id": (13, "Unique ID,ID,Duration,Unique ID Predecessors", "2,1,10,", "1,2,4,", "7,3,9,1"),
    "numbers of rows": (19, "Task Name,Duration,Predecessors", "a,10,", "a,4,", "c,9,1"),
    "names that begin with numbers": (19, "Task,Duration,Predecessors", "2 dig,10,", "", "1 pour,9,2 dig"),
    "a cut list, and successors": (19, "ID,Duration,Predecessors,Successors", "1,1,,3", "2,10,,3", '3,9,"1,...",'),
    "a leveling delay": (21, PLAIN + ",Leveling Delay", "1,a,10 days,,0 edays", "2,b,9 days,1,2 days"),
    "hours and minutes": (2.5, "task,duration,predecessors", "a,2 hrs,", "b,30 mins,a"),
    "days and hours in one cell": (4.5, P6 + ",Predecessors", "A1,a,2d 4h,", "A2,b,2d,A1"),
    "a column of units": (15, PLAIN + ",Unit", "1,a,2,,weeks", "2,b,5,1,days"),
    "elapsed weeks": (25, PLAIN, "1,a,10 days,", "2,b,2 ewks,1FS+7 edays"),
    "units after headings": (3, "Task,Task hours,Min days,duration_d,Max in days,Depends on", "a,40,1,2,6,"),
    "units under headings": (2.5, "Task,Duration,Predecessors,Lag", ",hours,,minutes", "a,1,,", "b,1,a,30"),
    "estimates left at 0": (6, PLAIN + ",Optimistic Duration,Pessimistic Duration", "1,a,2d,,1d,6d", "2,b,3d,1,0d,0d"),
    "all elapsed": (4.5, PLAIN, "1,a,4 edays,", "2,b,12 ehrs,1"),
    "a milestone with no duration": (10, PLAIN + ",Milestone", "1,a,10,,No", "2,b,,1,Yes"),
    "a title between tasks": (19, "task,duration,predecessors", "a,10,", "Later,,", "b,9,a"),
    "an inactive task in a chain": (19, PLAIN + ",Active", "1,a,10,,Yes", "2,b,40,1,No", "3,c,9,2,Yes"),
    "an inactive task's overlap": (10, PLAIN + ",Active", "1,a,10,,Yes", "2,b,40,1SS,No", "3,c,9,2,Yes"),
    "an inactive summary": (4, PLAIN + ",Active,Outline Level", "1,s,40,,No,1", "2,b,40,,,2", "3,c,4,,Yes,1"),
    "a summary of inactive tasks": (6, PLAIN + ",Active,Outline Level", "1,a,2,,Yes,1", "2,s,40,1,Yes,1", "3,b,40,,No,2", "4,c,4,2,Yes,1"),
    "a cancelled task": (10, PLAIN + ",Status", "1,a,10,,On Schedule", "2,b,40,1,Cancelled"),
    "a collapsed summary": (19, PLAIN + ",Summary,Outline Level", "1,s,10,,Yes,1", "2,b,9,1,No,1"),
    "summaries filtered out": (19, PLAIN + ",Summary,Outline Level", "1,a,10,,No,2", "2,b,9,1,No,3"),
    "an indent that is a slip": (19, PLAIN, "1,a,10,", "2,   b,9,1"),
    "dotted ids of plain tasks": (15, PLAIN, "1,a,10,", "1.1,b,3,", "1.2,c,4,1.1", '2,d,5,"1,1.2"'),
    "dotted ids of a summary": (16, PLAIN, "1,x,9,", "2,s,7,1", "2.1,b,3,", "2.2,c,4,2.1"),
    "codes and a flag": (12, PLAIN + ",WBS,Summary", "1,s,10,,1,Yes", "2,b,7,,1.1,No", "3,c,5,1,2,No"),
    "codes and no summary": (15, PLAIN + ",WBS,Summary", "1,s,10,,1,No", "2,b,7,,1.1,No", "3,c,5,1,2,No"),
    "indents that dates bear out": (6, PLAIN + ",Start,Finish", "1,s,6d,,2026-01-05,2026-01-12", "2,   b,5d,,2026-01-05,2026-01-12", "3,c,1d,1,,"),
    "units of quantities": (17, PLAIN + ",Quantity,Unit", "1,a,5,,100,m", "2,b,12,1,40,h"),
    "quantities of time": (17, PLAIN + ",Unit,Qty", "1,a,5,,wk,3", "2,b,12,1,h,40"),
    "units of another number": (17, PLAIN + ",Size,Unit", "1,a,5,,100,m", "2,b,12,1,40,h"),
    "units of durations, and quantities": (15, "ID,Duration,Unit,Predecessors,Quantity", "1,2,wk,,7", "2,5,d,1,8"),
    "a plain task as long as a chain": (9, PLAIN, "1,s,9,", "2,a,2,", "3,b,3,2", "4,c,4,3"),
    "one that is said to be no summary": (9, PLAIN + ",Summary", "1,s,9d,,No", "2,a,2d,,No", "3,b,3d,2,No", "4,c,4d,3,No"),
    "a task put in later": (19, PLAIN, "1,a,10,", "1.1,b,9,1"),
}  # fmt: skip


@pytest.mark.parametrize("case", READ)
def test_a_table_has_its_critical_path(case, scheduled):
    length, *lines = READ[case]
    assert scheduled(*lines).critical_path_length == approx(length)


DATED = PLAIN + ",Start,Constraint Type,Constraint Date"
REFUSED = {
    "an unknown kind": ('line 4: "XS".* no kind', PLAIN + ",Link Type", "1,a,1,,", "2,b,1,1,SS", "3,c,1,1,XS"),
    "two kinds": ("line 3: .*given twice", PLAIN + ",Link Type", "1,a,1,,", "2,b,1,1SS,FF"),
    "too few lags": ("line 3: .*lists 2, but the row has 1", PLAIN + ",Lag", "1,a,1,,", "2,b,1,1,2;3"),
    "a lag with no link": ("line 2: .*belongs to no link", PLAIN + ",Lag", "1,a,1,,4"),
    "a lag or a list": ("line 4: .*a lag, or a list", PLAIN, "1,a,1,", "2,b,1,", "3,c,1,1+2"),
    "a cut list": ("line 4: .*cut short", PLAIN, "1,a,1,", "2,b,1,", '3,c,1,"1,2..."'),
    "only unique ids": ('line 3: .*\n.*"Unique ID" is another', "Unique ID,Name,Duration,Predecessors", "4,a,1,", "1,b,1,1"),
    "rows under row 0": ('line 4: .*\nAdd the column "ID"', "Name,Duration,Predecessors", "all,2,", "   a,1,", "   b,1,1"),
    "a link to its summary": ('cycle.*\n.*summary "1"', PLAIN + ",Outline Level", "1,s,1,,1", "2,b,1,1,2"),
    "a loop of overlaps": ("cycle", PLAIN, "1,a,1,2FF", "2,b,1,1SS"),
    "a summary of unknown extent": ("line 3: .*\n.*Outline Level", PLAIN + ",Summary", "1,a,1,,No", "2,s,2,1,Yes", "3,t,2,,Yes", "4,b,2,,No"),
    "codes that do not fit": ('line 2: is "s" a summary.*10 and the rows under it 7', PLAIN + ",WBS", "1,s,10,,1", "2,b,7,,1.1", "3,c,5,1,2"),
    "indents that do not fit": ('line 2: is "s" a summary', PLAIN, "1,s,10,", "2,   b,7,", "3,c,5,1"),
    "ids of which some fit": ('line 4: is "t" a summary', PLAIN, "1,s,7,", "1.1,b,7,", "2,t,9,1", "2.1,c,5,"),
    "an export's unmarked summary": ('line 2: is "s" a summary.* 3 rows', PLAIN, "1,s,9d,", "2,a,2d,", "3,b,3d,2", "4,c,4d,3"),
    "unmarked summaries with links": ('line 2: is "s" a summary', PLAIN, "1,s,5d,", "2,a,2d,", "3,b,3d,2", "4,t,7d,1", "5,c,3d,", "6,d,4d,5"),
    "units in headings": ("line 2: .*hours and days.*\n.*--hours-per-day", "id,Duration (days),Crash duration (hours),predecessors", "1,20,16,"),
    "a number with no unit": ("line 3: 3 has no unit", PLAIN, "1,a,2 wks,", "2,b,3,1"),
    "a lag in hours alone": ("line 3: .*durations have no unit", PLAIN, "1,a,2,", "2,b,3,1FS+4h"),
    "elapsed days": ("line 3: .*day of the week", PLAIN, "1,a,2 days,", "2,b,3 edays,1"),
    "minutes or months": ("line 3", PLAIN, "1,a,2 days,", "2,b,3m,1"),
    "another calendar": ("line 3: .*\n.*--hours-per-day", PLAIN + ",Calendar", "1,a,2 days,,24 Hours", "2,b,3 hrs,1,24 Hours"),
    "two calendars": ("line 3: .*different calendars", PLAIN + ",Task Calendar", "1,a,2,,None", "2,b,3,1,7 days"),
    "neither yes nor no": ("line 3: .*neither yes nor no", PLAIN + ",Active", "1,a,2,,Yes", "2,b,3,1,Maybe"),
    "over 100 percent": ("line 2: .*from 0 to 100", PLAIN + ",% Complete", "1,a,2,,120%"),
    "a constraint with no date": ("line 2: .*date.\n.*--ignore", DATED, "1,a,2,,2026-01-05,Must Start On,NA"),
    "day or month": ("day first, or month first", DATED, "1,a,2,,5/1/2026,Must Start On,6/1/2026"),
}  # fmt: skip


@pytest.mark.parametrize("case", REFUSED)
def test_a_doubt_is_named(case, scheduled):
    message, *lines = REFUSED[case]
    with pytest.raises(sg.InputError, match=message):
        scheduled(*lines)


NOTED = {
    "any other column": ('not used: "Std dev"', PLAIN + ",Std dev", "1,a,2,,1"),
    "a latest date": ("moves no task", DATED, "1,a,2,,2026-01-05,Finish No Later Than,2026-01-06"),
    "dates that hold tasks": ('differ in "Start"', PLAIN + ",Start", "1,a,2,,2026-01-05", "2,b,2,,2026-03-02"),
    "a summary that is longer": ("lasts 9 in the file, and 2", PLAIN + ",Outline Level", "1,s,9,,1", "2,b,2,,2"),
    "a summary that is not marked": ('as long as the rows below them: "s"', PLAIN, "1,s,5,", "2,a,2,", "3,b,3,2"),
    "one with links": ('below them: "s"', PLAIN, "1,x,9,", "2,s,5,1", "3,a,2,", "4,b,3,3"),
    "dates of completion": ('nothing is made of "5 Jan"', PLAIN + ",Completed", "1,a,2,,5 Jan"),
    "an unknown status": ('nothing is made of "On hold"', PLAIN + ",Status", "1,a,2,,On hold"),
}  # fmt: skip


@pytest.mark.parametrize("case", NOTED)
def test_what_could_change_the_answer_is_said(case, scheduled):
    said, *lines = NOTED[case]
    assert said in notes(scheduled(*lines))


def test_a_stated_calendar_converts_times_and_costs(scheduled):
    lines = (
        "task,Duration (weeks),Crash duration (hours),predecessors,Cost per day",
        "a,20,600,,100",
    )
    found = scheduled(*lines, days_per_week=6, hours_per_day=10, budget=900, distribution="fixed")
    assert found.unit == "weeks" and found.shortening.gain == approx(1.5, abs=0.01)
    found = scheduled(*lines, days_per_week=6, hours_per_day=10, budget=1e5, distribution="fixed")
    assert found.shortening.mean_makespan == approx(10, abs=0.01)
    with pytest.raises(sg.InputError, match="--days-per-week"):
        scheduled("task,Duration (weeks),predecessors,Cost per day", "a,20,,100", budget=700)
    found = scheduled(PLAIN, "1,a,2 days,", "2,b,14 edays,1FS+3.5ed", days_per_week=6)
    assert found.critical_path_length == approx(17)


def test_an_exports_cost_is_no_price_of_time(scheduled):
    with pytest.raises(sg.InputError, match="a budget needs costs"):
        scheduled(PLAIN + ",Outline Level,Cost", "1,a,2 days,,1,$900.00", budget=100)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("% Complete", ("100%", "60%", "0%")),
        ("Percent_Complete", (1, 0.6, 0)),
        ("Activity % Complete(%)", (100, 60, "")),
        ("Remaining Duration", (0, 4, 8)),
        ("Actual Duration", (5, 6, 0)),
        ("Activity Status,Remaining Duration", ("Completed,5", "In Progress,4", "Not Started,8")),
    ],
)
def test_only_the_work_that_is_left_is_uncertain(column, values, scheduled):
    rows = ("1,a,5,", "2,b,10,1", "3,c,8,2")
    found = scheduled(f"{PLAIN},{column}", *(f"{r},{v}" for r, v in zip(rows, values, strict=True)))
    rest = scheduled(PLAIN, "1,a,0,", "2,b,4,1", "3,c,8,2")
    assert found.critical_path_length == approx(23)
    assert found.quantiles == approx({level: 11 + end for level, end in rest.quantiles.items()})
    assert found.tasks[0].sensitivity == 0 and "left takes 12 " in notes(found)


def test_finished_work_cannot_be_shortened(scheduled):
    lines = PLAIN + ",% Complete,Cost per day", "1,a,50,,100%,1", "2,b,10,1,60%,10"
    plan = scheduled(*lines, budget=1000, distribution="fixed").shortening
    assert {cut.task: cut.shorten_by for cut in plan.tasks} == approx({"2": 2}, abs=0.01)


def test_an_actual_duration_replaces_the_planned_one(scheduled):
    header = P6 + ",Predecessors,Actual Duration,Remaining Duration"
    found = scheduled(header, "A1,a,5,,9,0", "A2,m,0,A1,0,0", "A3,b,10,A2,7,6", "A4,c,1,A3,0,1")
    assert found.critical_path_length == 23


def test_work_done_out_of_sequence_is_not_done_again(scheduled):
    lines = PLAIN + ",% Complete", "1,a,10,,0%", "2,b,20,1,75%", "3,c,1,2,0%"
    assert scheduled(*lines).critical_path_length == 21
    assert scheduled(*lines, status_time=15).critical_path_length == 31


@pytest.mark.parametrize(("today", "length"), [(8, 17), (10, 19), (14, 23)])
def test_no_work_is_left_before_the_status_time(today, length, scheduled):
    lines = PLAIN + ",% Complete", "1,a,10,,100%", "2,b,9,,0%", "3,c,7,1,0%"
    assert scheduled(*lines, status_time=today).critical_path_length == length


@pytest.mark.parametrize(
    ("start", "constraint", "length"),
    [
        ("2026-01-05", "Start No Earlier Than,2026-01-19", 14),
        ("Mon 1/5/26", "Must Start On,Mon 2/2/26", 24),
        ("05-Jan-26", "Finish On or After,23-Jan-26*", 15),
        ("46027.33", "Start On,46041", 14),
        ("2026-01-05", "Start No Earlier Than,2026-01-06", 6),
    ],
)
def test_a_task_waits_for_its_constraints_date(start, constraint, length, scheduled):
    lines = DATED, f"1,a,2 days,,{start},As Soon As Possible,NA", f"2,b,4 days,1,,{constraint}"
    assert scheduled(*lines).critical_path_length == length
    assert scheduled(*lines, ignore="constraint type").critical_path_length == 6


def test_the_command_takes_the_calendar_and_states_its_unit(tmp_path):
    (tmp_path / "p.csv").write_text(PLAIN + ",Calendar\n1,a,20 hrs,,Site\n2,b,1 day,1,Shop\n")
    flags = "--hours-per-day", 10, "--ignore", "Calendar", "--deadline", 4, "--replications", 100
    done = command("schedule", "p.csv", *flags, "--out", "o", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["critical_path_length"] == 3
    assert "Probability of ending by 4 days" in done.stderr
    assert sg.Schedule.load(tmp_path / "o").unit == "days"


def test_a_model_that_has_no_lags_refuses_a_file_with_some(tmp_path):
    (path := tmp_path / "p.csv").write_text(PLAIN + "\n1,a,2,\n2,b,1,1SS+1\n")
    with pytest.raises(sg.InputError, match="only finish-to-start"):
        sg.models.activities(schedule=path)


def test_a_damaged_export_is_read_or_refused(tmp_path):
    path, refused = tmp_path / "p.csv", 0
    for seed, (_, *lines) in enumerate([*READ.values(), *NOTED.values()] * 3):
        path.write_bytes(damaged("\n".join(lines).encode(), random.Random(seed)))
        try:
            found = sg.schedule(path, replications=2, distribution="fixed", progress=False)
            assert found.mean_makespan > 0 or not found.critical_path_length
        except sg.InputError:
            refused += 1
    assert 0 < refused < seed


def test_indents_show_a_summary_in_columns_by_name_too():
    names, links = ["Ground", "   Dig", "   Pour"], ["", "", "2"]
    tasks = {"ID": [1, 2, 3], "Name": names, "Duration": [15, 5, 10], "Predecessors": links}
    found = sg.schedule(tasks, replications=200, progress=False)
    assert len(found.tasks) == 2 and found.critical_path_length == 15
