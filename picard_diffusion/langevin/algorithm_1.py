"""The paper's Algorithm 1."""

import warnings

import torch
from torch import Tensor

from ..solver.diagonal import diagonal
from .chain import Chain, ThinnedPath, worst_rms


def algorithm_1(
    chain: Chain, path: ThinnedPath, slices: int, slice_steps: int, depth: int, inner: int
) -> Tensor:
    """Run J = `depth` passes of P = `inner` sweeps over the slices, and return the last state.

    That takes N + (N + J - 1) P rounds.
    `states[n, m]` is the state after m + 1 steps of slice n; `brownian[n, m]` is the noise of those
    steps, summed: one Brownian path, where the paper draws each point afresh.
    """
    brownian = chain.noise(slices * slice_steps).unflatten(0, (slices, -1)).cumsum(1)
    states = torch.empty_like(brownian)
    counts = torch.arange(1, slice_steps + 1).to(brownian)[:, None, None]
    entry = chain.start
    for n in range(slices):  # The coarse start: one Langevin step for each slice.
        states[n] = entry + counts * chain.drift(entry[None]) + brownian[n]
        entry = states[n, -1]

    drifts = brownian.new_empty(slices, slice_steps)
    last_move = brownian.new_zeros(())
    for wave, active in enumerate(diagonal(slices, depth)):
        part = slice(active.start, active.stop)
        entries = torch.cat([chain.start[None], states[:-1, -1]])[part, None]
        before = states[active.start].clone()
        for _ in range(inner):
            points = torch.cat([entries, states[part, :-1]], dim=1)
            drift = chain.drift(points.flatten(0, 1)).view_as(points)
            states[part] = entries + drift.cumsum(1) + brownian[part]
        if wave - active.start == depth - 1:  # That slice has had its last pass.
            drifts[active.start] = worst_rms(drift[0])
            last_move = last_move.maximum(worst_rms(states[active.start] - before).amax())

    points = torch.cat([chain.start[None], states.flatten(0, 1)[:-1]])
    _verify(chain, points, drifts.flatten().tolist(), last_move.item(), depth)
    path.add(0, states.flatten(0, 1))
    return states[-1, -1]


def _verify(
    chain: Chain, points: Tensor, drifts: list[float], last_move: float, depth: int
) -> None:
    try:
        chain.check(0, points, drifts)
    except FloatingPointError as error:
        advice = "Or the slices are too long: they should last about 0.1 / (largest curvature)."
        raise FloatingPointError(f"{error} {advice}") from None
    if not last_move <= chain.noise_scale:
        warnings.warn(
            f"depth={depth} may not have converged: the last pass moved the path by "
            f"{last_move:.2g}, more than a step's noise. Raise depth or num_slices.",
            RuntimeWarning,
            stacklevel=5,
        )
