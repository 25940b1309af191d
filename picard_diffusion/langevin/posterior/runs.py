"""The chain that `posterior` runs, a stretch at a time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..adaptive import adaptive
from ..chain import Chain, ThinnedPath
from ..metric import Metric
from .density import Density

_LONGEST_DRIFT = 5.0  # In steps' noise. A chain that meets a cliff bounces off it, and lives.
# A step's distance from its gradient's point, in steps' noise: its RMS over d, and its norm.
_TOLERANCE, _TOLERANCE_NORM = 0.1, 0.5
_NARROWEST = 16


class AveragedChain(Chain):
    """Leimkuhler and Matthews' chain: each step takes the mean of two successive noises.

    It costs what the plain chain does, but is exact for a Gaussian and otherwise biased by O(h^2).
    States are offsets from `origins`, in the metric's units. With `merged` = 2, it follows the
    Brownian path that the same seed gives to a chain of half the step.
    """

    def __init__(
        self,
        density: Density,
        metric: Metric,
        origins: Tensor,
        step_size: float,
        generator: torch.Generator,
        merged: int,
    ) -> None:
        limit = _LONGEST_DRIFT * math.sqrt(2 / step_size)

        def grad_f(rows: Tensor) -> Tensor:
            gradients = density.gradient(origins + metric.colour(rows).view(-1, *origins.shape))
            return metric.pull_back(gradients.view_as(rows)).clamp_(-limit, limit)

        super().__init__(grad_f, Metric(None), torch.zeros_like(origins), step_size, generator)
        self.expected_rate = step_size
        self._merged = merged
        self._last_noise = self._increments(1)

    def noise(self, steps: int) -> Tensor:
        noises = torch.cat([self._last_noise, self._increments(steps)])
        self._last_noise = noises[-1:]
        return (noises[:-1] + noises[1:]) / 2

    def _increments(self, steps: int) -> Tensor:
        parts = super().noise(steps * self._merged).unflatten(0, (steps, self._merged))
        return parts.sum(1) / math.sqrt(self._merged)


class _ShownPath(ThinnedPath):
    def __init__(self, like: Tensor, steps: int, thin: int, bar: tqdm) -> None:
        super().__init__(like, steps, thin)
        self._bar = bar

    def add(self, done: int, states: Tensor) -> None:
        super().add(done, states)
        self._bar.update(len(states))


@dataclass(frozen=True)
class ChainState:
    """The chains' positions, (chains, d), and how they move on."""

    points: Tensor
    metric: Metric
    step_size: float

    def place(self, offsets: Tensor) -> Tensor:
        return self.points + self.metric.colour(offsets)


@dataclass
class ChainRunner:
    """Runs the chain a stretch at a time, with one fit's density, window, seeds and bar."""

    density: Density
    window: int
    generator: torch.Generator | None
    bar: tqdm
    steps: int = 0

    def run(
        self, state: ChainState, draws: int, thin: int, seed: int | None = None, merged: int = 1
    ) -> Tensor:
        """Run a stretch, and return its draws as offsets for `state.place`.

        They are (draws, chains, d). Each step is `merged` times as long as the state's.
        """
        points, steps = state.points, draws * thin
        generator = torch.Generator(self._device(points))
        generator.manual_seed(self.seed() if seed is None else seed)
        step_size = merged * state.step_size
        chain = AveragedChain(self.density, state.metric, points, step_size, generator, merged)
        path = _ShownPath(points, steps, thin, self.bar)
        self.bar.total = self.bar.n + steps
        tolerance = min(_TOLERANCE, _TOLERANCE_NORM / math.sqrt(points.shape[1]))
        adaptive(chain, path, steps, self.window, tolerance, _NARROWEST)
        self.steps += steps
        return path.draws

    def seed(self) -> int:
        device = "cpu" if self.generator is None else self.generator.device
        return int(torch.randint(2**62, (), generator=self.generator, device=device))

    def directions(self, like: Tensor) -> Tensor:
        device = self._device(like)
        noise = torch.randn(like.shape, generator=self.generator, dtype=like.dtype, device=device)
        return noise.to(like.device)

    def _device(self, like: Tensor) -> torch.device:
        return like.device if self.generator is None else self.generator.device
