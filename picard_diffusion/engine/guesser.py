"""The answers that a replay gets in place of the network's."""

from collections import deque
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from ..objects.flat import Flat, is_float
from ..rounds.call import Answered, Call
from ..solver.curves import CUBIC, LINE, Node, through
from ..solver.predictor import Point, fit_trend
from .drafts import Drafts
from .streams import Stream


class Guesser:
    """Stands for the network in one replay.

    A call that was evaluated before gets that answer, corrected for its latents, and one that
    comes before such a call is interpolated. Any other gets the trend of its stream, which runs
    through the real answers and then the guesses. Over a stride, a plain line carries further.
    """

    def __init__(self, drafts: Drafts, is_striding: bool = False) -> None:
        self._drafts, self._is_striding = drafts, is_striding
        self._known = {(one.call.place, one.call.shapes): one for one in drafts.recent}
        self._traces: dict[Stream, tuple[deque[Point], deque[Node]]] = {}
        self._weights: dict[Any, Tensor] = {}

    def __call__(self, call: Call) -> Flat | None:
        """Guess the answer to a call, or give None where nothing is known of it."""
        draft, known = (
            self._drafts.draft_for(call),
            self._known.pop((call.place, call.shapes), None),
        )
        alike = draft or known
        answer = alike.answer if alike else answer_like(call, self._known.values())
        if answer is None:
            return None
        if stream := draft.stream if draft else self._drafts.stream_of(call, answer):
            path, nodes = self._trace_of(stream)
            if draft is None and path:
                y = self._new_output(stream, call)
            else:
                y = draft.output_for(call) if draft else stream.output_of(answer)
                nodes.append((call.step, y))
            answer = stream.answer_with(y, answer)
            if not self._is_striding:
                path.append(stream.predictor.point(stream.input_of(call), y))
        self._known[call.place, call.shapes] = Answered(call, answer)
        return answer

    def _trace_of(self, stream: Stream) -> tuple[deque[Point], deque[Node]]:
        """The stream's last points and nodes, to which this replay adds its own."""
        if stream not in self._traces:
            self._traces[stream] = stream.predictor.path.copy(), deque(stream.nodes, CUBIC - 1)
        return self._traces[stream]

    def _new_output(self, stream: Stream, call: Call) -> Tensor:
        path, nodes = self._traces[stream]
        if stream.nodes and (later := self._drafts.draft_after(call)):
            return through([*nodes, (later.call.step, later.output)], call.step)
        if self._is_striding and nodes:
            return through([*nodes][-LINE:], call.step)
        # The calls of a step share one trend, since guidance magnifies their differences.
        if (shape := path[-1][1].shape) not in self._weights:
            self._weights[shape] = fit_trend(path)
        return stream.predictor.extrapolated(path, stream.input_of(call), self._weights[shape])


def answer_like(call: Call, known: Iterable[Answered]) -> Flat | None:
    """The latest answer that would fit: to a call of the same shapes, or with the same sample."""
    known = [*known]
    alike = [one for one in known if one.call.shapes == call.shapes]
    alike = alike or [one for one in known if _sample_shape(one.call) == _sample_shape(call)]
    ours = [one for one in alike if one.call.place == call.place]
    return (ours or alike)[-1].answer if alike else None


def _sample_shape(call: Call) -> Any:
    return next((x.shape for x in call.flat.leaves if is_float(x) and x.ndim > 1), None)
