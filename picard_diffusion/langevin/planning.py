"""The parameters that Theorem 1 asks for."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from ..checks import require_count, require_number
from .memory import bytes_needed


@dataclass(frozen=True)
class Plan:
    """A run of Algorithm 1: `sample(grad_f, x0, **plan.arguments)`.

    Attributes:
        slice_length: The time that one slice spans, which the paper calls h.
        slice_steps: The steps in a slice, M.
        num_slices: The number of slices, N.
        inner_iterations: The sweeps in one pass over a slice, P.
        depth: The passes over each slice, J.
        memory: Bytes that the sampler needs, without what `grad_f` itself takes.
    """

    slice_length: float
    slice_steps: int
    num_slices: int
    inner_iterations: int
    depth: int
    memory: int

    @property
    def arguments(self) -> dict[str, Any]:
        return {
            "step_size": self.slice_length / self.slice_steps,
            "steps": self.num_slices * self.slice_steps,
            "num_slices": self.num_slices,
            "inner_iterations": self.inner_iterations,
            "depth": self.depth,
        }


def plan(
    alpha: float,
    beta: float,
    d: int,
    epsilon: float,
    *,
    initial_kl: float | None = None,
    chains: int = 1,
    dtype: torch.dtype = torch.float32,
) -> Plan:
    """Plan a run that samples an alpha-convex, beta-smooth f to 2 epsilon in total variation.

    `initial_kl` is the start's KL divergence from the target. The default, `d log(kappa) / 2`,
    holds for a start drawn from N(mode, I / beta). Nothing is allocated.
    """
    for name, value in (("alpha", alpha), ("beta", beta), ("epsilon", epsilon)):
        require_number(name, value)
    require_count("d", d)
    require_count("chains", chains)
    if beta < alpha:
        raise ValueError(f"beta ({beta}), the largest curvature, cannot be below alpha ({alpha}).")
    kappa, length = beta / alpha, 0.1 / beta
    divergence = d * math.log(kappa) / 2 if initial_kl is None else initial_kl
    require_number("initial_kl", divergence, zero=True)
    gradient_error = 0.2 * math.sqrt(alpha) * epsilon

    slice_steps = math.ceil(kappa * d / epsilon**2)
    slices = max(1, math.ceil(10 * kappa * math.log(max(1.0, divergence / epsilon**2))))
    inner = math.ceil(2 * math.log(kappa) / 3 + 4)
    start_error = kappa * gradient_error**2 * length + kappa * divergence + kappa**2 * d
    depth = slices + max(0, math.ceil(math.log(slices**3 * start_error / epsilon**2)))
    memory = bytes_needed(slices * slice_steps, chains * d, dtype.itemsize)
    return Plan(length, slice_steps, slices, inner, depth, memory)
