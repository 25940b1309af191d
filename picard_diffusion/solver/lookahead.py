"""The round loop: answering a sampler from steps that were evaluated ahead of it."""

import math
from typing import Any, Protocol

from torch import Tensor

from .acceptance import Acceptance
from .checks import Tolerance
from .stability import Stability

_FIRST_WIDTH = 6  # Before any evaluation, guesses are poor.
_LEAD = 6  # A round is at most this many times as wide as the recent advance of a round.
_RECENT = 3


class Drafts(Protocol):
    """The latest round's evaluations, and a way to rehearse the next: an adapter, or replay."""

    def accept(self, call: Any, acceptance: Acceptance) -> Any:
        """The corrected answer from an evaluation near the call, or None."""

    def run_round(self, call: Any, width: int, acceptance: Acceptance) -> Any:
        """Evaluate up to `width` steps from the call on, and give its exact answer."""

    def distrust(self) -> None:
        """The network or its conditioning has changed under the evaluations."""

    def finish(self) -> None:
        """The loop is over."""


class LookAhead:
    """Answers a call from an evaluation near its input, or else runs a round from that call.

    The sampler's own loop makes every real update, so a bad guess costs a round and no more.
    """

    def __init__(self, drafts: Drafts, window: int, tolerance: Tolerance) -> None:
        self.window = window
        self._drafts, self._acceptance = drafts, Acceptance(tolerance)
        self._stability = None if window == 1 or tolerance == 0 else Stability()
        self._starts: list[int] = []
        self._changes_in_a_row = 0

    def see(self, x: Tensor) -> None:
        """Follow the sampler's path: give the latents once at each noise level."""
        if self._stability is not None:
            self._stability.see(x)

    def answer(self, call: Any, step: int, changed: bool) -> Any:
        """`changed` says that the evaluations no longer hold."""
        self._changes_in_a_row = self._changes_in_a_row + 1 if changed else 0
        if changed:
            self._drafts.distrust()
        if (answer := self._drafts.accept(call, self._acceptance)) is not None:
            return answer
        if self._stability is not None:
            self._acceptance.tighten(self._stability.tightening())
        return self._drafts.run_round(call, self._width(step), self._acceptance)

    def finish(self) -> None:
        self._drafts.finish()
        if self._stability is not None:
            self._stability.warn()

    def _width(self, step: int) -> int:
        """Rounds narrow while most of their steps are thrown away."""
        self._starts = [*self._starts[-_RECENT:], step]
        if self._changes_in_a_row > 1:  # A callback that rewrites every step voids all guesses.
            return 1
        if len(self._starts) == 1:
            return min(_FIRST_WIDTH, self.window)
        if len(self._starts) <= _RECENT:
            return self.window
        return max(1, min(math.ceil(_LEAD * (step - self._starts[0]) / _RECENT), self.window))
