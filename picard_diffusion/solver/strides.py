"""Error control for skipping: how far apart the evaluated steps may be.

A span is some skipped steps and the evaluated step that ends them. Its errors are measured on the
sampler's latents, by walking it twice. So guidance, long steps and a scheduler of high order count
for just as much as they magnify an error in the network's output.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .acceptance import FEW_STEPS, MANY_STEPS, Acceptance, unrounded

_OF_SIZE, _OF_MOVE = 0.35, 12.0
_OF_DOUBT = 0.5
_OF_MISS = 1.2  # A miss may pass what was aimed at, since it costs a round to remove.
_IF_LATER = 0.45  # Behind another span of its round, it costs only a part of one.
_IF_ALONE = 0.7  # Rounds of one step evaluate little twice, so no secants correct their misses.
_STIFF_GAIN = 0.3
_MOST_CARRIED = 0.4  # The share of a miss that may be left when its step is evaluated again.
_LEFT_OF_MISS = 0.2  # What an accepted miss usually leaves in the latents.
_SMOOTH, _ROUGH, _IF_ROUGH = 0.9, 1.4, 0.2
_GROWTH, _LONGEST, _FEWEST_SPANS = 2, 8, 7


class Walk(NamedTuple):
    """The latents (images, values) at a span's evaluated step, and at the step after it."""

    end: Tensor
    after: Tensor


class Errors(NamedTuple):
    """What two walks of a span have shown, each as a share of the latents' size.

    The fine walk gets a cubic in the skipped steps, and then the evaluation. The coarse one gets a
    parabola, and then a line through the past.

    Attributes:
        miss: From the input that was evaluated to the one that the fine walk arrives at.
        doubt: What the two walks differ by on arrival, which estimates the curve's error.
        bend: What they come to differ by in the evaluated step, which is the line's error.
        move: The length of that step.
    """

    miss: float
    doubt: float
    bend: float
    move: float

    @staticmethod
    def norms(evaluated: Tensor, fine: Walk, coarse: Walk) -> Tensor:
        """The numbers for `of`, still on the device."""
        doubt = fine.end - coarse.end
        gaps = fine.end - evaluated, doubt, fine.after - coarse.after - doubt, fine.after - fine.end
        return torch.stack([vector_norm(x, dim=1) for x in (*gaps, fine.end)])

    @classmethod
    def of(cls, norms: list[list[float]], resolution: float) -> Self:
        """Measure the errors of the worst image. `resolution` is the latents' relative rounding."""
        *errors, moves, sizes = norms
        size = math.hypot(*sizes) + 1e-30
        worst = (max(x) if math.isfinite(sum(x)) else math.inf for x in errors)
        miss, doubt, bend = (unrounded(x * len(sizes) ** 0.5 / size, resolution) for x in worst)
        return cls(miss, doubt, bend, math.hypot(*moves) / size)


class Span(NamedTuple):
    """A span that has been walked.

    Attributes:
        before: The length of the span before it.
        errors: For each argument of the network that holds latents.
        roughness: That of the outputs up to its end, as `curves.roughness` gives it.
    """

    first: int
    length: int
    before: int
    errors: list[Errors]
    roughness: float

    @property
    def error(self) -> float:
        """An estimate of what it leaves in the latents."""
        return max(math.hypot(one.doubt, _LEFT_OF_MISS * one.miss) for one in self.errors)


