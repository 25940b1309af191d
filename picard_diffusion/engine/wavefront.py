"""Answering a loop from steps that were evaluated ahead of it."""

import math
import time
from collections.abc import Callable
from itertools import islice, takewhile

import torch

from ..objects.flat import CannotParallelize, Flat, is_float
from ..objects.reading import numbers
from ..options import Options
from ..rounds.call import Answered, Call
from ..solver.acceptance import DEFAULT_TOLERANCE, FEW_STEPS, Acceptance
from ..solver.pacing import Pace
from ..solver.stability import Stability
from ..solver.strides import Strides
from .drafts import Drafts
from .evaluator import Evaluator
from .guesser import Guesser
from .latents import time_of
from .noise import noise_in, nudged
from .scout import Scout
from .spans import Spans
from .target import Target

#: From the first step's calls, the seconds that they took and the loop's steps, to the window.
ChooseWindow = Callable[[list[Call], float, int | None], int]


class Wavefront:
    """Answers each call of the real loop: from a draft, from a curve between drafts, or by a round.

    The loop makes every real update itself, so a bad guess costs a round and no more.
    """

    def __init__(
        self, target: Target, evaluator: Evaluator, options: Options, choose: ChooseWindow
    ) -> None:
        self._acceptance = Acceptance(options.tolerance, options.may_skip)
        self._drafts = Drafts(self._acceptance)
        self._scout = Scout(target.recorder, self._drafts, target.most_steps)
        strides = Strides(self._acceptance)
        self._spans = Spans(self._drafts, self._scout, strides) if options.may_skip else None
        self._target, self._evaluator, self._choose = target, evaluator, choose
        self._stability = Stability(self._acceptance.tolerance / DEFAULT_TOLERANCE)
        self._pace: Pace | None = None
        self.steps, self.met_nan, self._knows_noise = 0, False, False
        self._first_seconds = 0.0

    @property
    def window(self) -> int:
        return self._pace.window if self._pace else 1

    @property
    def interpolated(self) -> int:
        return self._spans.interpolated if self._spans else 0

    @property
    def obstacle(self) -> str | None:
        return self._scout.obstacles.commonest

    def answer(self, flat: Flat, was_edited: bool) -> Flat:
        """One call of the real loop. `was_edited` says that the network has changed."""
        call, spans = self._scout.real_call(flat), self._spans
        if call.step and not self._pace:
            self._start(call)
        self._follow_changes(call, was_edited)
        while (known := self._known_answer(call) or self._run_round(call)) is None:
            pass  # The round has passed over this step, so its span is checked next.
        answer, error = known
        if spans:
            spans.measure(call)
        self._drafts.record(call, answer, is_node=spans is not None and not spans.skips(call))
        self._follow_path(call, error)
        self.steps = call.step + 1
        return answer

    def release(self) -> None:
        """Drop all evaluations of later steps."""
        self._drafts.invalidate()
        if self._spans:
            self._spans.forget()

    def warning(self) -> str | None:
        """The warning for an unstable run, if this was one. Call it when the loop has ended."""
        return self._stability.warning(self._is_guided) if self._drafts.recent else None

    def _known_answer(self, call: Call) -> tuple[Flat, float] | None:
        """An answer that needs no new round, and the error that it leaves."""
        if self._spans and (known := self._spans.answer(call)):
            return known
        if self._drafts.shows_a_high_gain(call) and not self._scout.program.is_exact:
            self._acceptance.see_leftover([], 0)  # The miss may be the tape's, and no gain.
        with call.outside_autocast():
            answer = self._drafts.accept(call)
        return None if answer is None else (answer, self._acceptance.error)

    def _run_round(self, present: Call) -> tuple[Flat, float] | None:
        """The exact answer to the present call, unless the round has passed over its step."""
        calls = self._evaluator.runnable(self._next_calls(present))
        start = time.perf_counter()
        answers = self._evaluate(calls)
        evaluated = [*map(Answered, calls, finite(answers))]
        if self._pace:
            self._evaluator.note_time(calls, time.perf_counter() - start)
        else:
            self._first_seconds += time.perf_counter() - start
        if self._spans and not evaluated and calls[0] is not present:  # A guess has led to NaN.
            self.release()
            return None
        self.met_nan, evaluated = not evaluated, evaluated or [Answered(present, answers[0])]
        is_new = present.flat.layout not in self._scout.surveyed  # As when a ControlNet joins.
        if self._looks_ahead and (is_new or not present.boxes):
            self._scout.find_latents(present, [*self._drafts.recent, *evaluated])
        with present.outside_autocast():
            self._drafts.replace(evaluated, keeps_later=self._spans is not None)
        if self._acceptance.has_rejected(present.step) and not self._scout.program.is_exact:
            self._measure_gain(present)
        return (evaluated[0].answer, 0.0) if calls[0] is present else None

    def _evaluate(self, calls: list[Call]) -> list[Flat]:
        """The first round that has stalled also tests whether the network's answers are noisy."""
        if self._knows_noise or not (self._acceptance.is_stalled and calls[0].boxes):
            return self._evaluator.run_round(calls, self.window, in_turn=self._pace is None)
        self._knows_noise, near = True, nudged(calls[0])
        *answers, answer = self._evaluator.run_round([*calls, near], self.window)
        real = Answered(calls[0], answers[0])
        stream = self._drafts.stream_of(*real) if answer and real.answer else None
        if stream and (level := noise_in(stream, real, near, answer)):
            self._acceptance.allow_noise(level)
        return answers

    @property
    def _looks_ahead(self) -> bool:
        return self._pace is not None and (self.window > 1 or self._spans is not None)

    def _next_calls(self, present: Call) -> list[Call]:
        """Foresee the calls of the next round. In the first step there is no tape yet."""
        pace, spans = self._pace, self._spans
        width = pace.width(present.step) if pace else 1
        wanted = spans.plan(present, width) if spans else range(present.step, present.step + width)
        if not pace:
            return [present]
        doubt = self._scout.doubt if self._looks_ahead else None
        self._scout.obstacles.note_round(doubt, present.step)
        if doubt and not present.boxes:  # The tape cannot follow the latents.
            return [present]
        is_striding, last = wanted[-1] >= present.step + width, spans.last_step if spans else None
        return self._scout.comparisons.checked(
            lambda: self._scout.calls(present, wanted, Guesser(self._drafts, is_striding), last)
        )

    def _start(self, second: Call) -> None:
        """Choose the window, now that the first step has been timed and recorded."""
        first = self._drafts.recent
        calls = [one.call for one in first]
        self._evaluator.note_time(calls, self._first_seconds)
        steps = self._target.steps() or self._scout.length(second)
        self._pace = Pace(window := self._choose(calls, self._first_seconds, steps))
        if not self._looks_ahead:
            if self._evaluator.is_plain:
                raise CannotParallelize
            return
        self._acceptance.expect(steps or FEW_STEPS)
        if self._spans:
            self._spans.strides.expect(steps or FEW_STEPS, window)
        self._scout.find_latents(second, first)
        for call, answer in first:
            with call.outside_autocast():
                self._drafts.extend_path(call, answer, is_node=self._spans is not None)
            self._follow_path(call, 0.0)

    def _measure_gain(self, present: Call) -> None:
        """Replay the rejected step on its real answers, so that an error of the tape cancels."""
        steps = self._scout.steps(present, Guesser(self._drafts))
        for after, *_ in islice(steps, 1, 2):
            if (draft := self._drafts.draft_for(after)) and draft.stream:
                misses = self._drafts.misses_of(after)
                self._acceptance.see_leftover(misses, draft.stream.resolution)

    def _follow_changes(self, call: Call, was_edited: bool) -> None:
        has_strayed = self._spans is not None and self._spans.has_strayed(call)
        if surprise := self._drafts.surprise_in(call) or (self._spans and self._spans.surprise):
            self._scout.obstacles.note_surprise(surprise, call.step)
        if changed := was_edited or has_strayed or bool(surprise):
            self.release()
        if self._pace and (changed or (call.place == 0 and self._drafts.draft_for(call))):
            self._pace.see(changed)

    def _follow_path(self, call: Call, error: float) -> None:
        if call.place == 0 and call.boxes:
            time = time_of(call.flat.leaves)
            time = -call.step if time is None else time
            self._stability.see(call.latents[0], time, error, self._acceptance.last_gain)

    def _is_guided(self) -> bool:
        """Whether the loop calls the network twice on the same latents, or doubles their rows."""
        calls = [one.call for one in self._drafts.recent]
        halves = [half for rows in calls[-1].latents[:1] for half in rows.chunk(2)]
        return any(c.place for c in calls) or (len(halves) == 2 and torch.equal(*halves))


def finite(answers: list[Flat]) -> list[Flat]:
    """The answers up to the first that is missing, or holds NaN or infinity."""
    given = [*takewhile(bool, answers)]
    outputs = [(k, y) for k, answer in enumerate(given) for y in answer.leaves if is_float(y)]
    sums = numbers([y.sum(dtype=torch.promote_types(y.dtype, torch.float32)) for _, y in outputs])
    faults = (k for (k, _), total in zip(outputs, sums, strict=True) if not math.isfinite(total))
    return given[: next(faults, None)]
