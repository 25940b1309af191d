"""The calls that have been evaluated ahead of the loop, and the answers that they allow."""

import functools
import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..objects.flat import Flat, is_float
from ..objects.reading import numbers, read_with
from ..objects.reading import read as read_each
from ..rounds.call import Answered, Call, Key, Read, is_same, snapshot
from ..rounds.comparisons import Comparisons
from ..solver.acceptance import Acceptance, Miss
from .latents import LatentFinder, has_moved_on
from .streams import Stream

_SECANTS_A_ROUND = 4


class Draft:
    """A call that was evaluated ahead of the loop, with its answer.

    Attributes:
        stream: None while the call's latents are unknown.
    """

    def __init__(self, call: Call, answer: Flat, stream: Stream | None) -> None:
        self.call, self.answer, self.stream = call, answer, stream

    @functools.cached_property
    def output(self) -> Tensor:
        """The answer as the stream's rows of numbers."""
        assert self.stream is not None
        return self.stream.output_of(self.answer)

    @property
    def can_correct(self) -> bool:
        return self.stream is not None and self.stream.predictor.secants is not None

    def output_for(self, call: Call) -> Tensor:
        """The output, corrected for the latents of `call` as far as secants allow."""
        assert self.stream is not None
        if (secants := self.stream.predictor.secants) is None:
            return self.output
        move = self.stream.input_of(call) - self.stream.input_of(self.call)
        return secants.change(call.step, move).add_(self.output)

    def answer_for(self, call: Call) -> Flat:
        """The answer, corrected in the same way."""
        if self.stream is None or not self.can_correct:
            return self.answer
        return self.stream.answer_with(self.output_for(call), self.answer)


