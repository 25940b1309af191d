"""Noticing a sampler that has magnified our errors until they may show.

Strong guidance is stiff. Where the steps are too long for it, above all with a scheduler of high
order, the latents zigzag about their path, ever wider. An error grows as that zigzag does. A
zigzag alone is harmless if every step before it was exact, as is common once the limit tightens.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

_REVERSAL = -0.5  # The cosine of two bends, of which the second undoes the first.
_UNEVEN = 2.0  # A bend between steps whose lengths differ by this factor says nothing.
_FADING = 0.9  # What a step leaves of an error where the path has no growing zigzag.
_ALARMING = 0.009  # An estimated error, as a share of the latents.
_SAMPLED = 2**14  # Of larger latents, about this many values are enough.
_UNREAD = 32  # The steps that may wait on the device.


class Stability:
    """Estimates the error of the final latents. A bend is a second difference of their path."""

    def __init__(self, looseness: float = 1) -> None:
        """`looseness` is how many times the default error the user has chosen to allow."""
        self._alarming = _ALARMING * max(1, looseness)
        self._unread: list[tuple[Tensor, Any, float]] = []
        self._path: list[tuple[Tensor, float]] = []
        self._error = self._gain = 0.0
        self._widest: Any = 0.0

    def see(self, x: Tensor, time: Any, error: float, gain: float) -> None:
        """Take in a step's latents (images, values), and the error that its answer has left.

        `gain` is what the sampler has lately made of a miss, as `Acceptance` measures it.
        """
        if (stride := x.shape[1] // _SAMPLED) > 1:
            x = x[:, :: stride | 1].clone()
        if len(self._unread) == _UNREAD or (self._unread and self._unread[0][0].shape != x.shape):
            self._read()
        self._unread.append((x, time, error))
        self._gain = gain

    def estimate(self) -> float:
        """The likely error of the final latents, as a share of them.

        No later step shows what the last two have done, so there the gain stands for it.
        """
        self._read()
        return self._error * min(2, max(1, 2.5 * self._gain)) ** 2

    def warning(self, is_guided: Callable[[], bool]) -> str | None:
        if self.estimate() <= self._alarming:
            return None
        advice = "Lower the guidance, take" if is_guided() else "Take"
        return (
            "The sampler is unstable at these settings: it magnifies any error, so this result may "
            f"differ from the sequential one. {advice} more steps, or use a sampler of first order "
            'such as DDIM or Euler; window=1 with fidelity="same" gives the sequential result.'
        )

    def _read(self) -> None:
        unread, self._unread = self._unread, []
        if not any(error for _, _, error in unread) and not self._error:
            unread = unread[-4:]  # There is nothing to magnify yet.
        if not unread:
            return
        points = torch.stack([x for x, _, _ in unread])
        points, times = _on_host(points, [time for _, time, _ in unread])
        path = [point for point in self._path if point[0].shape == points.shape[1:]]
        known, ends = len(path), []
        for x, time in zip(points.unbind(), times, strict=True):
            if _advances(time, [earlier for _, earlier in path[-2:]]):
                path.append((x, time))
            ends.append(len(path))
        (growths, self._widest), self._path = (
            _growths(path, self._widest if known else 0.0),
            path[-3:],
        )
        for (_, _, error), (start, end) in zip(unread, pairwise([known, *ends]), strict=True):
            self._error = math.hypot(self._error * math.prod(growths[start:end]), error)


def _on_host(points: Tensor, times: list[Any]) -> tuple[Tensor, list[float]]:
    """The points, and the first number of each time, after one wait for the device."""
    firsts = [t.flatten()[0] if isinstance(t, Tensor) and t.ndim else t for t in times]
    away = [k for k, t in enumerate(firsts) if isinstance(t, Tensor) and not t.is_cpu]
    joined = torch.cat([points.flatten(), *(firsts[k].to(points).view(1) for k in away)])
    values, fetched = joined.cpu().tensor_split([points.numel()])
    for k, time in zip(away, fetched.tolist(), strict=True):
        firsts[k] = time
    return values.view(points.shape), [*map(float, firsts)]


def _advances(time: float, earlier: list[float]) -> bool:
    """Whether time goes on. Heun's stages, or an adaptive solver's, repeat a time or go back."""
    if len(earlier) < 2:
        return time not in earlier
    return (time - earlier[1]) * (earlier[1] - earlier[0]) > 0


def _growths(path: list[tuple[Tensor, float]], widest: Any) -> tuple[list[float], Any]:
    """For each point, the factor by which its bend outgrows the recent ones, if it is a reversal.

    `widest` holds the recent bends of each image, faded, and is also returned.
    """
    growths = [_FADING] * len(path)
    if len(path) < 4:
        return growths, 0.0
    bends = torch.stack([x for x, _ in path]).diff(n=2, dim=0)
    sizes, overlaps = bends.norm(dim=2).numpy(), (bends[1:] * bends[:-1]).sum(2).numpy()
    gaps = [abs(later - earlier) for (_, earlier), (_, later) in pairwise(path)]
    is_even = [max(pair) <= _UNEVEN * min(pair) for pair in pairwise(gaps)]
    for k, (before, size, overlap) in enumerate(zip(sizes, sizes[1:], overlaps, strict=False)):
        widest = np.maximum(before, _FADING * widest)
        reverses = (overlap < _REVERSAL * before * size) & is_even[k] & is_even[k + 1]
        if reverses.any():
            growths[k + 3] = max(_FADING, (-overlap[reverses] / (before * widest)[reverses]).max())
    return growths, widest
