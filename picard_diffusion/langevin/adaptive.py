"""The adaptive window: Picard sweeps over steps that leave it once they have converged."""

import torch
from torch import Tensor

from .chain import Chain, ThinnedPath, worst_rms
from .curvature import Curvature

_WILD = 30.0  # A guess that moves by this many steps' noise in a sweep is worse than a new one.
_SWEEPS = 5  # The sweeps that a narrowing window lets a step have.


def adaptive(
    chain: Chain,
    path: ThinnedPath,
    steps: int,
    window: int,
    tolerance: float,
    least: int | None = None,
) -> Tensor:
    """Run the chain in an adaptive window, and return its last state.

    `points[0]` is verified, and the rest are guesses of the states after it. A sweep rebuilds them
    from the drifts at the old guesses. Steps are done up to the first whose point moved too far.
    With `least`, the window narrows as far as that while most of its evaluations go to waste.
    """
    points = chain.start[None]
    noise = chain.noise(0)
    curvature = Curvature(chain.start, min(window, steps), chain.expected_rate)
    newest = chain.start, torch.zeros_like(chain.start)  # An evaluated point, and its drift.
    done, pace = 0, float(window)
    while done < steps:
        width = min(window, steps - done, max(least or window, int(_SWEEPS * pace)))
        noise = torch.cat([noise, chain.noise(max(0, width - len(noise)))])
        fresh = curvature.sweep(points[-1], *newest, noise[len(points) - 1 : width - 1])
        points = torch.cat([points[:width], fresh])

        drift = chain.drift(points)
        states = curvature.sweep(points[0], points, drift, noise[:width])
        moves = worst_rms(states[:-1] - points[1:])
        sizes = torch.cat([worst_rms(drift), moves]).tolist()  # The round's one host sync.
        drifts, moved = sizes[:width], sizes[width:]

        stride = 1 + _leading(moved, tolerance * chain.noise_scale)
        stride = 1 + _leading(drifts[1:stride], torch.finfo(drift.dtype).max)
        chain.check(done, points, drifts[:stride])
        path.add(done, states[:stride])
        sane = max(stride, _leading(moved, _WILD * (chain.noise_scale + drifts[0])))
        curvature.learn(points[:sane], drift[:sane])
        newest = points[sane - 1], drift[sane - 1]
        points, noise = states[stride - 1 : sane], noise[stride:]
        done, pace = done + stride, pace + (stride - pace) / 8
    return points[0]


def _leading(values: list[float], limit: float) -> int:
    """How many values at the front are within the limit. A NaN is not."""
    if sum(values) <= limit:
        return len(values)
    return next((k for k, value in enumerate(values) if not value <= limit), len(values))
