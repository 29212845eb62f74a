"""Task tables, written by the tests."""

import simgrad as sg

PSPLIB = """************************************************************************
PRECEDENCE RELATIONS:
jobnr.    #modes  #successors   successors
   1        1          2           2   3
   2        1          1           4
   3        1          1           4
   4        1          0
************************************************************************
REQUESTS/DURATIONS:
jobnr. mode duration  R 1
------------------------------------------------------------------------
  1      1     0       0
  2      1     8       4
  3      1     4      10
  4      1     0       0
************************************************************************
"""
PLAIN = "ID,Name,Duration,Predecessors"
P6 = "Activity ID,Activity Name,Original Duration"


def scheduled_in(folder):
    def run(*lines, **settings):
        (path := folder / "plan.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return sg.schedule(path, **{"replications": 200, "progress": False} | settings)

    return run


def notes(result):
    return " ".join(result.notes)
