"""The answers that a rehearsal gets in place of the network's."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..objects.flat import Flat, is_float
from ..rounds.call import Answered, Call
from ..solver.curves import CUBIC, LINE, Node, through
from ..solver.predictor import POINTS, Point, fit_trend
from .drafts import Drafts
from .streams import Stream


class Guesser:
    """Stands for the network in one rehearsal.

    A call that was evaluated before gets that answer, corrected for its latents, and one that
    comes before such a call is interpolated. Any other gets the trend of its stream, which runs
    through the real answers and then the guesses. Over a stride, a plain line carries further.
    """

    def __init__(self, drafts: Drafts, is_striding: bool = False) -> None:
        self._drafts, self._known = drafts, [*drafts.recent]
        self._is_striding = is_striding
        self._paths: dict[Stream, list[Point]] = {}
        self._nodes: dict[Stream, list[Node]] = {}
        self._weights: dict[Any, Tensor] = {}

    def __call__(self, call: Call) -> Flat | None:
        """None where nothing is known of the answer."""
        draft = self._drafts.draft_for(call)
        if (like := draft.answer if draft else answer_like(call, self._known)) is None:
            return None
        answer = self._drafts.corrected(draft, call) if draft else like
        if stream := self._drafts.stream_of(call, like):
            predictor, x = stream.predictor, stream.input_of(call)
            path = self._paths.setdefault(stream, [*predictor.path])
            nodes = self._nodes.setdefault(stream, [*stream.nodes])
            if draft is None and path:
                y = self._new_output(stream, call, x)
                answer = stream.answer_with(y, like)
            else:
                y = stream.output_of(answer)
                nodes[:] = *nodes[2 - CUBIC :], (call.step, y)
            if not self._is_striding:
                path[:] = *path[1 - POINTS :], predictor.point(x, y)
        self._known = [one for one in self._known if not _is_like(one.call, call)]
        self._known.append(Answered(call, answer))
        return answer

    def _new_output(self, stream: Stream, call: Call, x: Tensor) -> Tensor:
        path, nodes = self._paths[stream], self._nodes[stream]
        if stream.nodes and (later := self._drafts.draft_after(call)):
            return through([*nodes, (later.call.step, stream.output_of(later.answer))], call.step)
        if self._is_striding and nodes:
            return through(nodes[-LINE:], call.step)
        # The calls of a step share one trend, since guidance magnifies their differences.
        if (shape := path[-1][1].shape) not in self._weights:
            self._weights[shape] = fit_trend(path)
        return stream.predictor.extrapolated(path, x, self._weights[shape])


def answer_like(call: Call, known: Sequence[Answered]) -> Flat | None:
    """The latest answer that would fit: to a call of the same shapes, or with the same sample."""
    alike = [one for one in known if one.call.shapes == call.shapes]
    alike = alike or [one for one in known if _sample_shape(one.call) == _sample_shape(call)]
    ours = [one for one in alike if one.call.place == call.place]
    return (ours or alike)[-1].answer if alike else None


def _is_like(one: Call, other: Call) -> bool:
    return (one.place, one.shapes) == (other.place, other.shapes)


def _sample_shape(call: Call) -> Any:
    return next((x.shape for x in call.flat.leaves if is_float(x) and x.ndim > 1), None)
