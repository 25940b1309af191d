"""The calls that have been evaluated ahead of the loop, and the answers that they allow."""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

from ..objects.flat import Flat, is_float
from ..objects.trees import numbers
from ..rounds.call import Answered, Call, is_same, snapshot
from ..solver.acceptance import Acceptance, Miss
from ..solver.levels import widen
from .latents import Latents, as_rows, cropped
from .streams import Stream

_SECANTS_A_ROUND = 4
RECENT = 4  # The calls among which one looks for arguments that it repeats.


class Drafts:
    """The latest round's evaluations, with what the real loop and all rounds have taught.

    Attributes:
        recent: The real loop's last calls, with what it was told.
    """

    def __init__(self, acceptance: Acceptance) -> None:
        self.latents, self._acceptance = Latents(), acceptance
        self.recent: deque[Answered] = deque(maxlen=RECENT)
        self._drafts: dict[int, Answered] = {}
        self._streams: dict[Any, Stream | None] = {}
        self._earlier: dict[Any, deque[Call]] = {}

    def following(self, flat: Flat, rehearsed: Sequence[Call] = ()) -> Call:
        """A numbered copy of the call that comes after the real ones and these."""
        earlier = [*(one.call for one in self.recent), *rehearsed[-RECENT:]][: -RECENT - 1 : -1]
        if not earlier:
            return Call(snapshot(flat, []))
        last = earlier[0]
        earlier = earlier[: 1 + max(call.place for call in earlier)]  # One step back is enough.
        draft = self._drafts.get(last.index + 1)
        call = Call(snapshot(flat, [draft.call, *earlier] if draft else earlier), last.index + 1)
        stays = self.latents.are_same(call, last)
        call.step, call.place = (last.step, last.place + 1) if stays else (last.step + 1, 0)
        return call

    def is_outdated(self, call: Call) -> bool:
        """Whether the call was evaluated, but under other conditioning."""
        draft = self._drafts.get(call.index)
        if draft is None or not self.latents.boxes(call):
            return False
        return not self.latents.all_else_is_same(call, draft.call)

    def accept(self, call: Call) -> Flat | None:
        """The answer to a real call, if one was evaluated near its latents.

        Every other argument must be the very same.
        """
        if (draft := self._drafts.get(call.index)) is None:
            return None
        if is_same(call.flat, draft.call.flat):
            return draft.answer
        stream, earlier = self.stream_of(*draft), self._earlier.get((call.place, call.shapes))
        if not (stream and earlier and self.latents.all_else_is_same(call, draft.call)):
            return None
        misses, is_corrected = self._misses(call, draft.call, earlier), stream.predictor.secants
        if not self._acceptance.accepts(call.step, misses, stream.resolution, bool(is_corrected)):
            return None
        return self.corrected(draft, call)

    def record(self, call: Call, answer: Flat, is_node: bool = False) -> None:
        """The real loop has been given this answer. `is_node` keeps it for interpolating."""
        self.recent.append(Answered(call, answer))
        self._drafts.pop(call.index, None)
        self._earlier.setdefault((call.place, call.shapes), deque(maxlen=2)).appendleft(call)
        if stream := self.stream_of(call, answer):
            predictor, y = stream.predictor, stream.output_of(answer)
            predictor.path.append(predictor.point(stream.input_of(call), y))
            if is_node:
                stream.nodes.append((call.step, y))

    def replace(self, evaluated: list[Answered], keeps_later: bool = False) -> None:
        """Take in a round. Each call that the last one had too shows how the network responds.

        `keeps_later` keeps the drafts that lie beyond the round, to interpolate towards.
        """
        again = [
            (self._drafts[new.call.index], new)
            for new in evaluated
            if new.call.index in self._drafts
        ]
        steps = sorted({new.call.step for _, new in again})
        stride = math.ceil(len(steps) / _SECANTS_A_ROUND) or 1  # Neighbours teach much the same.
        for old, (call, answer) in again:
            stream = self.stream_of(call, answer) if call.step in steps[::stride] else None
            if (
                stream
                and stream is self.stream_of(*old)
                and self.latents.all_else_is_same(call, old.call)
            ):
                x, y = stream.input_of(call), stream.output_of(answer)
                move, change = x - stream.input_of(old.call), y - stream.output_of(old.answer)
                stream.predictor.learn(call.step, x, move, change)
        later = [x for x in self._drafts.values() if x.call.step > evaluated[-1].call.step]
        self._drafts = {one.call.index: one for one in evaluated + (later if keeps_later else [])}

    def invalidate(self) -> None:
        """The network or its conditioning has changed under the evaluations."""
        self._drafts.clear()
        for stream in filter(None, self._streams.values()):
            stream.predictor.forget()

    def draft_for(self, call: Call) -> Answered | None:
        draft = self._drafts.get(call.index)
        return draft if draft and draft.call.shapes == call.shapes else None

    def draft_after(self, call: Call) -> Answered | None:
        """The draft of the same call in the next step that has any."""
        step = next((step for step in self.steps if step > call.step), None)
        found = (
            x for x in self._drafts.values() if (x.call.step, x.call.place) == (step, call.place)
        )
        return next((draft for draft in found if draft.call.shapes == call.shapes), None)

    @property
    def steps(self) -> list[int]:
        """Those that have drafts, in order."""
        return [*dict.fromkeys(draft.call.step for draft in self._drafts.values())]

    def forget_nodes(self, before: float = math.inf) -> None:
        for stream in filter(None, self._streams.values()):
            while stream.nodes and stream.nodes[0][0] < before:
                stream.nodes.popleft()

    def corrected(self, draft: Answered, call: Call) -> Flat:
        """The draft's answer, for the latents of `call`."""
        if (stream := self.stream_of(*draft)) is None or stream.predictor.secants is None:
            return draft.answer
        move = stream.input_of(call) - stream.input_of(draft.call)
        y = stream.predictor.corrected(call.step, move, stream.output_of(draft.answer))
        return stream.answer_with(y, draft.answer)

    def stream_of(self, call: Call, answer: Flat) -> Stream | None:
        """None while the call's latents are unknown."""
        if not (boxes := self.latents.boxes(call)):
            return None
        key = call.network, call.place, call.shapes, answer.shapes, str(boxes)
        if key not in self._streams:
            has_numbers = any(map(is_float, answer.leaves))
            self._streams[key] = Stream(call, answer, boxes) if has_numbers else None
        return self._streams[key]

    def _misses(self, call: Call, evaluated: Call, earlier: Sequence[Call]) -> list[Miss]:
        """One for each argument that holds latents, with one wait for the device."""
        norms = []
        for k, box in self.latents.boxes(call).items():
            guess, *path = (
                as_rows(widen(one.flat.leaves[k])) for one in (evaluated, call, *earlier)
            )
            moving = as_rows(widen(cropped(call.flat.leaves[k], box))) if box else path[0]
            norms.append(Miss.norms(guess, path, moving))
        return [*map(Miss.of, numbers(norms))]
