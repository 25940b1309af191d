"""The paper's diagonal schedule, and Algorithm 2 on it."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor


def diagonal(slices: int, passes: int) -> Iterator[range]:
    """The active slices of each wave: slice n has its pass j in wave n + j.

    So a pass comes after the same pass of the slice before, and after its own last pass.
    """
    for wave in range(slices + passes - 1):
        yield range(max(0, wave - passes + 1), min(wave + 1, slices))


def fixed_depth(
    start: Tensor,
    slices: list[range],
    depth: int,
    evaluate: Callable[[range, Tensor], Tensor],
    advance: Callable[[int, Tensor, Tensor], Tensor],
) -> Tensor:
    """Algorithm 2: the sample after `depth` Picard iterations, in N + J rounds.

    Pass 0 is the paper's start, which takes every score of a slice at the slice's first point.
    Each later pass takes them at the points of the pass before.

    Args:
        start: The sample at the first grid point.
        slices: The steps of each time slice.
        depth: The paper's J.
        evaluate: One round: the scores of some steps, given their stacked points.
        advance: `advance(step, x, score)` is the next point. Its noise is fixed for each step.
    """
    points = [start] * slices[-1].stop
    entries = [start] * (len(slices) + 1)
    for wave, active in enumerate(diagonal(len(slices), depth + 1)):
        if wave < len(slices):
            for step in slices[wave]:
                points[step] = entries[wave]
        steps = range(slices[active[0]].start, slices[active[-1]].stop)
        scores = evaluate(steps, torch.stack(points[steps.start : steps.stop]))
        for n in reversed(active):  # Later slices first: they read what the last wave left.
            x = entries[n]
            for step in slices[n]:
                points[step], x = x, advance(step, x, scores[step - steps.start])
            entries[n + 1] = x
    return entries[-1]
