"""What has kept the tape from foreseeing a loop, for the warning that says what to change."""

from collections import defaultdict

from ..objects.flat import CannotParallelize

_OFTEN = 3  # What has spoilt the forecasts of this many steps is no accident.
_STALLED = 6


class Obstacles:
    """Counts the steps at which each obstacle was met."""

    def __init__(self) -> None:
        self._steps: defaultdict[str, set[int]] = defaultdict(set)
        self._stalled, self._last_round = 0, 0

    @property
    def commonest(self) -> str | None:
        text = max(self._steps, key=lambda text: len(self._steps[text]), default=None)
        return text if text and len(self._steps[text]) >= _OFTEN else None

    def note(self, text: str | None, step: int) -> None:
        if text is not None:
            self._steps[text].add(step)

    def note_surprise(self, argument: str, step: int) -> None:
        text = "changes in a way that no tensor operation shows; take it from a tensor"
        self.note(f"{argument} {text}", step)

    def note_round(self, doubt: str | None, step: int) -> None:
        """A round begins at this step. Give up if a gap in the tape has stalled the last ones."""
        self.note(doubt, step)
        is_stalled = doubt is not None and step <= self._last_round + 1
        self._stalled, self._last_round = self._stalled + 1 if is_stalled else 0, step
        if self._stalled == _STALLED:
            raise CannotParallelize(f"the loop could not be foreseen: {doubt}")
