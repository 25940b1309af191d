"""Skipping steps: checking a span before the real loop enters it, and answering it then.

The real loop cannot be turned back, so a span is first rehearsed on its interpolated outputs.
"""

from collections import deque

import torch
from torch import Tensor

from ..objects.flat import Flat
from ..objects.reading import numbers
from ..rehearsal.endings import Stop
from ..rounds.call import Call, equals
from ..solver.curves import CUBIC, LINE, PARABOLA, roughness, through
from ..solver.levels import widen
from ..solver.strides import Errors, Span, Strides, Walk
from .continuity import Step
from .drafts import Draft, Drafts
from .scout import GuessCall, Scout


class Spans:
    """Follows the real loop, and answers the steps that rounds have passed over.

    Attributes:
        interpolated: How many steps have been skipped.
        last_step: The real step before the present one.
    """

    def __init__(self, drafts: Drafts, scout: Scout, strides: Strides) -> None:
        self._drafts, self._scout, self.strides = drafts, scout, strides
        self.interpolated = 0
        self.last_step: Step | None = None
        self._this_step: list[Call] = []
        self._expected: dict[int, Flat] = {}  # By index, the outlines of the last walk's calls.
        self._end, self._error = -1, 0.0  # Of the last span that has passed.

    def has_strayed(self, call: Call) -> bool:
        """Take in a real call, and say whether it differs from its walk, as after a callback."""
        if call.place == 0 and self._this_step:
            self._close_step()
        self._this_step.append(call)
        if (expected := self._expected.pop(call.index, None)) is None:
            return False
        return not equals(_outline(call), expected)

    def forget(self) -> None:
        """Drop the spans and the past outputs, since no curve may cross a change."""
        self._expected, self._end = {}, -1
        self._drafts.forget_nodes()
        self.strides.restart()

    def plan(self, present: Call, width: int) -> list[int]:
        """The steps for a round. Its answers will differ from those of the last walk."""
        self._expected, self._end = {}, -1
        if present.place:
            return [*range(present.step, present.step + width)]
        return self.strides.plan(present.step, self._drafts.steps, width)

    def answer(self, call: Call) -> tuple[Flat, float] | None:
        """The answer and the error that it leaves, in a span that has passed or passes now."""
        if call.step > self._end and not self._passes(call):
            return None
        with call.outside_autocast():
            answer = self._answer(call, CUBIC)
        if answer is None:
            return None
        self.interpolated += self.skips(call) and call.place == 0
        return answer, 0.0 if self.skips(call) else self._error

    def skips(self, call: Call) -> bool:
        return call.step < self._end

    def measure(self, call: Call) -> None:
        """Learn how far to stride from a step that has its draft, and follows no skipped one."""
        if call.place or call.step <= self._end or not (draft := self._drafts.draft_for(call)):
            return
        if span := self._walked(call, draft):
            self.strides.learn(span)

    def _passes(self, present: Call) -> bool:
        drafts = self._drafts
        if present.place or drafts.draft_for(present) or not (end := drafts.draft_after(present)):
            return False
        if (span := self._walked(present, end)) is None:
            self.strides.restart()
        elif self.strides.accepts(span):
            self.strides.learn(span)
            self._end, self._error = end.call.step, span.error
            return True
        return False

    def _walked(self, present: Call, draft: Draft) -> Span | None:
        """Rehearse the span that ends at `draft` twice. None if it cannot be interpolated."""
        drafts, end = self._drafts, draft.call.step
        if (stream := draft.stream) is None or len(stream.nodes) < LINE:
            return None
        expected, roughnesses = dict[int, Flat](), list[Tensor]()

        def fine(call: Call) -> Flat | None:
            expected[call.index] = _outline(call)
            answer = self._answer(call, CUBIC) if call.step <= end else None
            if answer and call.step == end and (own := drafts.stream_of(call, answer)):
                if len(own.nodes) < LINE:
                    return None
                nodes = [*own.nodes, (end, own.output_of(answer))]
                roughnesses.append(roughness(nodes, own.resolution))
            return answer

        def coarse(call: Call) -> Flat | None:
            if call.step != end:
                return self._answer(call, PARABOLA) if call.step < end else None
            if (known := drafts.draft_for(call)) and (own := known.stream):
                return own.answer_with(through([*own.nodes][-LINE:], end), known.answer)
            return known.answer if known else None

        def walk_twice() -> tuple[list[Walk], list[Walk]]:
            expected.clear()
            roughnesses.clear()
            fines = self._walk(present, end, fine)
            return fines, self._walk(present, end, coarse) if fines and roughnesses else []

        fines, coarses = self._scout.rehearsal.comparisons.checked(walk_twice)
        if not coarses:
            return None
        norms = map(Errors.norms, draft.call.latents, fines, coarses)
        *found, rough = numbers([*norms, torch.stack(roughnesses).max()])
        self._expected = {index: flat for index, flat in expected.items() if index > present.index}
        errors = [Errors.of(x, stream.resolution) for x in found]
        before = stream.nodes[-1][0] - stream.nodes[-2][0]
        return Span(present.step, end - present.step + 1, before, errors, rough)

    def _walk(self, present: Call, end: int, guess: GuessCall) -> list[Walk]:
        """One for each argument that holds latents, or none if the loop changes on its way."""
        firsts, step, is_whole = deque[Call](maxlen=3), self.last_step, True

        def answer(call: Call) -> Flat:
            nonlocal is_whole
            firsts.extend([] if call.place else [call])
            if (given := guess(call)) is None:
                is_whole = call.step > end
                raise Stop
            return given

        def follow(calls: list[Call]) -> bool:
            nonlocal step
            if step and calls[0].step <= end:
                step = step.followed_by(calls)
            return step is None or step.is_a_change

        self._scout.steps(present, answer, follow)
        alike = {call.step: call.latents for call in firsts if call.shapes == present.shapes}
        # Where the loop ends or changes after the span, the step before gives the length of a move.
        after = alike.get(end + 1) or alike.get(end - 1)
        if not (is_whole and step and not step.is_a_change and after and end in alike):
            return []
        return [*map(Walk, alike[end], after)]

    def _answer(self, call: Call, most: int) -> Flat | None:
        """The evaluated answer, or else one from a curve through `most` nodes.

        With too few nodes for a cubic, the parabola becomes a line, so that the two still differ.
        """
        drafts = self._drafts
        if draft := drafts.draft_for(call):
            return draft.answer_for(call) if call.differs_only_in_latents(draft.call) else None
        if not (later := drafts.draft_after(call)) or not (stream := later.stream):
            return None
        nodes = [*stream.nodes, (later.call.step, later.output)]
        return stream.answer_with(through(nodes[CUBIC - most :] or nodes, call.step), later.answer)

    def _close_step(self) -> None:
        calls, self._this_step, last = self._this_step, [], self.last_step
        self.last_step = last.followed_by(calls) if last else Step(calls)
        if self.last_step.is_a_change:
            self._drafts.forget_nodes(before=self.last_step.number)
            self.strides.restart()


def _outline(call: Call) -> Flat:
    """The call with checksums in place of its latents, so that memory ignores the stride."""
    return call.flat.replaced({k: _checksum(call.flat.leaves[k]) for k in call.boxes})


def _checksum(x: Tensor) -> Tensor:
    """The sums of parts tell a mirrored or shifted tensor from the first."""
    x = widen(x).flatten()
    return torch.stack([x.sum(), x[1::3].sum(), x[: len(x) // 3].sum()])
