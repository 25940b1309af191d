"""How close one output of a pipeline is to another."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL.Image import Image
from torch import Tensor

from ..psnr import psnr

_RESULTS = ("images", "videos", "audios", "audio", "latents", "latent_chunks")


def worst_psnr(output: Any, reference: Any) -> float:
    """The least PSNR, in dB, of the images, clips or sounds in the outputs' first field.

    A modular pipeline's values have no first field, so the most finished result among them counts.
    """
    pairs = zip(_items(output), _items(reference), strict=True)
    return min(psnr(_on_host(one), _on_host(other)) for one, other in pairs)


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


def _on_host(item: Any) -> Any:
    if isinstance(item, list):
        return [*map(_on_host, item)]
    return item.detach().cpu().double().numpy() if isinstance(item, Tensor) else item
