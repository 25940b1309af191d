"""The path that a traced call takes through a network, to compare batches of two sizes.

Code that goes by the size of its batch, as to tell whether it is guided, takes another path at
another size. If it takes the same, a test at one size holds for the other.
"""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..objects.trees import leaves_of
from .batch import Batch


class Path:
    """The operations of one call on `rows` rows, with their numbers and the tensors they read."""

    def __init__(self, arguments: Iterable[Any], rows: int) -> None:
        self._rows, self._steps = rows, list[Any]()
        tensors = (x for x in arguments if isinstance(x, Tensor))
        self._origins = WeakIdKeyDictionary({x: (-1, k) for k, x in enumerate(tensors)})

    def add(self, operation: str, arguments: Any, result: Any) -> None:
        if not (outputs := [x for x in leaves_of(result) if isinstance(x, Tensor)]) and (
            operation != "__setitem__"
        ):
            return  # It has only asked for a shape or the like.
        self._steps.append(operation)
        for value in leaves_of(arguments):
            if isinstance(value, Tensor):  # One that no step has made is a weight.
                self._steps.append(self._origins.get(value) or (id(value),))
            elif type(value) is slice:
                self._steps += (x for x in (value.start, value.stop, value.step) if type(x) is int)
            elif type(value) in (bool, int, float, str):
                self._steps.append(value)
        for position, output in enumerate(outputs):
            self._origins[output] = len(self._steps), position

    def matches(self, other: "Path") -> bool:
        """Whether they are the same, but for sizes that grow in step with the rows."""
        return len(self._steps) == len(other._steps) and all(
            a == b or (type(a) is type(b) is int and a * other._rows == b * self._rows)
            for a, b in zip(self._steps, other._steps, strict=True)
        )


class _Recording(threading.local):
    paths: dict[int, Path] | None = None


_recording = _Recording()


@contextmanager
def recording_paths() -> Iterator[dict[int, Path]]:
    """Gives the path of each batch that this thread traces, by the identity of its `parts`."""
    before, paths = _recording.paths, dict[int, Path]()
    _recording.paths = paths
    try:
        yield paths
    finally:
        _recording.paths = before


def note_path(batch: Batch, path: Path) -> None:
    if _recording.paths is not None:
        _recording.paths[id(batch.parts)] = path
