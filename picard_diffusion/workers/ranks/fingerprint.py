"""Small summaries by which ranks tell whether they hold the same network and request."""

import hashlib
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from ...networks.watch import parts_of
from ...objects.trees import same

_ADAPTER_SETTINGS = ("scale", "scaling", "_active_adapter", "_disable_adapters", "merged_adapters")


def network_fingerprint(models: list[Any]) -> dict[str, Any]:
    parts = list(map(vars, parts_of(models)))
    weights = [w for part in parts for w in part.get("_parameters", {}).values() if w is not None]
    sampled = [plain for w in weights[:: len(weights) // 32 + 1] for plain in _unwrapped(w)]
    values = [_first_value(tensor) for tensor in sampled if tensor.numel() and not tensor.is_meta]
    adapters = [summary(part[name]) for part in parts for name in _ADAPTER_SETTINGS if name in part]
    dtypes = sorted({str(weight.dtype) for weight in weights})
    return {
        "the weights": (len(models), len(weights), dtypes, torch.tensor(values, device="cpu")),
        "the adapters": adapters,
    }


def _unwrapped(weight: Tensor) -> list[Tensor]:
    """A quantised weight may support no indexing, but the plain tensors inside it do."""
    if not hasattr(weight, "__tensor_flatten__"):
        return [weight]
    names, _ = weight.__tensor_flatten__()
    return [plain for name in names for plain in _unwrapped(getattr(weight, name))]


def _first_value(tensor: Tensor) -> float:
    try:
        return float(tensor.detach()[(0,) * tensor.ndim].item().real)
    except (RuntimeError, TypeError, AttributeError):  # A packed format that hides its numbers.
        return 0.0


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    """The entries that differ by more than the rounding of one device against another."""
    close = partial(torch.allclose, rtol=1e-2, atol=1e-3, equal_nan=True)
    return sorted(
        name for name in ours | theirs if not same(ours.get(name), theirs.get(name), close)
    )


def summary(value: Any) -> Any:
    """Objects such as generators and callbacks are left out: the main rank's count for all."""
    if isinstance(value, Image):
        return value.size, _digest(value.tobytes())
    if isinstance(value, np.ndarray):
        return value.shape, _digest(value.tobytes())
    if isinstance(value, Tensor):
        flat = value.detach().flatten().float()
        parts = flat.tensor_split(max(1, min(256, len(flat))))
        means = torch.stack([part.mean() for part in parts])
        return tuple(value.shape), torch.cat([means, flat[:: len(flat) // 4096 | 1]]).cpu()
    if isinstance(value, dict):
        return {key: summary(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [summary(item) for item in value]
    return value if isinstance(value, str | int | float) else None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
