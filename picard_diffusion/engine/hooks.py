"""Noticing the forward hooks that a loop puts on its networks.

Such a hook changes an answer, or hands the loop more than the answer. Torch numbers all hooks
in order, so the modules are searched only when a new one has been made.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch.utils.hooks import RemovableHandle

from ..execution.guards import hooks_in
from ..execution.watch import parts_of


class HookWatch:
    def __init__(self, models: list[Any]) -> None:
        self._models, self._next = models, RemovableHandle.next_id

    def added(self) -> str | None:
        """The name of a hook that was not there at the last look."""
        start, self._next = self._next, RemovableHandle.next_id
        if start == self._next:
            return None
        hooks = hooks_in(self._models).items()
        return next((name for number, (_, name) in hooks if number >= start), None)

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Take off the hooks that the block leaves behind."""
        start = RemovableHandle.next_id
        try:
            yield
        finally:
            made = range(start, RemovableHandle.next_id)
            for part in parts_of(self._models) if made else ():
                tables = (v for k, v in vars(part).items() if k.startswith("_forward_") and v)
                for table in (table for table in tables if isinstance(table, dict)):
                    for number in made:
                        table.pop(number, None)
