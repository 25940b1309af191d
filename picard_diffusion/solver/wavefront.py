"""The adaptive wavefront: a round's evaluations, and predictions at known noise levels."""

import torch
from torch import Tensor

from .acceptance import Acceptance
from .levels import Level, Table
from .predictor import Predictor


class Wavefront:
    """The evaluations of the latest round, and predictions from them.

    Inputs are the network's, (images, channels, ...). Outputs are guided, and any channels beyond
    the input's (a learned variance) are ignored.
    """

    def __init__(self, levels: list[Level], resolution: float) -> None:
        self._levels, self._resolution = levels, resolution
        self._predictor = Predictor(levels, resolution)
        self._weights = Table([level[2:] for level in levels])
        self._steps = range(0)
        self._inputs = self._clean = torch.empty(0)
        self._held: Tensor | None = None

    def record(self, steps: range, inputs: Tensor, outputs: Tensor) -> None:
        """Take in a round. Inputs and outputs are stacked over `steps`."""
        x, outputs = _flat(inputs), _flat(outputs[:, :, : inputs.shape[2]])
        from_input, from_clean = self._weights.rows(steps, x).T[:, :, None, None, None]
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

    def excess(self, step: int, x: Tensor, acceptance: Acceptance) -> Tensor:
        """By how much `x` is too far from the input that was evaluated for `step`."""
        flat = x.flatten(1)
        move = flat - self._inputs[step - self._steps.start, :, 0]
        return acceptance.excess(move, flat, self._resolution, self._levels[step])

    def is_roughly_near(self, step: int, x: Tensor, acceptance: Acceptance) -> Tensor:
        """Whether `x` is within twice the limit, give or take the rounding of a few steps."""
        flat = x.flatten(1)
        move = flat - self._inputs[step - self._steps.start, :, 0]
        excess = acceptance.excess(move / 2, flat, self._resolution, self._levels[step])
        return excess <= 4 * self._resolution * flat.norm(dim=1).max()

    def correction(self, step: int, x: Tensor) -> Tensor:
        """What to add to the output evaluated for `step` to make it the output at `x`."""
        index = step - self._steps.start
        move = x.reshape(len(x), 1, -1) - self._inputs[index]
        change = self._predictor.change(step, move)
        self._held = self._clean[index] + change
        return self._levels[step].output(move, change).view(x.shape)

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


def _flat(stack: Tensor) -> Tensor:
    return stack.reshape(*stack.shape[:2], 1, -1)
