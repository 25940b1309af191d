"""The noise level of a step, and what a network's output means there."""

import math
from typing import Any, NamedTuple, Self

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
        if prediction_type == "epsilon" and signal == 0:
            raise ValueError(
                "A noise prediction says nothing about the image at zero terminal SNR, so the "
                "first step would divide by zero. Use a v-prediction model with "
                "prediction_type='v_prediction', or set rescale_betas_zero_snr=False."
            )
        spread = max(noise, 1e-6)
        weights = {
            "epsilon": (1 / spread, -signal / spread),
            "v_prediction": (signal / spread, -1 / spread),
            "flow_prediction": (1 / spread, -1 / spread),
            "sample": (0.0, 1.0),
        }
        if prediction_type not in weights:
            raise ValueError(
                f"prediction_type must be one of {', '.join(weights)}, not {prediction_type!r}."
            )
        return cls(signal, spread, *weights[prediction_type])

    @classmethod
    def at_time(cls, prediction_type: str, time: float) -> Self:
        """The level at an Ornstein-Uhlenbeck time."""
        return cls.of(prediction_type, math.exp(-time / 2), math.sqrt(-math.expm1(-time)))

    def output(self, x: Tensor, clean: Tensor) -> Tensor:
        """The output that stands for the clean-sample estimate `clean`."""
        return (self.from_clean * clean).add_(x, alpha=self.from_input)

    def score(self, x: Tensor, output: Tensor) -> Tensor:
        """The score `(signal * x0 - x) / noise^2`, formed without x0, which can be huge."""
        return (output * (self.signal / self.from_clean / self.noise**2)).sub_(
            x, alpha=(1 + self.signal * self.from_input / self.from_clean) / self.noise**2
        )

    @property
    def slope_at_fixed_score(self) -> float:
        """How the output must move with the input for the score to stay as it is."""
        return self.from_input + self.from_clean / self.signal


class Table:
    """Numbers for each step. They go to the device once, since an upload waits for it."""

    def __init__(self, values: list[Any]) -> None:
        self._values = values
        self._tensor: Tensor | None = None

    def rows(self, steps: range, like: Tensor) -> Tensor:
        if self._tensor is None:
            self._tensor = like.new_tensor(self._values)
        return self._tensor[steps.start : steps.stop : steps.step]
