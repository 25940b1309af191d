"""How close one output of a pipeline is to another."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

_RESULTS = ("images", "videos", "audios", "audio", "latents")


def worst_psnr(output: Any, reference: Any) -> float:
    """The least PSNR, in dB, of the images, clips or sounds in the outputs' first field.

    Pictures have a peak of 1. For anything else, such as latents, it is the reference's range.
    """
    pairs = zip(_items(output), _items(reference), strict=True)
    return min(_psnr(_values(one), _values(other)) for one, other in pairs)


def _items(output: Any) -> Any:
    if isinstance(values := getattr(output, "values", None), dict):  # A modular pipeline's state.
        output = next((values[k] for k in _RESULTS if values.get(k) is not None), output)
    if isinstance(output, Mapping):
        output = next(iter(output.values()))
    elif isinstance(output, tuple):
        output = output[0]
    return [output] if isinstance(output, Image) else output


def _values(item: Any) -> Tensor:
    if isinstance(item, Image):
        return torch.tensor(np.asarray(item), dtype=torch.float64) / 255
    if isinstance(item, list):
        return torch.stack([_values(frame) for frame in item])
    return torch.as_tensor(item).cpu().double()


def _psnr(values: Tensor, reference: Tensor) -> float:
    low, high = (bound.item() for bound in reference.aminmax())
    peak = 1.0 if low >= 0 and high <= 1 else high - low
    error = (values - reference).square().mean().item()
    return 10 * math.log10(peak**2 / error) if error else math.inf
