"""The one rule for when an evaluation may stand for a step's real input."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..checks import Tolerance
from .levels import widen

DEFAULT_TOLERANCE = 0.035
_OF_SIZE, _OF_SIZE_IF_CLOSE, _OF_MOVE = 0.2, 0.28, 2.3
FEW_STEPS, MANY_STEPS = 25, 50
# In units of the dtype's epsilon: the usual gap between two of its numbers, and the most noise.
_SPACING, _NOISIEST = 0.6, 0.75
_NOISIEST_IN_8_BITS = 0.02  # As a share of the input.
_OF_NOISE = 3.5  # Guidance magnifies the noise of an answer.
_USUAL_GAIN, _STALLED, _GREATEST_GAIN = 0.16, 0.6, 4.0


class Miss(NamedTuple):
    """How far one of a call's inputs is from the one that was evaluated.

    Attributes:
        distance: For the worst image, as a share of the input's size.
        move: The longer of the sampler's last two moves, as such a share.
    """

    distance: float
    move: float

    @staticmethod
    def norms(path: Sequence[Tensor], moving: Tensor) -> Tensor:
        """The numbers for `of`, still on the device.

        `path` has the input that was evaluated, the real one, and then the earlier steps'.
        `moving` is the real one with zeros for its conditioning. The first dimension has images.
        """
        gaps = [widen(one) - other for one, other in pairwise(path)]
        stacked = torch.stack([*gaps, widen(moving)])
        rows = moving.shape[0] if moving.ndim > 1 else 1
        return vector_norm(stacked.reshape(len(path), rows, -1), dim=2)

    @classmethod
    def of(cls, norms: list[list[float]]) -> "Miss":
        misses, *moves, sizes = norms
        size = math.hypot(*sizes) + 1e-30
        worst = max(misses) if math.isfinite(sum(misses)) else math.inf
        return cls(worst * len(sizes) ** 0.5 / size, max(math.hypot(*m) for m in moves) / size)


class Acceptance:
    """Accepts a miss that is small against both the input and the step's own move.

    The limit is `tolerance * min(0.2 * size, 2.3 * move)`. The move matters early in a noise
    prediction, where the latents hardly change and the image is a small part of them. The size
    matters for an ancestral sampler, whose move is mostly fresh noise.

    A miss of d leaves an error of about `gain * d` in the next step. Strong guidance and long steps
    raise that gain, and then also magnify the error as the run goes on, so the limit falls with
    its square. Each rejected step shows the gain: the next step was foreseen on the very answer
    that was turned down, so its miss is the error that accepting would have left.

    In half precision and with 8-bit activations, rounding leaves a miss that no round can remove.
    The default accepts up to twice the least that rejected steps have lately left.

    Attributes:
        error: The estimated error that the last accepted call has left, as a share of its input.
    """

    def __init__(self, tolerance: Tolerance, is_close: bool = False) -> None:
        self._is_default = tolerance == "auto"
        self.tolerance = DEFAULT_TOLERANCE if tolerance == "auto" else tolerance
        self._of_size = _OF_SIZE_IF_CLOSE if is_close else _OF_SIZE
        self._gains = deque([_USUAL_GAIN], maxlen=2)
        self._leftovers = deque[float](maxlen=2)
        self._rejected: tuple[int, float] | None = None
        self._of_move, self._noise, self.error = _OF_MOVE, 0.0, 0.0

    def expect(self, steps: int) -> None:
        """The steps of a longer run move less, and a miss of the same size does no more harm."""
        self._of_move = _OF_MOVE * (min(max(steps, FEW_STEPS), MANY_STEPS) / FEW_STEPS) ** 1.5

    @property
    def gain(self) -> float:
        return max(self._gains)

    @property
    def last_gain(self) -> float:
        return self._gains[-1]

    @property
    def is_stalled(self) -> bool:
        """Whether evaluating a step again has twice left most of its miss to the next."""
        return self._is_default and min(self._gains) > _STALLED

    def allow_noise(self, level: float) -> None:
        """The network's answers hold this share of noise, which was mistaken for a gain."""
        self._noise = min(_OF_NOISE * level, _NOISIEST_IN_8_BITS)
        self._gains = deque([_USUAL_GAIN], maxlen=2)

    def see_gain(self, gain: float) -> None:
        self._gains.append(min(gain, _GREATEST_GAIN))

    def accepts(self, step: int, misses: list[Miss], resolution: float, is_corrected: bool) -> bool:
        """Whether the misses are small enough. `resolution` is the relative rounding of the inputs.

        `is_corrected` says that the predictor has learned enough to correct an answer.
        """
        distance = max(miss.distance for miss in misses)
        if self._rejected is not None and self._rejected[0] < step:
            self.see_leftover(misses if self.has_rejected(step - 1) else [], resolution)
        noise = min(2 * min(self._leftovers, default=0), self._floor(resolution))
        share = self.tolerance * (_USUAL_GAIN / max(_USUAL_GAIN, self.gain)) ** 2
        limits = [share * min(self._of_size, self._of_move * miss.move) for miss in misses]
        if self._is_default:
            limits = [max(_rounded(limit, resolution), noise) for limit in limits]
        if all(miss.distance <= limit for miss, limit in zip(misses, limits, strict=True)):
            self.error = min(1, max(_USUAL_GAIN, self.gain)) * max(0, distance - noise)
            return True
        if is_corrected and distance < math.inf:
            self._rejected = step, distance
        return False

    def has_rejected(self, step: int) -> bool:
        """Whether this step was rejected, and the gain that it shows is still to be measured."""
        return self._rejected is not None and self._rejected[0] == step

    def is_high(self, step: int, misses: list[Miss]) -> bool:
        """Whether these misses, after a rejected step, would show more than the usual gain."""
        last, distance = self._rejected or (step, 0.0)
        return last == step - 1 and any(x.distance > _USUAL_GAIN * distance for x in misses)

    def see_leftover(self, misses: list[Miss], resolution: float) -> None:
        """Measure the gain from the misses of the step after the rejected one, if any."""
        rejected, self._rejected, floor = self._rejected, None, self._floor(resolution)
        if rejected and misses:
            self._leftovers.append(leftover := max(miss.distance for miss in misses))
            if rejected[1] > 2 * floor:
                self.see_gain(max(0, leftover - floor) / rejected[1])

    def _floor(self, resolution: float) -> float:
        return max(_NOISIEST * resolution, self._noise)


def _rounded(distance: float, resolution: float) -> float:
    """How far apart two inputs at this distance are once they have been rounded.

    A small distance flips only a few values, but each of those by a whole gap.
    """
    return math.sqrt(distance * (distance + _SPACING * resolution))


def unrounded(distance: float, resolution: float) -> float:
    """The inverse of `_rounded`: how far apart two rounded inputs really were."""
    half_gap = _SPACING * resolution / 2
    return math.hypot(distance, half_gap) - half_gap
