"""Bringing many small results to the host together, since each read waits for the device."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def read(verdicts: Sequence[bool | Tensor]) -> list[bool]:
    """The truth of each of these, with at most one wait for the device."""
    return read_with(verdicts, [])[0]


def read_with(
    verdicts: Sequence[bool | Tensor], tensors: Sequence[Tensor]
) -> tuple[list[bool], list[Any]]:
    """`read(verdicts)` and `numbers(tensors)`, with at most one wait for both."""
    values = iter(numbers([*(x for x in verdicts if not isinstance(x, bool)), *tensors]))
    return [x if isinstance(x, bool) else bool(next(values)) for x in verdicts], [*values]


def numbers(tensors: Sequence[Tensor]) -> list[Any]:
    """The `tolist` of each of these, with at most one wait. A bool may come as a 0 or a 1."""
    away = [x for x in tensors if not x.is_cpu] if len(tensors) > 1 else []
    if len(away) > 1:
        joined = torch.cat([x.to(away[0].device).flatten() for x in away])
        parts = iter(joined.cpu().split([x.numel() for x in away]))
        tensors = [x if x.is_cpu else next(parts).view(x.shape) for x in tensors]
    return [x.tolist() for x in tensors]
