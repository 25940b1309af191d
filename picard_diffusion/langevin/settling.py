"""Whether the chains of `sample` have plainly not settled, from the second half of the run."""

import torch
from torch import Tensor

from .chain import Chain, ThinnedPath
from .naming import coordinates

_MARKS, _LEAST_MARKS = 32, 8  # Evenly spaced states, in each half.
_CHAINS, _COORDINATES = 32, 1024  # The most that are watched.
_TREND = 4.0  # The variance of a path over that which a random walk with its steps would have.
_APART = 9.0  # The variance between chains over that within them.
_FREE = 0.1  # The variance of the summed drift over that of the summed noise.
_BOUNCE = 3.0  # In steps' noise. A Gaussian's drift is as long at step times curvature 1.9.


class WatchedPath(ThinnedPath):
    """A path that also keeps a few states and their summed noise, to judge whether it settled."""

    def __init__(self, chain: Chain, steps: int, thin: int | None) -> None:
        super().__init__(chain.start, steps, thin)
        self._steps, self._drawn = steps, 0
        self._total = torch.zeros_like(_watched(chain.start))
        spacing = max(1, steps // (2 * _MARKS))
        self._states, self._walk = (ThinnedPath(self._total, steps, spacing) for _ in range(2))
        chain.on_noise = self._add_noise

    def add(self, done: int, states: Tensor) -> None:
        super().add(done, states)
        self._states.add(done, _watched(states))

    def doubt(self, chain: Chain) -> str | None:
        """The text of a warning if the chains have plainly not settled, or else None."""
        half = len(self._states.draws) // 2
        if half < _LEAST_MARKS:
            return None
        states, walk = (path.draws[half:].cpu().double() for path in (self._states, self._walk))
        is_drifting = _is_drifting(states)
        if chain.recent_drift > _BOUNCE * chain.noise_scale and not is_drifting.any():
            fault = "each step overshoots by several times its noise"
            remedy = "Use a smaller step_size"
        elif (is_loose := is_drifting | _is_apart(states) | _is_free(states, walk)).any():
            fault = f"they still drift, wander freely or lie apart in {coordinates(is_loose)}"
            remedy = "Run more steps, or pass a preconditioner"
        else:
            return None
        return (
            f"The chains have not settled: {fault}. {remedy}, or let langevin.posterior choose "
            "the settings."
        )

    def _add_noise(self, noise: Tensor) -> None:
        walk = _watched(noise).cumsum(0).add_(self._total)
        self._walk.add(self._drawn, walk[: self._steps - self._drawn])
        self._total, self._drawn = walk[-1], self._drawn + len(walk)


def _watched(states: Tensor) -> Tensor:
    return states[..., :_CHAINS, :_COORDINATES]


def _is_drifting(states: Tensor) -> Tensor:
    of_a_walk = states.diff(dim=0).square().mean((0, 1)) * len(states) / 6
    return ~(states.var(0).mean(0) < _TREND * of_a_walk)


def _is_apart(states: Tensor) -> Tensor:
    return states.mean(0).var(0, correction=0) > _APART * states.var(0).mean(0)


def _is_free(states: Tensor, walk: Tensor) -> Tensor:
    """The coordinates of the widest direction, if the drift has hardly held the noise there."""
    states, walk = ((path - path.mean(0)).flatten(0, 1) for path in (states, walk))
    direction = states[states.norm(dim=1).argmax()]
    for _ in range(16):
        direction = torch.nn.functional.normalize(states @ direction @ states, dim=0, eps=1e-300)
    moves, noise = states @ direction, walk @ direction
    is_free = ((moves - noise).var() < _FREE * noise.var()) | (moves.var() > noise.var())
    return is_free & (direction.abs() > direction.abs().max() / 3)
