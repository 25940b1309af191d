"""The last turn of the loop as a program that can repeat: what each of its inputs becomes."""

import math
from collections.abc import Iterator
from itertools import pairwise
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..objects.flat import equal
from .numbers import Course, counting, course_of, is_a_setting
from .operations import Operation, Role, Value
from .recorder import MANY_ROWS, MOST_OPERATIONS, Recorder
from .turns import Turns

_AGES = 3  # A value may be used this many turns after it was made, and in no turn between.
UNSEEN = (
    "a tensor in it changes at each step where torch's operations do not show, as in NumPy "
    "or compiled code; make it with torch"
)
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
        self._tables, self._turn = recorder.tables, recorder.segments[-1].step // turns.period
        self.start: list[Any] = []
        self.carried: dict[int, int] = {}
        self.moving: dict[int, Course] = {}
        self.doubt: str | None = None
        self._slots: dict[Value, int] = {}
        tape = [*filter(self._recurs, turns.tape)]
        if len(turns.tape) >= MOST_OPERATIONS:
            tape, self.doubt = [], _TOO_LONG
        self._makers = {x: op for op in tape for x in op.made if type(x) is Value}
        self._successors: dict[Any, Any] = {}
        self._predecessors: dict[Any, Any] = {}
        self._follow_values(0)
        made = {x for op in turns.tape for x in op.made if type(x) is Value}
        changing = self._predecessors.keys() - self._successors.keys() - made
        for age in range(1, 1 if all(map(self._is_explained, changing)) else _AGES):
            self._follow_values(age)
        needed = self._needed(tape)
        self.instructions = [self._instruction(op) for op in tape if op in needed]
        calls = sum(op.role is Role.CALL for op in tape)
        self.places = [segment.place for segment in recorder.segments][-calls:]
        courses = self.moving.values()
        self.is_exact = turns.has_repeated and all(course.is_exact for course in courses)
        self.doubt = self.doubt or next((course.doubt for course in courses if course.doubt), None)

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

    def _follow_values(self, age: int) -> None:
        """Where two turns line up, they show what each value becomes."""
        pairs = self._turns.pairs(age).items()
        made = [x for later, earlier in pairs for x in zip(later.made, earlier.made, strict=False)]
        given = [
            x for later, earlier in pairs for x in zip(later.given, earlier.given, strict=True)
        ]
        for number, (new, old) in enumerate(made + given):
            if new is not old and type(new) is type(old) in (Value, str) and new != old:
                self._predecessors.setdefault(new, old)
                if number >= len(made) or (type(new) is Value and new.get() is not None):
                    self._successors.setdefault(old, new)  # Else the loop has dropped it.

    def _is_explained(self, value: Any) -> bool:
        """Whether the last two turns are enough to tell what a changing value becomes."""
        old = self._predecessors[value]
        return type(value) is Value and value.series is not None and value.place == old.place + 1

    def _needed(self, tape: list[Operation]) -> set[Operation]:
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
                        value = self._successors.get(value)
            if writers and not waiting:
                storages = {value.storage for value in values}
                waiting = [x for x in writers if x not in needed and storages & {*_targets(x)}]
        return needed

    def _instruction(self, operation: Operation) -> Instruction:
        earlier = self._turns.pairs(0).get(operation)
        olds = earlier.given if earlier else [None] * len(operation.given)
        given = []
        for position, (leaf, old) in enumerate(zip(operation.given, olds, strict=True)):
            if type(leaf) is Value and (leaf is old or not self._is_a_lost_number(leaf)):
                given.append(self._add(leaf) if leaf is old else self._slot_of(leaf))
            elif type(leaf) is str:  # As when one expert takes over from another.
                is_back = (new := self._successors.get(leaf, leaf)) in self._successors
                given.append(self._add(leaf if is_back else new))
            elif leaf is old or leaf is None or type(leaf) is bool:
                given.append(self._add(leaf))
            else:
                given.append(self._number(operation, position))
        made = [self._slot_of(x) if type(x) is Value else None for x in operation.made]
        return Instruction(operation, given, made)

    def _is_a_lost_number(self, value: Value) -> bool:
        """Whether it is a float that no operation of the tape will read again."""
        return value.storage is None and not (value in self._makers or value in self._successors)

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
            if value in self._successors:
                self.carried[slot] = self._slot_of(self._successors[value])
            elif course := self._course_of(value):
                self.moving[slot] = course
        return self._slots[value]

    def _course_of(self, value: Value) -> Course | None:
        """How a tensor that the tape has not made goes on, or None if it seems to stay."""
        old, series = self._predecessors.get(value), value.series
        if series is not None and (value.is_a_row if old is None else old.series is series):
            line = [
                x.place
                for x in (self._predecessors.get(old), old, value)
                if x and x.series is series
            ]
            gaps = {b - a for a, b in pairwise(line)}
            rest = series[value.place :: min(gaps, key=abs, default=1)]  # A jump does not recur.
            return Course(lambda n: rest[n].get(), len(rest) - 1, len(gaps) == 1)
        if old is None:
            return None
        history = [value]
        while (old := self._predecessors.get(history[0])) and old not in history:
            history.insert(0, old)
        tensors = [one.get() for one in history]
        if all(map(_is_a_number, tensors)):
            course = course_of([x.flatten()[0].item() for x in tensors], self._tables, self._turn)
            return course._replace(at=lambda n: torch.full_like(tensors[-1], course.at(n)))
        if _are_equal(*tensors[-2:]):  # As a table that is taken from NumPy at each step.
            return None
        is_always_new = value.is_foreign and (len(history) > 2 or history[0].is_foreign)
        return Course(
            lambda n: tensors[-1], is_exact=False, doubt=UNSEEN if is_always_new else None
        )

    def _number(self, operation: Operation, position: int) -> int:
        """The slot of a leaf that may be a Python number, and may change."""
        leaf = _plain(operation.given[position])
        earlier = self._turns.pairs(0).get(operation)
        if not isinstance(leaf, Real) or (earlier and _equals(earlier.given[position], leaf)):
            return self._add(leaf)
        history = [_plain(one.given[position]) for one in self._turns.history(operation)]
        while not all(isinstance(x, Real) for x in history):
            del history[0]
        if len(history) == 2 and self._turn > 1 and not self._turns.has_repeated:
            history = history[all(map(is_a_setting, history)) :]  # They may be two settings.
        length = _length_indexed(operation, position)
        if len(history) == 1 and length and isinstance(leaf, Integral) and int(leaf) >= 0:
            course = counting([int(leaf) - 1, int(leaf)])._replace(is_exact=False)
        else:
            course = course_of(history, self._tables, self._turn)
        if length and course.counts_up and (gap := course.at(1) - leaf):
            course = course._replace(turns=((length - 1 if gap > 0 else -length) - leaf) // gap)
        return self._add(
            leaf, course._replace(counts_up=False) if operation.role is Role.SEED else course
        )


def _targets(operation: Operation) -> Iterator[int | None]:
    return (x.storage for x in operation.given[: operation.writes] if type(x) is Value)


def _plain(leaf: Any) -> Any:
    return leaf.get() if type(leaf) is Value and leaf.storage is None else leaf


def _equals(old: Any, number: Any) -> bool:
    return isinstance(old := _plain(old), Real) and old == number


def _are_equal(one: Any, other: Any) -> bool:
    return one is not None and other is not None and equal(one, other) is True


def _is_a_number(tensor: Any) -> bool:
    """Whether it is a few equal numbers on the host, as `torch.LongTensor([t])` makes."""
    if not (isinstance(tensor, Tensor) and tensor.is_cpu and 0 < tensor.numel() <= 64):
        return False
    return not tensor.is_complex() and bool(tensor.min() == tensor.max())


def _length_indexed(operation: Operation, position: int) -> int:
    """The rows of the table into which this leaf is the first index, or else 0."""
    function, outline = operation.kind
    is_first = position == 1 or (position == 2 and outline[0] is tuple and slice in _kinds(outline))
    if not is_first or getattr(function, "__name__", "") != "__getitem__":
        return 0
    table = operation.given[0]
    rows = table.get() if type(table) is Value and table.step < 0 else None
    length = len(rows) if isinstance(rows, Tensor) and rows.ndim else 0
    return length + (position == 2) if length >= MANY_ROWS else 0


def _kinds(outline: Any) -> list[type]:
    """The classes of the containers that are a call's positional arguments."""
    return [inner[0] for inner in outline[2][0][2] if inner]
