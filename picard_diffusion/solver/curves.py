"""Polynomials through a network's outputs at the steps that were evaluated."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.linalg import vector_norm

#: A step, and the output there as (rows, values).
Node = tuple[int, Tensor]

LINE, PARABOLA, CUBIC = 2, 3, 4  # The nodes that each goes through.


def through(nodes: Sequence[Node], step: int) -> Tensor:
    """The value at `step` of the polynomial through these nodes, by Lagrange's formula."""
    weights = [math.prod((step - b) / (a - b) for b, _ in nodes if b != a) for a, _ in nodes]
    total = nodes[0][1] * weights[0]
    for (_, y), weight in zip(nodes[1:], weights[1:], strict=True):
        total.add_(y, alpha=weight)
    return total


def roughness(nodes: Sequence[Node], resolution: float) -> Tensor:
    """How far a line missed the last output, over how far that output moved, for the worst row.

    It is well under 1 where the outputs are smooth in time, and about 1.7 for white noise. What
    rounding at this relative `resolution` explains does not count.
    """
    (step, y), (_, before) = nodes[-1], nodes[-2]
    missed = vector_norm(y - through(nodes[-3:-1], step), dim=1).square()
    rounding = (resolution * vector_norm(y, dim=1)).square()
    moved = vector_norm(y - before, dim=1).square()
    return ((missed - 6 * rounding).clamp(min=0) / (moved + 1e-30)).max().sqrt()
