"""What the tape foresees: the next calls, and which parts of a call are its latents."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from ..objects.flat import CannotParallelize, Flat, is_float
from ..objects.modes import device_of
from ..rounds.call import Answered, Call, snapshot
from ..rounds.comparisons import Comparisons
from ..tape.courses import UNSEEN
from ..tape.program import Program
from ..tape.recorder import Recorder
from ..tape.replay import Replay, RunMethod
from .continuity import Step
from .drafts import Drafts
from .guesser import answer_like
from .obstacles import Obstacles

#: Answers a foreseen call, or gives None where nothing is known.
Guess = Callable[[Call], Flat | None]

_NO_END = (
    "the loop counts in Python, so its end cannot be seen, and an index past that end is fatal on "
    "a GPU; take its times from a tensor, or pass steps= to speculate"
)


class Scout:
    """Follows the real loop's calls, and replays its last step from the present one.

    Args:
        most_steps: The loop's length, if the user has given it.
    """

    def __init__(self, recorder: Recorder, drafts: Drafts, most_steps: int | None = None) -> None:
        self._recorder, self._drafts, self._most_steps = recorder, drafts, most_steps or math.inf
        self.comparisons = Comparisons()
        self.surveyed: set[Any] = set()  # The layouts of the calls whose latents were looked for.
        self.obstacles = Obstacles()
        self._program: Program | None = None
        self._copies: dict[int, Tensor] = {}
        self._shapes: set[Any] = set()
        self._is_blind = False  # Whether the latents have moved by no operation of the tape.

    def real_call(self, flat: Flat) -> Call:
        """A numbered copy of the real loop's next call, which becomes the present one."""
        call = self._drafts.real_call(flat, follows := self._recorder.follows_an_answer(flat))
        self._is_blind = not (follows or call.place or call.boxes)
        self._recorder.call(flat, call)
        pairs = zip(flat.leaves, call.flat.leaves, strict=True)
        self._program, self._copies = None, {id(x): own for x, own in pairs if type(x) is Tensor}
        self._shapes.add(call.shapes)
        return call

    @property
    def program(self) -> Program:
        """The turn of the loop that has led to the present call."""
        self._program = self._program or Program(self._recorder)
        return self._program

    @property
    def doubt(self) -> str | None:
        """What the user could change, if something in the last turn has followed no rule."""
        return self.program.doubt or (UNSEEN if self._is_blind else None)

    def length(self, present: Call) -> int | None:
        """The loop's steps, as far as the tape shows its end."""
        steps = present.step + 1 + self.program.steps_left
        steps = steps if self._most_steps == math.inf else self._most_steps
        return None if steps == math.inf else int(steps)

    def calls(
        self, present: Call, wanted: Sequence[int], guess: Guess, last: Step | None = None
    ) -> list[Call]:
        """The calls of the `wanted` steps, or of as many nearer ones.

        No step is passed over at the loop's end, or on either side of a change. `last` is the step
        before the present one, and is needed only if `wanted` has gaps.
        """
        taken: dict[int, list[Call]] = {}
        has_gaps, is_past_a_change = wanted[-1] >= present.step + len(wanted), False
        for calls in self.steps(present, guess):
            if has_gaps and last:
                before, last = last, last.followed_by(calls)
                if last.is_a_change and before.number >= present.step:
                    taken[before.number] = before.calls
                is_past_a_change |= last.is_a_change
            if len(taken) < len(wanted) and (is_past_a_change or calls[0].step in wanted):
                taken[calls[0].step] = calls
            if len(taken) >= len(wanted):
                break
        if has_gaps and last and len(taken) < len(wanted):
            taken[last.number] = last.calls
        return [call for calls in taken.values() for call in calls]

    def steps(
        self, present: Call, guess: Guess, replay: Replay | None = None
    ) -> Iterator[list[Call]]:
        """The calls of each step from the present call on, replayed as they are asked for."""
        replay, call, calls = replay or self.replay(present), present, [present]
        latest = {one.call.place: one.call for one in self._drafts.recent} | {call.place: call}
        while replay:
            if not (place := replay.next_place):
                yield calls
                calls = []
            if (flat := self._after(replay, call, guess)) is None:
                break
            key = call.step + (not place), place
            earlier = [latest.get(place, call), call]
            call = latest[place] = self._drafts.foreseen_call(flat, key, earlier, self.comparisons)
            if call.step >= self._most_steps or call.shapes not in self._shapes:
                break
            calls.append(call)
        if calls:
            yield calls

    def replay(
        self, present: Call, run_method: RunMethod | None = None, is_again: bool = False
    ) -> Replay | None:
        """A replay from the present call, unless the step before had no such call."""
        if not (present.step and (program := self.program).instructions):
            return None
        is_endless = program.may_overrun and self._most_steps == math.inf
        if is_endless and device_of(present.flat.leaves).type != "cpu":
            raise CannotParallelize(_NO_END)
        return Replay(program, {} if is_again else self._copies, run_method, is_again)

    def find_latents(self, present: Call, known: Sequence[Answered]) -> None:
        """Find the latents: the arguments that differ between replays on other guesses."""

        def survey(change: Callable[[Any], Any]) -> Iterator[Call]:
            def guess(call: Call) -> Flat | None:
                return (like := answer_like(call, known)) and like.map(change)

            if (replay := self.replay(present)) is None:
                return
            call = present
            for _ in range(2 * len(self.program.places)):
                if (flat := self._after(replay, call, guess)) is None:
                    return
                yield (call := Call(flat, place=replay.place))

        for one, other in zip(survey(lambda leaf: leaf), survey(_disturbed), strict=False):
            self._drafts.finder.learn(one, Call(snapshot(other.flat, [one])))
            self.surveyed.add(present.flat.layout)
        self._drafts.locate_again([present, *(one.call for one in known)])

    def _after(self, replay: Replay, call: Call, guess: Guess) -> Flat | None:
        with call.outside_autocast():
            answer = guess(call)
        flat = replay.after(answer)
        self.obstacles.note(replay.fault, self._recorder.segments[-1].step)
        return flat


def _disturbed(leaf: Any) -> Any:
    return 0.5 - 0.7 * leaf if is_float(leaf) else leaf
