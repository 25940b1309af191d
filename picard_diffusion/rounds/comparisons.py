"""Comparing a replay's calls without waiting for the device at each of them.

Whether an argument equals that of an earlier call is nearly always the same from step to step: the
prompt does, and the latents do not. So a replay takes each outcome from the last time, and one
read at its end shows whether all of them were right.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar, cast

from torch import Tensor

from ..objects.reading import read

T = TypeVar("T")
_MOST_MISTAKES = 2  # A loop that has surprised us this often has no pattern.


class Comparisons:
    """Remembers how each kind of comparison came out. On the host nothing is ever assumed."""

    def __init__(self) -> None:
        self._outcomes: dict[Hashable, list[bool]] = {}
        self._assumed: list[tuple[bool | Tensor, bool]] | None = None
        self._mistakes = 0

    def read(self, kind: Hashable, verdicts: Sequence[bool | Tensor]) -> list[bool]:
        """The truth of each verdict. Inside `checked`, that of the last ones of this kind."""
        if all(type(verdict) is bool for verdict in verdicts):
            return cast(list[bool], verdicts)
        kind = kind, *(x if type(x) is bool else None for x in verdicts)
        if self._assumed is None or kind not in self._outcomes:
            self._outcomes[kind] = read(verdicts)
        else:
            self._assumed += zip(verdicts, self._outcomes[kind], strict=True)
        return self._outcomes[kind]

    def checked(self, replay: Callable[[], T]) -> T:
        """The result of `replay`, which runs again if it has assumed something wrong."""
        if self._mistakes < _MOST_MISTAKES:
            self._assumed = assumed = list[tuple[bool | Tensor, bool]]()
            try:
                result = replay()
            finally:
                self._assumed = None
            if read([verdict for verdict, _ in assumed]) == [outcome for _, outcome in assumed]:
                return result
            self._mistakes += 1
        return replay()
