"""Answering a loop from steps that were evaluated ahead of it."""

import time
from collections.abc import Callable
from itertools import takewhile

import torch

from ..checks import Tolerance
from ..objects.flat import CannotParallelize, Flat, is_float
from ..objects.trees import read
from ..rounds.call import Answered, Call
from ..solver.acceptance import MANY_STEPS, Acceptance
from ..solver.levels import widen
from ..solver.pacing import Pace
from ..solver.stability import Stability
from .drafts import Drafts, Guesser
from .evaluator import Evaluator
from .latents import as_rows, time_of
from .scout import Scout
from .target import Target

#: From the first step's calls with their answers, and the seconds that they took, to the window.
ChooseWindow = Callable[["Wavefront", list[Answered], float], int]


class Wavefront:
    """The loop makes every real update itself, so a bad guess costs a round and no more.

    Attributes:
        obstacle: Why rounds have held one step only, if they have.
        met_nan: Whether the last round's real answer holds NaN or infinity.
    """

    def __init__(
        self, target: Target, evaluator: Evaluator, tolerance: Tolerance, choose: ChooseWindow
    ) -> None:
        self._acceptance = Acceptance(tolerance)
        self._drafts = Drafts(self._acceptance)
        self.scout = Scout(target.rehearsal, self._drafts, evaluator.undo_edits)
        self._target, self._evaluator, self._choose = target, evaluator, choose
        self._stability = Stability()
        self._pace: Pace | None = None
        self.steps, self.met_nan = 0, False
        self.obstacle: str | None = None

    @property
    def window(self) -> int:
        return self._pace.window if self._pace else 1

    def answer(self, flat: Flat, was_edited: bool) -> Flat:
        """One call of the real loop. `was_edited` says that the network has changed."""
        drafts = self._drafts
        call = drafts.following(flat)
        self._follow_changes(call, was_edited)
        with call.outside_autocast():
            answer = drafts.accept(call)
        error = 0.0 if answer is None else self._acceptance.error
        if answer is None:
            answer = self._run_round(call)
        drafts.record(call, answer)
        self.scout.rehearsal.record(Answered(call, answer))
        self._follow_path(call, error)
        self.steps = call.step + 1
        return answer

    def release(self) -> None:
        self._drafts.invalidate()

    def warning(self) -> str | None:
        """Call it when the loop has ended."""
        return self._stability.warning(self._is_guided()) if self._drafts.recent else None

    def _run_round(self, present: Call) -> Flat:
        """The first round has one step, whatever the window: nothing is known for a guess yet."""
        if self._pace and self._pace.window == 1 and self._evaluator.is_plain:
            raise CannotParallelize
        width = self._pace.width(present.step) if self._pace else 1
        calls = self._evaluator.runnable(self.scout.calls(present, width, Guesser(self._drafts)))
        if width > 1 and calls[-1].step == present.step:
            self.obstacle = self.obstacle or self.scout.rehearsal.ending
        start = time.perf_counter()
        answers = self._evaluator.run_round(calls, self.window, in_turn=self._pace is None)
        evaluated = [*map(Answered, calls, finite(answers))]
        seconds = self._evaluator.note_time(calls, start)
        self.met_nan, evaluated = not evaluated, evaluated or [Answered(present, answers[0])]
        self._pace = self._pace or self._start(evaluated, seconds)
        if self.window > 1 and not self._drafts.latents.boxes(present):
            self.scout.find_latents(present, [*self._drafts.recent, *evaluated])
        with present.outside_autocast():
            self._drafts.replace(evaluated)
        return evaluated[0].answer

    def _start(self, first: list[Answered], seconds: float) -> Pace:
        if (window := self._choose(self, first, seconds)) > 1:
            steps = (
                self._target.steps() or self.scout.whole_run(first[0].call, first, MANY_STEPS)[0]
            )
            self._acceptance.expect(steps)
        return Pace(window)

    def _follow_changes(self, call: Call, was_edited: bool) -> None:
        changed = was_edited or self._drafts.is_outdated(call)
        if changed:
            self._drafts.invalidate()
        if self._pace and (changed or (call.place == 0 and self._drafts.draft_for(call))):
            self._pace.see(changed)

    def _follow_path(self, call: Call, error: float) -> None:
        if call.place == 0 and (parts := self._drafts.latents.parts(call)):
            time = time_of(call.flat.leaves)
            time = -call.step if time is None else time
            self._stability.see(as_rows(widen(parts[0])), time, error, self._acceptance.last_gain)

    def _is_guided(self) -> bool:
        """Whether the loop calls the network twice on the same latents, or doubles their rows."""
        calls = [one.call for one in self._drafts.recent]
        parts = self._drafts.latents.parts(calls[-1])
        is_doubled = bool(parts) and parts[0].ndim > 1 and len(parts[0]) % 2 == 0
        return any(c.place for c in calls) or (is_doubled and torch.equal(*parts[0].chunk(2)))


def finite(answers: list[Flat]) -> list[Flat]:
    """The answers up to the first that is missing, or holds NaN or infinity."""
    given = [*takewhile(bool, answers)]
    sums = [[widen(y).sum() for y in answer.leaves if is_float(y)] for answer in given]
    verdicts = read([sum(some[1:], some[0]).isfinite() if some else True for some in sums])
    return given[: [*verdicts, False].index(False)]
