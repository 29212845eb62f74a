"""The audit of recorded states finds each kind of fault, and nothing else."""

import itertools

import pytest

from simgrad import traffic
from simgrad.traffic._validate.state_audit import StateAudit

# Links: the main road, the side road, a walk across the side road, and an arrow.
STATES = ("GrGr", "Grrr", "yrrr", "rrrG", "rrry", "rurr", "rGrr", "ryrr", "rrrr")
TIMES = (20, 18, 3, 15, 3, 2, 30, 4, 2)
FOES = {0: [1], 1: [0, 2, 3], 2: [1], 3: [1]}


def faults(changes, today=None, **settings):
    phases = tuple(traffic.Phase(duration=t, state=s) for t, s in zip(TIMES, STATES, strict=True))
    shown = [(changes.get(i, t), s) for i, (t, s) in enumerate(zip(TIMES, STATES, strict=True))]
    times, states = zip(*(row for row in shown * 3 if row[0]), strict=True)
    record = list(zip(itertools.accumulate(times, initial=0), states, strict=False))
    audit = StateAudit(today or traffic.Program(phases=phases), FOES, [2], 1.0, **settings)
    return "; ".join(audit.faults([record]))


@pytest.mark.parametrize("changes", [{}, {3: 5, 6: 5}, {0: 40, 1: 19, 7: 5}])
def test_other_greens_and_longer_safety_times_pass(changes):
    assert faults(changes) == ""


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({0: 19}, "link 2 19 s of walk, not today's 20 s"),
        ({1: 17}, "link 2 25 s of intergreen, not today's 26 s"),
        ({7: 3, 8: 3}, "link 1 3 s of yellow"),
        ({5: 1, 4: 4}, "link 1 1 s of red-yellow"),
        ({8: 1}, "link 1 5 s of intergreen"),
        ({7: 0}, "goes from rGrr to rrrr"),
    ],
)
def test_a_shorter_or_missing_safety_time_is_named(changes, fault):
    assert fault in faults(changes)


def test_a_walk_that_may_be_shorter_still_needs_its_clearance():
    assert faults({0: 5}, times_walks=False) == ""
    assert "intergreen" in faults({0: 5, 1: 5}, times_walks=False)


def test_an_actuated_program_is_taken_at_its_least_times():
    phases = (traffic.Phase(duration=1, state=s, min_duration=t) for t, s in zip(TIMES, STATES, strict=True))  # fmt: skip
    today = traffic.Program(phases=tuple(phases), kind="actuated")
    assert faults({}, today) == "" and "3 s of yellow" in faults({7: 3}, today)