class Strides:
    """Chooses the steps of each round, and judges each span before the loop enters it.

    The limit on an error is `tolerance * min(0.35 * size, 12 * move)`, much as in `Acceptance`. It
    falls to a fifth where the outputs are rough in time, since a cubic is then no better than a
    line and `doubt` says too little. It falls as much again where they have been rough for long,
    and with the square of a high gain.
    """

    def __init__(self, acceptance: Acceptance) -> None:
        self._acceptance, self._steps, self._share = acceptance, 0, 1.0
        self._starts = deque([-1, -1], maxlen=2)  # Where the loop stood at the last two rounds.
        self._roughnesses = deque([0.0] * 3, maxlen=7)
        self.restart()

    @property
    def tolerance(self) -> float:
        return self._acceptance.tolerance

    def expect(self, steps: int, window: int) -> None:
        """Plan a run of about `steps` steps. Strides shrink at the end, which is often stiff."""
        self._steps, self._share = steps, _IF_ALONE if window == 1 else 1.0

    def restart(self) -> None:
        """Skip nothing until a step has shown that it is safe."""
        self._stride, self._is_too_far = 1, True
        self._rejected: Span | None = None

    def plan(self, present: int, drafted: Sequence[int], width: int) -> list[int]:
        """The `width` steps to evaluate: those that have been before, and then new ones.

        If the `drafted` steps have proved too far apart, new ones also come between them. The
        third round that the loop waits for at one step evaluates that step.
        """
        if self._starts[0] == present:
            self.restart()
        self._starts.append(present)
        steps, ahead = [present - 1], deque(drafted)
        while len(steps) <= width:
            left = self._steps - 1 - steps[-1]
            new = steps[-1] + (max(1, min(self._stride, left // 2)) if left > 0 else self._stride)
            is_nearer = ahead and new < ahead[0] and self._is_too_far
            steps.append(new if is_nearer or not ahead else ahead.popleft())
        self._is_too_far = False
        return steps[1:]

    def accepts(self, span: Span) -> bool:
        """Whether its skipped steps may be interpolated."""
        rejected, self._rejected = self._rejected, None
        is_again = rejected and (rejected.first, rejected.length) == (span.first, span.length)
        if rejected and is_again:
            left = _worst_miss(span) / _worst_miss(rejected)
            self._acceptance.see_gain(left / _weight(span.length))
        of_miss = _OF_MISS * (1 if span.first == self._starts[-1] else _IF_LATER)
        is_smooth = all(one.doubt <= _OF_DOUBT * self._limit(span, one) for one in span.errors)
        is_near = all(one.miss <= of_miss * self._limit(span, one) for one in span.errors)
        if is_smooth and is_near:
            return True
        if is_smooth and not is_again and span.length <= self._converging():
            self._rejected = span  # Evaluating its end again should do.
        else:
            self._stride, self._is_too_far = max(1, span.length // 2), True
        return False

    def learn(self, span: Span) -> None:
        """Take the longest stride at which a line through the last outputs should miss by no more
        than the limit.

        At j steps past two nodes that are g apart, a line's error grows as `j * (j + g)`.
        """
        self._roughnesses.append(span.roughness)
        bend = max(one.bend / (self._limit(span, one) + 1e-30) for one in span.errors)
        unit = bend / (span.length * (span.length + span.before))
        longest = min(max(2, round(self._steps / _FEWEST_SPANS)), self._converging())
        misses = accumulate(
            unit * j * (j + span.length) for j in range(1, min(longest, span.length + _GROWTH))
        )
        self._stride, self._is_too_far = 1 + sum(miss <= 1 for miss in misses), False

    def _converging(self) -> int:
        """The longest span in which evaluating the end again removes most of a miss."""
        lengths = range(2, _LONGEST + 1)
        return 1 + sum(self._acceptance.gain * _weight(h) <= _MOST_CARRIED for h in lengths)

    def _limit(self, span: Span, errors: Errors) -> float:
        of_move = _OF_MOVE * (min(max(self._steps, FEW_STEPS), MANY_STEPS) / MANY_STEPS) ** 0.5
        lately = statistics.median_low(self._roughnesses)  # Noise can look smooth for a step.
        rough = sum(
            min(1, max(0, (r - _SMOOTH) / (_ROUGH - _SMOOTH))) for r in (span.roughness, lately)
        )
        stiff = _STIFF_GAIN / max(_STIFF_GAIN, self._acceptance.gain)
        share = self._share * self._acceptance.tolerance * _IF_ROUGH**rough * stiff**2
        return share * min(_OF_SIZE, of_move * errors.move)


def _weight(length: int) -> float:
    """The sum of the weights that a span's skipped outputs give to its evaluated one."""
    return 0.5 * length - 0.6


def _worst_miss(span: Span) -> float:
    return max(one.miss for one in span.errors) + 1e-30
