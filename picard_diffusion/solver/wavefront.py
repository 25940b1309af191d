"""The adaptive wavefront: which steps a round holds, and when an evaluation is good enough."""

import math

import torch
from torch import Tensor

from .levels import Level
from .predictor import Predictor

_FIRST_WIDTH = 6  # Before any evaluation, guesses are poor.
_LEAD = 6  # A round is at most this many times as wide as the recent advance of a round.
_RECENT = 3
_STRICTEST, _LOOSEST = 0.2, 6.0


class Wavefront:
    """The evaluations of the latest round, and predictions from them.

    Inputs are the network's, (images, channels, ...). Outputs are guided, and any channels beyond
    the input's (a learned variance) are ignored.
    """

    def __init__(
        self, levels: list[Level], window: int, tolerance: float, resolution: float
    ) -> None:
        self._levels, self._window = levels, window
        self._limits = [tolerance * _leeway(level) for level in levels]
        self._predictor = Predictor(levels, resolution)
        self._starts: list[int] = []
        self._steps = range(0)
        self._inputs = self._clean = torch.empty(0)
        self._held: Tensor | None = None

    def next_steps(self, step: int) -> range:
        """The steps for a round that begins at `step`. It narrows while most are thrown away."""
        self._starts = [*self._starts[-_RECENT:], step]
        if len(self._starts) == 1:
            width = _FIRST_WIDTH
        elif len(self._starts) > _RECENT:
            width = math.ceil(_LEAD * (step - self._starts[0]) / _RECENT)
        else:
            width = self._window
        return range(step, min(step + min(width, self._window), len(self._levels)))

    def record(self, steps: range, inputs: Tensor, outputs: Tensor) -> None:
        """Take in a round. Inputs and outputs are stacked over `steps`."""
        x, outputs = _flat(inputs), _flat(outputs[:, :, : inputs.shape[2]])
        weights = x.new_tensor([self._levels[step][2:] for step in steps])
        from_input, from_clean = weights.T[:, :, None, None, None]
        clean = outputs.addcmul(x, from_input, value=-1).div_(from_clean)
        if again := range(steps.start, min(steps.stop, self._steps.stop)):
            old = slice(again.start - self._steps.start, again.stop - self._steps.start)
            new = slice(len(again))
            self._predictor.learn(again, x[new] - self._inputs[old], clean[new] - self._clean[old])
        self._predictor.fit(steps)
        self._steps, self._inputs, self._clean = steps, x, clean
        self._held = clean[0]

    def distrust(self) -> None:
        """The network has become another function: only the newest x0 is still of use."""
        self._steps = range(0)
        self._predictor.forget()

    def accept(self, step: int, x: Tensor) -> Tensor | None:
        """What to add to the output evaluated for `step` to make it the output at `x`.

        None if, for any image, `x` is too far from the evaluated input.
        """
        index, level = step - self._steps.start, self._levels[step]
        move = x.reshape(len(x), 1, -1) - self._inputs[index]
        distances = torch.linalg.vector_norm(move, dim=(1, 2)).tolist()
        limit = self._limits[step] * math.sqrt(move.shape[-1])
        if not all(distance <= limit for distance in distances):  # A NaN fails.
            return None
        change = self._predictor.change(step, move)
        self._held = self._clean[index] + change
        return level.output(move, change).view(x.shape)

    def predict(self, step: int, x: Tensor) -> Tensor:
        """A guess of the output. Call it for consecutive steps: a new one holds the last x0."""
        flat = x.reshape(len(x), 1, -1)
        if step in self._steps:
            index = step - self._steps.start
            change = self._predictor.change(step, flat - self._inputs[index])
            self._held = change.add_(self._clean[index])
        elif self._held is None:
            self._held = self._predictor.gains[step] * flat
        return self._levels[step].output(flat, self._held).view(x.shape)


def _leeway(level: Level) -> float:
    """Errors at high noise decide what is drawn; at low noise they no longer grow."""
    return min(max(math.sqrt(level.signal / level.noise), _STRICTEST), _LOOSEST)


def _flat(stack: Tensor) -> Tensor:
    return stack.reshape(*stack.shape[:2], 1, -1)
