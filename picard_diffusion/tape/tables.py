"""The short tensors that a loop has read, in which the next value of a Python number may stand."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from torch import Tensor

from .values import LONGEST_TABLE, storage_of

MANY_ROWS = 4  # Fewer are likely a guidance pair or the like, and no table.
_LENGTHS = range(MANY_ROWS, LONGEST_TABLE + 1)
_MOST = 32
#: What loops usually make of a table's entries in Python.
_FORMS: list[Callable[[list[Any]], list[Any]]] = [
    lambda table: table,
    lambda table: [int(x) for x in table if abs(x) < 2**53],
    lambda table: [float(x) for x in table],
    lambda table: [1000 * x for x in table],
    lambda table: [x / 1000 for x in table],
    lambda table: [1 - x for x in table],
    lambda table: [b - a for a, b in pairwise(table)],
    lambda table: [a - b for a, b in pairwise(table)],
]


class Tables:
    """A table is read from its device only when a number has to be explained."""

    def __init__(self) -> None:
        self._tensors: dict[Any, Tensor] = {}
        self._forms: dict[Any, list[tuple[list[Any], set[Any]]]] = {}

    def add(self, tensor: Any) -> None:
        if type(tensor) is Tensor and tensor.ndim == 1 and len(tensor) in _LENGTHS:
            storage = storage_of(tensor)
            if storage and len(self._tensors) < _MOST and not tensor.is_complex():
                self._tensors.setdefault((storage, tensor.storage_offset(), len(tensor)), tensor)

    def clear(self) -> None:
        self._tensors.clear()

    def rest_after(self, history: Sequence[Any]) -> list[Any] | None:
        """The entries that follow these last values of a number, at the same distance."""
        *earlier, last = history[-3:]
        for table in self._holding(last, isinstance(last, int)):
            for end in (k for k, entry in enumerate(table) if entry == last):
                for gap in (1, -1, 2, -2) if earlier else (1,):
                    if table[end::-gap][1 : 1 + len(earlier)] == earlier[::-1]:
                        return table[end::gap][1:]
        return None

    def _holding(self, number: Any, is_whole: bool) -> Iterator[list[Any]]:
        for key, tensor in reversed(self._tensors.items()):
            if key not in self._forms:
                numbers = tensor.tolist()
                self._forms[key] = [(table := form(numbers), {*table}) for form in _FORMS]
            for table, entries in self._forms[key]:
                if number in entries and isinstance(table[0], int) == is_whole:
                    yield table
