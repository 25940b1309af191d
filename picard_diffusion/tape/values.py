"""Knowing the loop's tensors again, without keeping them alive."""

import weakref
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

FEW_NUMBERS = 64
LONGEST_TABLE = 10_000


class Value:
    """One tensor, or one float that was read from a tensor.

    Attributes:
        get: Gives the tensor, or None if it is gone. One that the loop will use again is not.
        step: The last step on whose answers it depends, or -1.
        storage: Tells which values share their memory.
        is_foreign: Whether something that the tape cannot see has made it.
        series: The values that were made alike, such as the rows of a tensor.
        place: Its position among those.
        is_a_row: Whether it is one of many rows, which a loop is likely to go through.
    """

    __slots__ = ("get", "is_a_row", "is_float", "is_foreign", "place", "series", "step", "storage")

    def __init__(self, held: Any, step: int) -> None:
        self.is_float = type(held) is float
        self.get: Callable[[], Any] = (lambda: held) if self.is_float else weakref.ref(held)
        self.storage = None if self.is_float else storage_of(held)
        self.step, self.place, self.is_foreign, self.is_a_row = step, 0, False, False
        self.series: Any = None


class Values:
    """The `Value` of each tensor that has been seen.

    A replay cannot make a foreign tensor again, so that is held for three steps.

    Attributes:
        largest: No foreign tensor with more numbers is held, as it is likely a picture.
        holds_all: Whether each tensor that is seen at present is held for good.
    """

    def __init__(self) -> None:
        self._tensors: dict[int, Value] = {}  # By the id of a tensor, which may be gone.
        self._floats: deque[dict[int, Value]] = deque([{}], maxlen=2)
        self._held: deque[list[Tensor]] = deque([[]], maxlen=3)
        self._series: dict[Any, list[Value]] = {}
        self.largest, self.holds_all = 0, False

    def of(self, leaf: Any) -> Any:
        """The value of a tensor or of a float that was read. Any other leaf stands for itself."""
        if type(leaf) is float:
            return self._floats[-1].get(id(leaf)) or self._floats[0].get(id(leaf), leaf)
        if type(leaf) is not Tensor:
            return leaf
        value = self._tensors.get(id(leaf))
        # One that had no memory may have got some unseen, as in `torch.load`.
        if not (value and value.get() is leaf and value.storage != 0):
            return self.foreign(leaf, -1)
        if self.holds_all:
            value.get = lambda: leaf
        return value

    def step_of(self, leaves: Iterable[Any]) -> int:
        """The last step on whose answers any of these depends."""
        found = [(x, self._tensors.get(id(x))) for x in leaves if type(x) is Tensor]
        return max([value.step for x, value in found if value and value.get() is x], default=-1)

    def new(self, made: Tensor | float, step: int) -> Value:
        table = self._tensors if type(made) is Tensor else self._floats[-1]
        value = table[id(made)] = Value(made, step)
        if self.holds_all:
            value.get = lambda: made
        return value

    def foreign(self, tensor: Tensor, step: int) -> Value:
        value = self.new(tensor, step)
        value.is_foreign = True
        if tensor.is_cpu and tensor.numel() <= FEW_NUMBERS:
            value.get = lambda: tensor  # It may be a number, to be continued from many steps.
        elif tensor.numel() <= max(self.largest, LONGEST_TABLE):
            self._held[-1].append(tensor)
        return value

    def replace(self, old: Any, new: Any) -> None:
        """Take a tensor for the one whose place it has taken, if that follows the answers."""
        if type(new) is Tensor and self.step_of([old]) >= 0:
            value = self._tensors[id(new)] = self._tensors[id(old)]
            value.get = weakref.ref(new)

    def written(self, targets: Iterable[Any], step: int) -> None:
        """Every view of these values' memory now depends on that step's answers."""
        storages = {value.storage for value in targets if type(value) is Value}
        for value in self._tensors.values():
            if value.storage in storages and value.get() is not None:
                value.step = max(value.step, step)

    def join(self, values: list[Any], kind: Any = None) -> None:
        """Add values to the series of their kind, or with no kind, make them a series of rows."""
        series = [] if kind is None else self._series.setdefault(kind, [])
        for value in values:
            value.series, value.place, value.is_a_row = series, len(series), kind is None
            series.append(value)

    def begin_step(self) -> None:
        self._floats.append({})
        self._held.append([])

    def clear(self) -> None:
        """Hold nothing more, and leave no cycle to the collector."""
        for series in [*self._series.values(), *(x.series for x in self._tensors.values())]:
            (series or []).clear()
        self._tensors, self._series, self._held = {}, {}, deque([[]], maxlen=3)


def storage_of(tensor: Tensor) -> int | None:
    try:
        return tensor.untyped_storage().data_ptr()
    except RuntimeError:  # It is sparse, or inside `vmap`.
        return None
