"""Small summaries by which ranks tell whether they hold the same network and request."""

import hashlib
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from ...internals import ADAPTER_SWITCHES, parameters_of
from ...networks.watch import parts_of
from ...objects.trees import same

_ADAPTER_SETTINGS = ("scale", *ADAPTER_SWITCHES, "merged_adapters")


def network_fingerprint(models: list[Any]) -> dict[str, Any]:
    parts = [*parts_of(models)]
    weights = [w for part in parts for w in parameters_of(part).values() if w is not None]
    sampled = [plain for w in weights[:: len(weights) // 32 + 1] for plain in _unwrapped(w)]
    values = [_first_value(tensor) for tensor in sampled if tensor.numel() and not tensor.is_meta]
    adapters = [summary(own[k]) for own in map(vars, parts) for k in _ADAPTER_SETTINGS if k in own]
    dtypes = sorted({str(weight.dtype) for weight in weights})
    scalings = [pair for table in lora_scalings(models) for pair in table.items()]
    samples = torch.tensor(values, dtype=torch.float32, device="cpu")
    factors = torch.tensor([float(x) for _, x in scalings], dtype=torch.float64, device="cpu")
    return {
        "the weights": (len(models), len(weights), dtypes, samples),
        "the adapters": (adapters, [name for name, _ in scalings], factors),
    }


def lora_scalings(models: list[Any]) -> list[dict[str, float]]:
    """Each LoRA layer's factors, by adapter. PEFT writes to them in a call with a `scale`."""
    tables = (vars(part).get("scaling") for part in parts_of(models))
    return [table for table in tables if type(table) is dict]


def _unwrapped(weight: Tensor) -> list[Tensor]:
    """The plain tensors inside a weight, since a quantised one may support no indexing."""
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
    return sorted(
        name for name in ours | theirs if not same(ours.get(name), theirs.get(name), _close)
    )


def _close(one: Tensor, other: Tensor) -> bool:
    if one.dtype == torch.float64:  # Python's numbers, which PEFT multiplies and divides again.
        return torch.allclose(one, other, rtol=1e-8, atol=0)
    return torch.allclose(one, other, rtol=1e-2, atol=1e-3, equal_nan=True)


def summary(value: Any) -> Any:
    """A small stand-in for a value, to compare with another rank's.

    Objects such as generators and callbacks become None, since only the main rank's are used.
    """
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
