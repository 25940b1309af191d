"""The noise level of a step, and what a network's output means there."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor


def widen(tensor: Tensor) -> Tensor:
    """The tensor in float32 or better: sums and norms in half precision overflow."""
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


class Level(NamedTuple):
    """The network's input is `x = signal * x0 + noise * e`, for a clean x0 and unit noise e.

    Whatever it predicts, its output is `from_input * x + from_clean * x0`.
    """

    signal: float
    noise: float
    from_input: float
    from_clean: float

    @classmethod
    def of(cls, prediction_type: str, signal: float, noise: float) -> Self:
        spread = max(noise, 1e-6)
        weights = {
            "epsilon": (1 / spread, -signal / spread),
            "v_prediction": (signal / spread, -1 / spread),
            "sample": (0.0, 1.0),
        }
        return cls(signal, spread, *weights[prediction_type])

    @classmethod
    def at_time(cls, prediction_type: str, time: float) -> Self:
        """The level at an Ornstein-Uhlenbeck time."""
        return cls.of(prediction_type, math.exp(-time / 2), math.sqrt(-math.expm1(-time)))

    def score(self, x: Tensor, output: Tensor) -> Tensor:
        """The score `(signal * x0 - x) / noise^2`, formed without x0, which can be huge."""
        return (output * (self.signal / self.from_clean / self.noise**2)).sub_(
            x, alpha=(1 + self.signal * self.from_input / self.from_clean) / self.noise**2
        )

    @property
    def slope_at_fixed_score(self) -> float:
        """How the output must move with the input for the score to stay as it is."""
        return self.from_input + self.from_clean / self.signal
