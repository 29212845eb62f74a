"""Generates the function that runs a loop over agents.

A turn reads the arrays as they were before it, and its changes are stored at its end. An adjoint
first runs the turns again and logs each value that they overwrite. It then undoes them one by one,
so its memory grows with the number of changes, and not with the size of the state.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from simgrad._backends.traced.nodes import Level, Node
from simgrad._backends.traced.turns import whole  # noqa: F401 - It fills the table of storers.
from simgrad._backends.traced.turns.arithmetic import NAN
from simgrad._backends.traced.turns.ir import MAX_UNROLLED, Code, Place, double
from simgrad._backends.traced.turns.plan import Plan, Sweep, needed_in_turn, origin
from simgrad._backends.traced.turns.turn import UPDATES
from simgrad._backends.traced.turns.values import NO_PERMUTATION, STOPPED, Located, Values, fail

_ENTRY_BYTES = 16
_TURNS_BETWEEN_POLLS = 128


def _updates_of(before: Node, after: Node) -> list[Node] | None:
    """Return the updates that lead from one to the other, or None if more than those is done."""
    updates, node = [], origin(after)
    while node.level == Level.TURN and node.operation.name in UPDATES and node.size == before.size:
        updates.append(node)
        node = origin(node.operands[0])
    return updates[::-1] if node is before else None


class _Log:
    """A stack of addresses, each with the value that was there."""

    def __init__(self, c: Code, turns: int) -> None:
        self.most_per_turn = 0
        self._code, self._turns, self._entries = c, turns, c.name()
        self._height, self._heights = c.variable(0, "i64"), c.scratch(8 * turns)

    def _entry(self, height: Place) -> tuple[str, str]:
        c = self._code
        entry = c.address(self._entries, c.times(height, _ENTRY_BYTES), "i8")
        return entry, c.address(entry, 1, "ptr")

    def begin(self, turn: str) -> None:
        self._code.store(self._code.load(self._height, 0, "i64"), self._heights, turn, "i64")

    def push(self, address: str) -> None:
        c = self._code
        height = c.load(self._height, 0, "i64")
        where, what = self._entry(height)
        c.store(address, where, 0, "ptr")
        c.store(c.load(address), what)
        c.store(c.plus(height, 1), self._height, 0, "i64")

    def undo(self, turn: Place) -> None:
        c = self._code
        top, bottom = c.load(self._height, 0, "i64"), c.load(self._heights, turn, "i64")
        with c.loop(c.plus(top, c.times(bottom, -1))) as number:
            where, what = self._entry(c.plus(top, c.plus(c.times(number, -1), -1)))
            c.store(c.load(what), c.load(where, 0, "ptr"))
        c.store(bottom, self._height, 0, "i64")

    def reserve(self) -> None:
        self._code.scratch(self._turns * self.most_per_turn * _ENTRY_BYTES, self._entries)


class _Generator:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.code = c = Code(plan.dtype)
        self._arrays = {
            node: c.load("%operands", number, "ptr") for number, node in enumerate(plan.operands)
        }
        ends = np.cumsum([0, *(node.size for node in plan.results)]).tolist()
        self._result_size = ends[-1]
        for node, first in zip(plan.results, ends, strict=False):
            self._arrays[node] = c.address("%result", first)
        self._logged: set[Node] = set()
        self._log: _Log | None = None
        self._agents = ""

    def write(self) -> None:
        c, plan = self.code, self._plan
        turns = self._list_agents()
        if plan.backward is None:
            self._sweep(plan.forward, turns)
        else:
            self._logged = set(needed_in_turn(plan.backward.after)) & set(plan.forward.before)
            if self._logged:
                self._arrays |= {node: c.array(node.size) for node in plan.forward.before}
                self._log = _Log(c, plan.count)
                self._sweep(plan.forward, turns)
                self._log.reserve()
            self._sweep(plan.backward, turns)
        c.emit("ret i64 0")

    def _values(self) -> Values:
        return Values(self.code, self._plan, self._arrays)

    def _spoil_if(self, condition: str) -> None:
        """A loop that does not know where to write has no result."""
        c = self.code
        if condition != "false":
            with c.rarely(condition):
                c.each(self._result_size, lambda place: c.store(NAN, "%result", place))
                c.leave(0)

    def _list_agents(self) -> Place:
        """List those who have a turn, and return their number."""
        c, plan, values = self.code, self._plan, self._values()
        if plan.order is None and plan.among is None:
            return plan.count
        self._agents, turns = c.scratch(4 * plan.count), c.variable(0, "i64")
        seen = c.scratch(plan.count)
        with c.loop(plan.count) as number:
            c.store(0, seen, number, "i8")
        with values.loop(plan.count) as agent:
            if plan.order is not None:
                agent = self._checked_agent(values.read(plan.order, agent), seen)
            turn = c.load(turns, 0, "i64")
            c.store(c.let(f"trunc i64 {agent} to i32"), self._agents, turn, "i32")
            has_turn = "true"
            if plan.among is not None:
                weight = values.read(plan.among, agent)
                self._spoil_if(c.compare("uno", weight, weight))
                has_turn = c.compare("one", weight, double(0))
            c.store(c.plus(turn, c.select(has_turn, 1, 0, "i64")), turns, 0, "i64")
        return c.load(turns, 0, "i64")

    def _checked_agent(self, value: str, seen: str) -> str:
        c = self.code
        end = c.let(f"fcmp olt double {c.widened(value)}, {double(self._plan.count)}")
        fits = c.both(c.compare("oge", value, double(0)), end)
        fits = c.both(fits, c.compare("oeq", c.intrinsic("floor", value), value))
        with c.rarely(c.negated(fits)):
            self._spoil_if(c.compare("uno", value, value))
            fail(c, NO_PERMUTATION, c.widened(value))
        agent = c.let(f"fptosi {c.real} {value} to i64")
        with c.rarely(c.let(f"icmp ne i8 {c.load(seen, agent, 'i8')}, 0")):
            fail(c, NO_PERMUTATION, c.widened(value))
        c.store(1, seen, agent, "i8")
        return agent

    def _sweep(self, sweep: Sweep, turns: Place) -> None:
        c, is_backward = self.code, sweep is self._plan.backward
        for first, node in zip(sweep.first, sweep.before, strict=True):
            self._values().write(first, self._arrays[node], node.size)
        with c.loop(turns) as number:
            self._poll(number)
            turn = c.plus(turns, c.plus(c.times(number, -1), -1)) if is_backward else number
            if self._log is not None:
                (self._log.undo if is_backward else self._log.begin)(str(turn))
            agent = str(turn)
            if self._agents:
                agent = c.let(f"zext i32 {c.load(self._agents, turn, 'i32')} to i64")
            self._turn(sweep, agent)

    def _poll(self, number: str) -> None:
        """A loop whose turns read whole arrays may take minutes, and Ctrl-C must end it."""
        c = self.code
        is_due = c.are_equal(c.divided(number, _TURNS_BETWEEN_POLLS)[1], 0)
        with c.rarely(is_due), c.rarely(c.let("icmp ne ptr %interrupt, null")):
            stops = c.let("call i32 %stops(ptr %interrupt)")
            with c.rarely(c.let(f"icmp ne i32 {stops}, 0")):
                c.leave(STOPPED)

    def _turn(self, sweep: Sweep, agent: str) -> None:
        fields = [(b, a, _updates_of(b, a)) for b, a in zip(sweep.before, sweep.after, strict=True)]
        results: list[Node] = []
        for _, after, updates in fields:
            results += [after] if updates is None else [o for u in updates for o in u.operands[1:]]
        values = self._values()
        values.begin(agent, results)
        commits: list[Callable[[], None]] = []
        for before, after, updates in fields:
            if updates is None:
                commits.append(self._replacement(values, before, after))
            else:
                commits += [self._update(values, before, update) for update in updates]
        for commit in commits:
            commit()

    def _store(self, value: str, field: Node, place: Place) -> None:
        address = self.code.address(self._arrays[field], place)
        if self._log is not None and field in self._logged:
            self._log.push(address)
        self.code.store(value, address)

    def _expect(self, stores: int, field: Node) -> None:
        if self._log is not None and field in self._logged:
            self._log.most_per_turn += stores

    def _replacement(self, values: Values, field: Node, after: Node) -> Callable[[], None]:
        """Compute a field's new values, and return what stores them."""
        c, new = self.code, values.stored(after, field.size)
        self._expect(field.size, field)
        return partial(c.each, field.size, lambda at: self._store(c.load(new, at), field, at))

    def _update(self, values: Values, field: Node, update: Node) -> Callable[[], None]:
        """Compute an update's values and indices, and return what stores them."""
        c, (_, terms, *index) = self.code, update.operands
        self._expect(terms.size, field)

        def change(at: Located, value: str) -> None:
            self._spoil_if(values.spoils(update, at, value))
            applies = "true" if values.is_strict else c.negated(at.is_lost)
            old = c.load(self._arrays[field], at.place)
            self._store(values.changed(update, old, value, applies), field, at.place)

        if terms.size <= MAX_UNROLLED:
            few = [(values.index(update, k), values.read(terms, k)) for k in range(terms.size)]
            return partial(c.each, len(few), lambda k: change(*few[int(k)]))
        count = terms.size if update.operation.name == "put" else values.extent(terms)
        new, *places = (values.stored(node, terms.size, count) for node in (terms, *index))

        def change_one(k: Place) -> None:
            if places:
                change(values.locate(c.load(places[0], k), field.size, update), c.load(new, k))
            else:
                change(values.index(update, k), c.load(new, k))

        return partial(values.each, count, change_one)


def generated(plan: Plan) -> Code:
    generator = _Generator(plan)
    generator.write()
    return generator.code
