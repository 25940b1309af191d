"""What each input of the tape becomes, as the turns before it show."""

from functools import partial
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from ..objects.flat import equal
from .numbers import Course, counting, course_of, is_a_setting
from .operations import Operation, Role
from .tables import MANY_ROWS, Tables
from .turns import Turns
from .values import FEW_NUMBERS, Value, storage_of

_SURELY_ROWS = 12
_AGES = 3  # A value may be used this many turns after it was made, and in no turn between.
UNSEEN = (
    "a tensor in it changes at each step where torch's operations do not show, as in NumPy or "
    "compiled code; make it with torch"
)


class Courses:
    """Compares the leaves of the operations that line up.

    Args:
        turn: How many turns the loop has made.

    Attributes:
        successors: For a value or a word, what has stood in its place one turn later.
    """

    def __init__(self, turns: Turns, tables: Tables, turn: int) -> None:
        self._turns, self._tables, self._turn = turns, tables, turn
        self.successors: dict[Any, Any] = {}
        self._predecessors: dict[Any, Any] = {}
        self._compare(0)
        made = {x for operation in turns.tape for x in operation.made if type(x) is Value}
        if not all(
            map(self._is_the_next, self._predecessors.keys() - self.successors.keys() - made)
        ):
            for age in range(1, _AGES):
                self._compare(age)

    def word_after(self, word: str) -> str:
        """The word that has taken this one's place for good, as a second expert's name does."""
        new = self.successors.get(word, word)
        return word if new in self.successors else new

    def of_tensor(self, value: Value) -> Course | None:
        """How a tensor that the tape has not made goes on, or None if it seems to stay."""
        history = [value]
        while (old := self._predecessors.get(history[0])) and old not in history:
            history.insert(0, old)
        places = [x.place for x in history[-3:] if x.series is value.series]
        if value.series and (value.is_a_row if len(history) == 1 else len(places) > 1):
            gaps = {b - a for a, b in pairwise(places)}
            rest = value.series[value.place :: min(gaps, key=abs, default=1)]  # No jump recurs.
            return Course(lambda n: rest[n].get(), len(rest) - 1, len(gaps) == 1)
        *earlier, last = tensors = [x.get() for x in history]
        if _is_dense(last) and (course := _along(last, tensors[-2:-1], value.is_foreign)):
            return course
        if not earlier or (
            last is not None and _is_dense(last) and equal(last, earlier[-1]) is True
        ):
            return None  # As a table that is taken from NumPy at each step.
        if all(map(_is_a_number, tensors)):
            course = course_of([x.flatten()[0].item() for x in tensors], self._tables, self._turn)
            return course._replace(at=lambda n: torch.full_like(last, course.at(n)))
        is_always_new = value.is_foreign and (len(history) > 2 or history[0].is_foreign)
        return Course(lambda n: last, is_exact=False, doubt=UNSEEN if is_always_new else None)

    def of_number(self, operation: Operation, position: int) -> Course | None:
        """How a leaf that may be a Python number goes on, or None if it stays."""
        earlier, number = self._turns.pairs(0).get(operation), _number_in(operation.given[position])
        if number is None or (earlier and _number_in(earlier.given[position]) == number):
            return None
        history = [_number_in(one.given[position]) for one in self._turns.history(operation)]
        while None in history:
            del history[0]
        if len(history) == 2 and self._turn > 1 and not self._turns.has_repeated:
            history = history[all(map(is_a_setting, history)) :]  # They may be two settings.
        length = _length_indexed(operation, position)
        if len(history) == 1 and length and isinstance(number, Integral) and int(number) >= 0:
            course = counting([int(number) - 1, int(number)])._replace(is_exact=False)
        else:
            course = course_of(history, self._tables, self._turn)
        if length and course.counts_up and (gap := course.at(1) - number):
            course = course._replace(turns=((length - 1 if gap > 0 else -length) - number) // gap)
        return course._replace(counts_up=False) if operation.role is Role.SEED else course

    def _compare(self, age: int) -> None:
        pairs = self._turns.pairs(age).items()
        made = [x for new, old in pairs for x in zip(new.made, old.made, strict=False)]
        given = [x for new, old in pairs for x in zip(new.given, old.given, strict=True)]
        for number, (new, old) in enumerate(made + given):
            if new is not old and type(new) is type(old) in (Value, str) and new != old:
                self._predecessors.setdefault(new, old)
                if number >= len(made) or (type(new) is Value and new.get() is not None):
                    self.successors.setdefault(old, new)  # Else the loop has dropped it.

    def _is_the_next(self, value: Any) -> bool:
        """Whether it follows its predecessor in a series, so that older turns can add nothing."""
        old = self._predecessors[value]
        return type(value) is Value and value.series is not None and value.place == old.place + 1


def _number_in(leaf: Any) -> Any:
    """The Python number that a leaf is or stands for, or else None."""
    if type(leaf) is Value:
        return leaf.get() if leaf.is_float else None
    return leaf if isinstance(leaf, Real) and type(leaf) is not bool else None


def _is_dense(tensor: Any) -> bool:
    return isinstance(tensor, Tensor) and tensor.layout is torch.strided and not tensor.is_nested


def _along(view: Any, before: list[Any], is_foreign: bool) -> Course | None:
    """The course of a view that moves along a tensor, as rows that were taken beforehand do."""
    if not (storage := storage_of(view)) or not view.numel():
        return None
    offset, size = view.storage_offset(), view.untyped_storage().nbytes() // view.itemsize
    if before:
        is_a_neighbour = _is_dense(before[0]) and storage_of(before[0]) == storage
        gap = offset - before[0].storage_offset() if is_a_neighbour else 0
    else:  # At its first use, a small part of a tensor is likely the first of many rows.
        gap = view.numel() if is_foreign and size >= _SURELY_ROWS * view.numel() else 0
    if not gap:
        return None
    end = offset + sum((n - 1) * step for n, step in zip(view.shape, view.stride(), strict=True))
    turns = (size - 1 - end if gap > 0 else offset) // abs(gap)
    at = partial(view.as_strided, view.shape, view.stride())
    return Course(lambda n: at(offset + n * gap), turns, is_exact=bool(before))


def _is_a_number(tensor: Any) -> bool:
    """Whether it is a few equal numbers on the host, as `torch.LongTensor([t])` makes."""
    if not (_is_dense(tensor) and tensor.is_cpu and 0 < tensor.numel() <= FEW_NUMBERS):
        return False
    return not tensor.is_complex() and bool(tensor.min() == tensor.max())


def _length_indexed(operation: Operation, position: int) -> int:
    """The rows of the table into which this leaf is the first index, or else 0."""
    function, outline = operation.kind
    if getattr(function, "__name__", "") != "__getitem__" or type(operation.given[0]) is not Value:
        return 0
    is_a_stop = position == 2 and outline[0] is tuple and outline[2][0][2][1][0] is slice
    table: Any = operation.given[0].get() if operation.given[0].step < 0 else None
    length = len(table) if _is_dense(table) and table.ndim else 0
    return length + is_a_stop if length >= MANY_ROWS and (position == 1 or is_a_stop) else 0
