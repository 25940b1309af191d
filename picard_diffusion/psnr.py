"""The peak signal-to-noise ratio, our one measure of likeness. It needs no torch."""

import math
from typing import Any

import numpy as np
from PIL.Image import Image


def psnr(result: Any, reference: Any) -> float:
    """In dB, of two images, two arrays, or two lists of frames. Equal ones give infinity.

    Pictures have a peak of 1. For anything else, such as latents, it is the reference's range.
    """
    frames = (one if isinstance(one, list) else [one] for one in (result, reference))
    errors, low, high = [], math.inf, -math.inf
    for pair in zip(*frames, strict=True):  # A whole clip in float64 would take gigabytes.
        values, expected = map(_as_floats, pair)
        errors.append(np.square(values - expected).mean())
        low, high = min(low, expected.min()), max(high, expected.max())
    peak = 1.0 if low >= 0 and high <= 1 else high - low
    error = np.mean(errors)
    return 10 * math.log10(peak**2 / error) if error else math.inf


def _as_floats(frame: Any) -> np.ndarray:
    return np.asarray(frame, float) / 255 if isinstance(frame, Image) else np.asarray(frame, float)
