"""Small stand-ins for large values, by which two processes tell whether they hold the same."""

import hashlib
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from .trees import map_leaves, same


def summary(tree: Any) -> Any:
    """Objects such as generators and callbacks become None, since only the main rank's are used."""
    return map_leaves(_summary_of_leaf, tree)


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    """The entries that differ by more than the rounding of one device against another."""
    return sorted(
        name for name in ours | theirs if not same(ours.get(name), theirs.get(name), _close)
    )


def _summary_of_leaf(value: Any) -> Any:
    if isinstance(value, Image | np.ndarray):
        size = value.size if isinstance(value, Image) else value.shape
        return size, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, Tensor):
        flat = value.detach().flatten().float()
        parts = flat.tensor_split(max(1, min(256, len(flat))))
        means = torch.stack([part.mean() for part in parts])
        return tuple(value.shape), torch.cat([means, flat[:: len(flat) // 4096 | 1]]).cpu()
    if isinstance(value, dict | list | tuple):  # A subclass, such as a config or a shape.
        return summary(dict(value) if isinstance(value, dict) else [*value])
    return value if isinstance(value, str | int | float) else None


def _close(one: Tensor, other: Tensor) -> bool:
    if one.dtype == torch.float64:  # Python's numbers, which PEFT multiplies and divides again.
        return torch.allclose(one, other, rtol=1e-8, atol=0)
    return torch.allclose(one, other, rtol=1e-2, atol=1e-3, equal_nan=True)
