"""Small summaries by which ranks tell whether they hold the same network and request."""

import hashlib
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from ..execution.options import Options
from ..execution.trees import same
from .adapters.network import Network

_ADAPTER_SETTINGS = ("scale", "scaling", "_active_adapter", "_disable_adapters", "merged_adapters")


def network_fingerprint(network: Network) -> dict[str, Any]:
    weights = [weight for model in network.models for weight in model.parameters()]
    sampled = [w for w in weights[:: len(weights) // 32 + 1] if not w.is_meta]
    values = [weight.detach()[(0,) * weight.ndim].item() for weight in sampled]
    adapters = [
        repr(attributes[name])
        for attributes in map(vars, network.modules())
        for name in _ADAPTER_SETTINGS
        if name in attributes
    ]
    return {
        "the weights": (len(weights), str(weights[0].dtype), torch.tensor(values).float()),
        "the adapters": _digest(repr(adapters).encode()),
    }


def request_fingerprint(pipe: Any, options: Options, arguments: dict[str, Any]) -> dict[str, Any]:
    """Randomness is left out: the main rank's generator and starting latents count for all."""
    config = {k: v for k, v in pipe.scheduler.config.items() if not k.startswith("_")}
    latents = arguments.get("latents")
    return {name: _summary(value) for name, value in (arguments | vars(options)).items()} | {
        "generator": None,
        "latents": None if latents is None else tuple(latents.shape),
        "the scheduler": (type(pipe.scheduler).__name__, _summary(config)),
    }


def differences(ours: dict[str, Any], theirs: dict[str, Any]) -> list[str]:
    """The entries that differ by more than the rounding of one device against another."""
    close = partial(torch.allclose, rtol=1e-2, atol=1e-3, equal_nan=True)
    return sorted(
        name for name in ours | theirs if not same(ours.get(name), theirs.get(name), close)
    )


def _summary(value: Any) -> Any:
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
        return {key: _summary(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_summary(item) for item in value]
    return value if isinstance(value, str | int | float) else None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