class Drafts:
    """The latest round's evaluations, with what the real loop and all rounds have taught.

    Attributes:
        recent: The real loop's calls in this step and the last, with what it was told.
    """

    def __init__(self, acceptance: Acceptance) -> None:
        self.finder, self._acceptance = LatentFinder(), acceptance
        self.recent: list[Answered] = []
        self._drafts: dict[Key, Draft] = {}
        self._streams: dict[Any, Stream | None] = {}
        self._earlier: dict[Any, deque[Call]] = {}
        self._misses: list[Miss] = []  # Of the present call, from its draft.

    def real_call(self, flat: Flat, follows_an_answer: bool) -> Call:
        """A numbered copy of the real loop's next call.

        One wait for the device shows which arguments it repeats, and how far it is from its draft.
        """
        if not self.recent:
            return self._copied(flat, (0, 0), [], read_each)
        latest = {one.call.place: one.call for one in self.recent}
        last = self.recent[-1].call
        # Where the tape cannot see the update, as in NumPy, the values tell a new step.
        is_usual = last.place + 1 in latest
        is_new = follows_an_answer or (not is_usual and has_moved_on(flat.leaves, last.flat.leaves))
        key = (last.step + 1, 0) if is_new else (last.step, last.place + 1)
        draft = self._drafts.get(key)
        self._misses, norms = [], self._miss_norms(flat, draft.call) if draft else []

        def read(verdicts: Sequence[bool | Tensor]) -> list[bool]:
            truths, values = read_with(verdicts, norms)
            self._misses += map(Miss.of, values)
            norms.clear()
            return truths

        return self._copied(flat, key, [latest.get(key[1], last), last], read)

    def foreseen_call(
        self, flat: Flat, key: Key, earlier: list[Call], comparisons: Comparisons
    ) -> Call:
        """A numbered copy of a call from a replay."""
        kind = flat.layout, key[1], key in self._drafts
        return self._copied(flat, key, earlier, functools.partial(comparisons.read, kind))

    def misses_of(self, call: Call) -> list[Miss]:
        """How far a foreseen call is from its draft."""
        draft = self._drafts.get(call.key)
        return [*map(Miss.of, numbers(self._miss_norms(call.flat, draft.call)))] if draft else []

    def surprise_in(self, call: Call) -> str | None:
        """The name of an argument with another value than the call was evaluated with."""
        draft = self._drafts.get(call.key)
        if not (draft and call.boxes) or call.differs_only_in_latents(draft.call):
            return None
        pairs = enumerate(zip(call.flat.leaves, draft.call.flat.leaves, strict=False))
        changed = [k for k, (one, other) in pairs if one is not other]
        return call.surprise_among(changed if call.shapes == draft.call.shapes else [-1])

    def shows_a_high_gain(self, call: Call) -> bool:
        """Whether the present call's miss would be read as the work of a sensitive sampler."""
        return self._acceptance.is_high(call.step, self._misses)

    def accept(self, call: Call) -> Flat | None:
        """The answer to the present call, if one was evaluated near its latents.

        Every other argument must be the very same.
        """
        if (draft := self._drafts.get(call.key)) is None:
            return None
        if is_same(call.flat, draft.call.flat):
            return draft.answer
        if not (draft.stream and self._misses and call.differs_only_in_latents(draft.call)):
            return None
        resolution = draft.stream.resolution
        is_near = self._acceptance.accepts(call.step, self._misses, resolution, draft.can_correct)
        return draft.answer_for(call) if is_near else None

    def record(self, call: Call, answer: Flat, is_node: bool = False) -> None:
        """Note the answer that the real loop was given. `is_node` keeps it for interpolating."""
        self.recent = [x for x in self.recent if x.call.step >= call.step - 1]
        self.recent.append(Answered(call, answer))
        self._drafts.pop(call.key, None)
        self._earlier.setdefault((call.place, call.shapes), deque(maxlen=2)).appendleft(call)
        self.extend_path(call, answer, is_node)

    def extend_path(self, call: Call, answer: Flat, is_node: bool) -> None:
        """Add a real call to its stream, once its latents are known."""
        if stream := self.stream_of(call, answer):
            predictor, y = stream.predictor, stream.output_of(answer)
            predictor.path.append(predictor.point(stream.input_of(call), y))
            if is_node:
                stream.nodes.append((call.step, y))

    def replace(self, evaluated: list[Answered], keeps_later: bool = False) -> None:
        """Take in a round. Each call that the last one had too shows how the network responds.

        `keeps_later` keeps the drafts that lie beyond the round, to interpolate towards.
        """
        fresh, olds = [Draft(*one, self.stream_of(*one)) for one in evaluated], self._drafts
        again = [(olds[new.call.key], new) for new in fresh if new.call.key in olds]
        steps = sorted({new.call.step for _, new in again})
        stride = math.ceil(len(steps) / _SECANTS_A_ROUND) or 1  # Neighbours teach much the same.
        for old, new in again:
            call, stream = new.call, new.stream
            is_alike = stream is old.stream and call.differs_only_in_latents(old.call)
            if stream and is_alike and call.step in steps[::stride]:
                move = (x := stream.input_of(call)) - stream.input_of(old.call)
                stream.predictor.learn(call.step, x, move, new.output - old.output)
        later = [x for x in olds.values() if keeps_later and x.call.step > fresh[-1].call.step]
        self._drafts, self._misses = {one.call.key: one for one in fresh + later}, []

    def locate_again(self, others: Iterable[Call]) -> None:
        """Tell all known calls, and these others, what the finder has just learned."""
        for call in (*others, *(one.call for one in self.recent)):
            self.finder.located(call)
        for key, draft in self._drafts.items():
            call, answer = self.finder.located(draft.call), draft.answer
            self._drafts[key] = Draft(call, answer, self.stream_of(call, answer))

    def invalidate(self) -> None:
        """Drop the evaluations, since the network or its conditioning has changed under them."""
        self._drafts.clear()
        for stream in filter(None, self._streams.values()):
            stream.predictor.forget()

    def draft_for(self, call: Call) -> Draft | None:
        draft = self._drafts.get(call.key)
        return draft if draft and draft.call.shapes == call.shapes else None

    def draft_after(self, call: Call) -> Draft | None:
        """The draft of the same call in the next step that has any."""
        later = [x for x in self._drafts.values() if x.call.step > call.step]
        for draft in later:
            key = draft.call.step, draft.call.place, draft.call.shapes
            if key == (later[0].call.step, call.place, call.shapes):
                return draft
        return None

    @property
    def steps(self) -> list[int]:
        """The steps that have drafts, in order."""
        return [*dict.fromkeys(draft.call.step for draft in self._drafts.values())]

    def forget_nodes(self, before: float = math.inf) -> None:
        for stream in filter(None, self._streams.values()):
            while stream.nodes and stream.nodes[0][0] < before:
                stream.nodes.popleft()

    def stream_of(self, call: Call, answer: Flat) -> Stream | None:
        """The stream that the call belongs to, or None while its latents are unknown."""
        if not call.boxes:
            return None
        key = call.network, call.place, call.shapes, answer.shapes
        stream = self._streams.get(key)
        if stream is None or stream.boxes != call.boxes:
            has_numbers = any(map(is_float, answer.leaves))
            stream = self._streams[key] = Stream(call, answer) if has_numbers else None
        return stream

    def _copied(self, flat: Flat, key: Key, earlier: list[Call], read: Read) -> Call:
        if draft := self._drafts.get(key):
            earlier = [draft.call, *earlier]
        call = self.finder.located(Call(flat, *key))
        call.flat = snapshot(flat, earlier, read, moving=() if call.place else call.boxes)
        return call

    def _miss_norms(self, flat: Flat, evaluated: Call) -> list[Tensor]:
        """`Miss.norms` for each argument with latents. Values outside its box count too."""
        earlier = self._earlier.get((evaluated.place, evaluated.shapes))
        if not earlier or flat.shapes != evaluated.shapes:
            return []
        norms = []
        for k, box in evaluated.boxes.items():
            leaf = moving = flat.leaves[k]
            if box:
                (moving := torch.zeros_like(leaf))[box] = leaf[box]
            path = [evaluated.flat.leaves[k], leaf, *(call.flat.leaves[k] for call in earlier)]
            norms.append(Miss.norms(path, moving))
        return norms
