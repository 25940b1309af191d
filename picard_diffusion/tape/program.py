"""The last turn of the loop as a program that can repeat."""

import math
from typing import Any, NamedTuple

from .courses import Courses
from .numbers import Course
from .operations import Operation, Role
from .recorder import MOST_OPERATIONS, Recorder
from .turns import Turns
from .values import Value

_TOO_LONG = f"it runs over {MOST_OPERATIONS} operations in a step; move them to a callback"


class Instruction(NamedTuple):
    """An operation, with a slot for each leaf of its arguments and of its result."""

    operation: Operation
    given: list[int]
    made: list[int | None]


class Program:
    """The operations of the tape that lead to a call, on a row of slots.

    Attributes:
        instructions: Those of one turn. There are none if the loop's next calls are unknown.
        start: What each slot holds as the tape ends: a constant, or the `Value` of the real loop.
        carried: The slots that take another's value from the last turn, with that other.
        moving: The slots that take a new value in each turn, with its course.
        places: The place in its step of each call.
        is_exact: Whether the loop has followed these rules so far.
        doubt: What the user could change, if an input follows no rule.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._turns = turns = Turns(recorder.segments)
        self._courses = Courses(turns, recorder.tables, recorder.segments[-1].step // turns.period)
        self.start: list[Any] = []
        self.carried: dict[int, int] = {}
        self.moving: dict[int, Course] = {}
        self._slots: dict[Value, int] = {}
        is_too_long = len(turns.tape) >= MOST_OPERATIONS
        tape = [] if is_too_long else [*filter(self._recurs, turns.tape)]
        self._makers = {
            x: operation for operation in tape for x in operation.made if type(x) is Value
        }
        self.instructions = [*map(self._instruction, self._needed(tape))]
        calls = sum(operation.role is Role.CALL for operation in tape)
        self.places = [segment.place for segment in recorder.segments][-calls:]
        self.is_exact = turns.has_repeated and all(x.is_exact for x in self.moving.values())
        doubts = (course.doubt for course in self.moving.values() if course.doubt)
        self.doubt = _TOO_LONG if is_too_long else next(doubts, None)

    @property
    def steps_left(self) -> float:
        """After the present one, as far as a table's end or a number's sign shows."""
        turns = min([course.turns for course in self.moving.values()], default=math.inf)
        return turns * self._turns.period

    @property
    def may_overrun(self) -> bool:
        """Whether a count may pass the loop's end, and so the end of something that it indexes."""
        return self.steps_left == math.inf and any(x.counts_up for x in self.moving.values())

    def _recurs(self, operation: Operation) -> bool:
        """False for the start of an inner loop, and for a branch that is no use as a guard."""
        if operation.role is Role.GUARD:
            outcomes = {earlier.made[0] for earlier in self._turns.history(operation)}
            return len(outcomes) == 1 and getattr(operation.given[0], "step", 0) < 0
        is_iterated = operation.made and getattr(operation.made[0], "is_a_row", False)
        return not is_iterated or operation.made[0].step >= 0 or operation in self._turns.pairs(0)

    def _needed(self, tape: list[Operation]) -> list[Operation]:
        """All that leads to a call or a guard, moves a stream or a scheduler, or alters those."""
        needed: set[Operation] = set()
        values: set[Value] = set()
        waiting = [operation for operation in tape if operation.role is not Role.PLAIN]
        writers = [operation for operation in tape if operation.writes]
        while waiting:
            needed.add(operation := waiting.pop())
            for value in operation.given:
                while type(value) is Value and value not in values:
                    values.add(value)
                    if value in self._makers:
                        waiting.append(self._makers[value])
                    else:
                        value = self._courses.successors.get(value)
            if writers and not waiting:
                storages = {value.storage for value in values}
                waiting = [x for x in writers if x not in needed and _writes_to(x, storages)]
        return [operation for operation in tape if operation in needed]

    def _instruction(self, operation: Operation) -> Instruction:
        earlier = self._turns.pairs(0).get(operation)
        olds = earlier.given if earlier else [None] * len(operation.given)
        given = []
        for position, (leaf, old) in enumerate(zip(operation.given, olds, strict=True)):
            if type(leaf) is str:
                given.append(self._add(self._courses.word_after(leaf)))
            elif leaf is old:
                given.append(self._add(leaf))
            elif type(leaf) is Value and not self._is_read_no_more(leaf):
                given.append(self._slot_of(leaf))
            else:
                given.append(self._add(leaf, self._courses.of_number(operation, position)))
        made = [self._slot_of(x) if type(x) is Value else None for x in operation.made]
        return Instruction(operation, given, made)

    def _is_read_no_more(self, value: Value) -> bool:
        """Whether it is a float that no operation of the tape will read from a tensor again."""
        return value.is_float and not (value in self._makers or value in self._courses.successors)

    def _add(self, start: Any, course: Course | None = None) -> int:
        self.start.append(start)
        if course:
            self.moving[len(self.start) - 1] = course
        return len(self.start) - 1

    def _slot_of(self, value: Value) -> int:
        if value not in self._slots:
            self._slots[value] = slot = self._add(value)
            if value in self._makers:
                return slot
            if successor := self._courses.successors.get(value):
                self.carried[slot] = self._slot_of(successor)
            elif course := self._courses.of_tensor(value):
                self.moving[slot] = course
        return self._slots[value]


def _writes_to(operation: Operation, storages: set[int | None]) -> bool:
    targets = operation.given[: operation.writes]
    return any(type(value) is Value and value.storage in storages for value in targets)
