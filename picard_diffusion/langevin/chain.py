"""What both samplers share: the chain's drift and noise, its checks, and the thinned path."""

import math
import statistics
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from .metric import Metric

_BLOCK_STEPS, _BLOCK_NUMBERS = 256, 2**16
_RUNAWAY = 1e3  # A stable chain's drift never grows this far past its start and its noise.
_PROBES, _RECENT = 16, 32


class Chain:
    """The drift and the noise of `x' = x + drift(x) + noise`. Tensors are (steps, chains, d)."""

    expected_rate: float | None = None  # Step size times curvature, where that is known.
    on_noise: Callable[[Tensor], None] | None = None  # Sees each block as it is drawn.

    def __init__(
        self,
        grad_f: Callable[[Tensor], Tensor],
        metric: Metric,
        start: Tensor,
        step_size: float,
        generator: torch.Generator | None,
    ) -> None:
        self.start = start
        self.noise_scale = math.sqrt(2 * step_size)
        self.rounds = self.evaluations = self.widest = 0
        self._grad_f, self._metric, self._step_size = grad_f, metric, step_size
        self._generator = generator
        self._unused = start.new_empty(0, *start.shape)
        self._drift_limit = math.inf
        self._verified: Tensor | None = None
        self._recent_drifts: deque[float] = deque(maxlen=_RECENT)

    def drift(self, points: Tensor) -> Tensor:
        """Evaluate `-h grad_f` at every point, which is one round."""
        rows = self._metric.colour(points.flatten(0, 1))
        gradient = self._grad_f(rows.clone())  # It may write into its argument.
        if not isinstance(gradient, Tensor) or gradient.shape != rows.shape:
            found = tuple(gradient.shape) if isinstance(gradient, Tensor) else type(gradient)
            raise ValueError(
                f"grad_f must return a tensor of its input's shape, {tuple(rows.shape)}, not "
                f"{found}. For a log-density, pass langevin.gradient_of(log_density)."
            )
        self.rounds += 1
        self.evaluations += len(points)
        self.widest = max(self.widest, len(points))
        return (self._metric.pull_back(gradient.to(rows)) * -self._step_size).reshape(points.shape)

    def noise(self, steps: int) -> Tensor:
        """Draw the next steps' noise. Blocks of a fixed size keep it independent of the window."""
        block = max(1, min(_BLOCK_STEPS, _BLOCK_NUMBERS // self.start.numel()))
        if (missing := steps - len(self._unused)) > 0:
            blocks = [self._draw(block) for _ in range(math.ceil(missing / block))]
            self._unused = torch.cat([self._unused, *blocks])
        noise, self._unused = self._unused[:steps], self._unused[steps:]
        return noise

    def check(self, first_step: int, points: Tensor, drifts: list[float]) -> None:
        """Raise if the drifts (RMS) at these verified points show a NaN or a runaway."""
        if first_step == 0:
            self._drift_limit = _RUNAWAY * (drifts[0] + self.noise_scale)
        if not sum(drifts) < self._drift_limit:  # Seldom so, and quick to see. A NaN is.
            for k, drift in enumerate(drifts):
                if not math.isfinite(drift) or drift > self._drift_limit:
                    before = points[k - 1] if k else self._verified
                    raise self._fault(first_step + k, drift, before)
        self._verified = points[len(drifts) - 1]
        self._recent_drifts.extend(drifts)

    @property
    def recent_drift(self) -> float:
        """The median drift of the last few steps."""
        return statistics.median(self._recent_drifts)

    def _fault(self, step: int, drift: float, before: Tensor | None) -> FloatingPointError:
        if math.isfinite(drift) or (before is not None and self._overshoots(before)):
            return FloatingPointError(
                f"The chain diverges by step {step}: step_size={self._step_size:g} is too "
                "large. Keep it well below 2 / (largest curvature), or pass a preconditioner."
            )
        return FloatingPointError(
            f"grad_f gave NaN or infinity at step {step}. It must be finite everywhere: "
            "map bounded parameters to the real line, and check for overflow."
        )

    def _overshoots(self, point: Tensor) -> bool:
        """Whether step times curvature passes 2 along the drift from `point`.

        Then the step is at fault for throwing a chain to where the gradient overflows.
        """
        drift = self.drift(point[None])
        length = torch.linalg.vector_norm(drift, dim=-1)
        is_thrown = length > self.noise_scale * math.sqrt(point.shape[-1])
        for share in (2.0**-k for k in range(_PROBES)):
            change = drift - self.drift(point + share * drift)
            rate = (change * (drift / length[..., None])).sum(-1) / (share * length)
            if (is_thrown & rate.isfinite() & (rate > 2)).any():
                return True
        return False

    def _draw(self, steps: int) -> Tensor:
        device = self.start.device if self._generator is None else self._generator.device
        shape, dtype = (steps, *self.start.shape), self.start.dtype
        noise = torch.randn(shape, generator=self._generator, device=device, dtype=dtype)
        noise = noise.to(self.start.device).mul_(self.noise_scale)
        if self.on_noise:
            self.on_noise(noise)
        return noise


class ThinnedPath:
    """Keeps the state after every `thin` steps."""

    def __init__(self, like: Tensor, steps: int, thin: int | None) -> None:
        self._thin = thin
        self.draws = like.new_empty(steps // thin if thin else 0, *like.shape)

    def add(self, done: int, states: Tensor) -> None:
        """Keep those that are due among the states that follow the first `done` steps."""
        if self._thin:
            kept, draw = states[(-done - 1) % self._thin :: self._thin], done // self._thin
            self.draws[draw : draw + len(kept)] = kept


def worst_rms(vectors: Tensor) -> Tensor:
    """The root mean square over the coordinates, for the chain in which it is largest."""
    return torch.linalg.vector_norm(vectors, dim=-1).amax(-1) / math.sqrt(vectors.shape[-1])
