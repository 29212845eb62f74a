"""Fields that hand their values on, as a timer's slots do, are traced in linear time."""

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad._backends.traced import recording, trace
from support.traced import CONTINUOUS, DECIDING, Randomly


class Delay(sg.Model):
    steps, minimize, rate = 3, "x", sg.Param(0.5, bounds=(0, 1))

    def __init__(self, slots):
        self.slots = slots

    def start(self, rng):
        return sg.State(x=np.ones(4), past=sg.Window(np.ones(4), self.slots))

    def step(self, s, t, rng):
        return sg.State(x=self.rate * s.past[-1], past=s.past.push(s.x))


class Wait(Delay):
    def start(self, rng):
        return sg.State(x=np.ones(4), timer=sg.Timer(4, self.slots))

    def step(self, s, t, rng):
        timer = s.timer.tick().cancel(s.x > 9)
        return sg.State(x=s.x + timer.rings, timer=timer.set(rng.bernoulli(self.rate), self.slots))


class Stages(Delay):
    """A chain that is made by hand."""

    def start(self, rng):
        return sg.State(x=9, line=sg.State(**{str(i): 0 for i in range(self.slots)}))

    def step(self, s, t, rng):
        counts = list(vars(s.line).values())
        moves = [rng.poisson(self.rate, ()), *(rng.binomial(n, 0.5, ()) for n in counts)]
        line = {str(i): n + moves[i] - moves[i + 1] for i, n in enumerate(counts)}
        return sg.State(x=s.x + moves[-1], line=sg.State(**line))


@pytest.mark.parametrize("model", [Delay, Wait, Stages])
def test_ten_times_the_slots_take_ten_times_the_operations(model, monkeypatch):
    calls = []

    def counted(method):
        return lambda *more, **options: calls.append(None) or method(*more, **options)

    for name in ("do", "input"):
        monkeypatch.setattr(trace.Trace, name, counted(getattr(trace.Trace, name)))

    def operations(slots):
        calls.clear()
        sg.Problem(model(slots), mode=sg.smooth()).value_and_grad([0.5], [0])
        return len(calls)

    assert operations(60) < 11 * operations(6)


def test_a_gradient_passes_through_a_whole_window():
    problem = sg.Problem(Delay(50), steps=3 * 51)
    assert problem.value_and_grad([0.5], [0]).grad[0] == approx(4 * 3 * 0.5**2)


class Rounds(sg.Model):
    """Each field would seem real and smooth, from the graph of the step in which x is 0 or 1."""

    steps, rate = 3, sg.Param(0.7)

    def start(self, rng):
        return sg.State(x=0, whole=0, kept=0, truth=0, both=0, bits=0)

    def step(self, s, t, rng):
        return sg.State(
            x=s.x + self.rate,
            whole=np.floor(s.x),
            kept=sg.where(t > 1, s.kept, s.x.astype(int)),
            truth=s.x.astype(bool),
            both=np.logical_and(s.x, t),
            bits=s.whole & s.kept,
        )


@pytest.mark.parametrize(
    "model", [Rounds(), Wait(5), Stages(5), *(Randomly(i, CONTINUOUS + DECIDING) for i in range(3))]
)
def test_the_fields_hold_what_tracing_step_by_step_finds(model, monkeypatch):
    def traits():
        return sg.trace(model).engines.recording(sg.exact).traits

    found = traits()
    monkeypatch.setattr(
        recording, "spread", lambda steps: {a: a.traits.joined(b.traits) for a, b in steps.items()}
    )
    assert found == traits()
