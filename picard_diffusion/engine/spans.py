"""Skipping steps: checking a span before the real loop enters it, and answering it then.

The real loop cannot be turned back, so a span is first replayed on its interpolated outputs.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..objects.flat import Flat, equal
from ..objects.reading import numbers, read
from ..rounds.call import Call, Key
from ..solver.curves import CUBIC, LINE, PARABOLA, roughness, through
from ..solver.levels import widen
from ..solver.strides import Errors, Span, Strides, Walk
from .continuity import Step
from .drafts import Draft, Drafts
from .scout import Guess, Scout

#: Of the tolerance, how far the real latents may be from a walk's, whose coefficients may be off.
_STRAY = 0.05
_SUMS = 251  # A prime, so that a mirrored or shifted tensor has other sums.


class Spans:
    """Follows the real loop, and answers the steps that rounds have passed over.

    Attributes:
        interpolated: How many steps have been skipped.
        last_step: The real step before the present one.
        surprise: The name of an argument in which the present call has differed from its walk.
    """

    def __init__(self, drafts: Drafts, scout: Scout, strides: Strides) -> None:
        self._drafts, self._scout, self.strides = drafts, scout, strides
        self.interpolated = 0
        self.surprise: str | None = None
        self.last_step: Step | None = None
        self._this_step: list[Call] = []
        self._expected: dict[Key, Flat] = {}  # The outlines of the last walk's calls.
        self._end, self._error = -1, 0.0  # Of the last span that has passed.

    def has_strayed(self, call: Call) -> bool:
        """Take in a real call, and say whether it differs from its walk, as after a callback."""
        if call.place == 0 and self._this_step:
            self._close_step()
        self._this_step.append(call)
        self.surprise = None
        if (expected := self._expected.pop(call.key, None)) is None:
            return call.step <= self._end and bool(self._expected or self.skips(call))
        strays = _strays(call, expected, _STRAY * self.strides.tolerance)
        self.surprise = call.surprise_among(strays)
        return bool(strays)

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
        """Replay the span that ends at `draft` twice. None if it cannot be interpolated."""
        drafts, end = self._drafts, draft.call.step
        if (stream := draft.stream) is None or len(stream.nodes) < LINE:
            return None
        expected, roughnesses = dict[Key, Flat](), list[Tensor]()

        def fine(call: Call) -> Flat | None:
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
            fines = self._walk(present, end, fine, expected)
            return fines, self._walk(present, end, coarse) if fines and roughnesses else []

        fines, coarses = self._scout.comparisons.checked(walk_twice)
        if not coarses:
            return None
        norms = map(Errors.norms, draft.call.latents, fines, coarses)
        *found, rough = numbers([*norms, torch.stack(roughnesses).max()])
        self._expected = {key: flat for key, flat in expected.items() if key > present.key}
        errors = [Errors.of(x, stream.resolution) for x in found]
        before = stream.nodes[-1][0] - stream.nodes[-2][0]
        return Span(present.step, end - present.step + 1, before, errors, rough)

    def _walk(
        self, present: Call, end: int, guess: Guess, expected: dict[Key, Flat] | None = None
    ) -> list[Walk]:
        """One for each argument that holds latents, or none if the loop changes on its way.

        The outline of each call goes into `expected`.
        """
        latents: dict[int, list[Tensor]] = {}
        step, is_whole = self.last_step, True

        def answer(call: Call) -> Flat | None:
            nonlocal is_whole
            given = guess(call)
            is_whole &= given is not None or call.step > end
            return given

        for calls in self._scout.steps(present, answer):
            if expected is not None:
                expected.update({call.key: _outline(call) for call in calls})
            if (first := calls[0]).step >= end - 1 and first.shapes == present.shapes:
                latents[first.step] = first.latents
            if first.step > end:
                break
            if not (is_whole and step) or (step := step.followed_by(calls)).is_a_change:
                return []
        # Where the loop ends or changes after the span, the step before gives the length of a move.
        after = latents.get(end + 1) or latents.get(end - 1)
        return [*map(Walk, latents[end], after)] if is_whole and after and end in latents else []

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
    """Sums that move about as far as the tensor does, and then its size."""
    x = widen(x).flatten()
    sums = torch.nn.functional.pad(x, (0, -len(x) % _SUMS)).view(-1, _SUMS).sum(0)
    return torch.cat([sums, vector_norm(x, dim=0, keepdim=True)])


def _strays(call: Call, expected: Flat, share: float) -> list[int]:
    """The positions of the leaves that differ from an outline's. Latents may, by this share."""
    ours = _outline(call)
    if ours.shapes != expected.shapes:
        return [-1]
    pairs = enumerate(zip(ours.leaves, expected.leaves, strict=True))
    verdicts = [
        a.dist(b) <= share * b[-1] if k in call.boxes else equal(a, b) for k, (a, b) in pairs
    ]
    return [k for k, is_near in enumerate(read(verdicts)) if not is_near]
