"""Noticing a sampler that has gone unstable.

Strong guidance is stiff. Where the steps are too long for it, above all with a scheduler of high
order, the latents zigzag about their path, ever wider. That magnifies any error, so the image can
be far from the sequential one at any tolerance but 0.
"""

import warnings

import torch
from torch import Tensor

_REVERSAL = -0.9  # The cosine of two bends. Fresh noise at each step gives no less than -0.8.
_NOTICED, _ALARMING = 0.002, 0.1  # The size of a bend against that of the latents.
_TIGHTENING = 0.02
_SAMPLED = 2**15  # Of larger latents, about this many values are enough.
_SPAN = 5  # The points that three bends need.


class Stability:
    """Looks for three bends in a row, each of which undoes the one before.

    A bend is a second difference of the path, so a zigzag shows long before it outgrows the
    path's own moves.
    """

    def __init__(self) -> None:
        self._path: list[Tensor] = []
        self._widest: float | Tensor = 0.0

    def see(self, x: Tensor) -> None:
        """Take in the latents (images, ...) at the next noise level."""
        x = x.flatten(1)
        if (stride := x.shape[1] // _SAMPLED) > 1:
            x = x[:, :: stride | 1].clone()
        if self._path and self._path[-1].shape != x.shape:
            self._path = []
        self._path.append(x)

    def tightening(self) -> float | Tensor:
        """A factor on the tolerance from here on. On a device, it stays there."""
        return _TIGHTENING ** (self._widest_zigzag() > _NOTICED)

    def warn(self) -> None:
        if self._widest_zigzag() > _ALARMING:
            warnings.warn(
                "The sampler is unstable at these settings: its latents swing from step to step, "
                "which magnifies any error, so this image may differ from the sequential one. "
                "Lower the guidance, take more steps, or use DDIM or Euler; window=1 gives the "
                "sequential image.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _widest_zigzag(self) -> float | Tensor:
        if len(self._path) >= _SPAN:
            path = torch.stack(self._path)
            bends = path.diff(n=2, dim=0)
            sizes = bends.norm(dim=2)
            reverses = (bends[1:] * bends[:-1]).sum(2) < _REVERSAL * sizes[1:] * sizes[:-1]
            widths = (reverses[1:] & reverses[:-1]) * sizes[2:] / path[_SPAN - 1 :].norm(dim=2)
            widest = widths.nan_to_num(0).max().clamp(min=self._widest)
            self._widest = widest.item() if widest.is_cpu else widest
            self._path = self._path[1 - _SPAN :]
        return self._widest
