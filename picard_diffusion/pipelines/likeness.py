"""How close one output of a pipeline is to another."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

_RESULTS = ("images", "videos", "audios", "audio", "latents", "latent_chunks")


def worst_psnr(output: Any, reference: Any) -> float:
    """The least PSNR, in dB, of the images, clips or sounds in the outputs' first field.

    Pictures have a peak of 1. For anything else, such as latents, it is the reference's range.
    A modular pipeline's values have no first field, so the most finished result among them counts.
    """
    pairs = zip(_items(output), _items(reference), strict=True)
    return min(_psnr(_values(one), _values(other)) for one, other in pairs)


def _items(output: Any) -> Any:
    if isinstance(values := getattr(output, "values", None), dict):  # A modular pipeline's state.
        output = values
    if type(output) is dict:
        output = next(filter(_is_measurable, map(output.get, (*_RESULTS, *output))), None)
    elif isinstance(output, Mapping):
        output = next(iter(output.values()))
    elif isinstance(output, tuple):
        output = output[0]
    if not _is_measurable(output):
        raise ValueError("The output has no images, clips, sounds or tensors to compare.")
    return [output] if isinstance(output, Image) else output


def _is_measurable(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_measurable, value))
    return isinstance(value, Image) or (isinstance(value, Tensor | np.ndarray) and value.ndim > 0)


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
