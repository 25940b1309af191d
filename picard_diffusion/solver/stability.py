"""Noticing a sampler that has gone unstable.

Strong guidance is stiff. Where the steps are too long for it, above all with a scheduler of high
order, the latents swing back and forth, ever wider. The swings magnify any error, so the image can
be far from the sequential one at any tolerance but 0.
"""

import torch
from torch import Tensor

_REVERSAL = -0.9  # The cosine of two moves. Fresh noise at each step gives no less than -0.8.
_AMPLITUDE = 0.2


def swings(first: Tensor, second: Tensor, third: Tensor) -> bool:
    """Whether any image makes a large move over these consecutive inputs, and then undoes it."""
    out, back = (second - first).flatten(1), (third - second).flatten(1)
    reverses = torch.cosine_similarity(out, back) < _REVERSAL
    return bool((reverses & ((out * back).mean(1) < -(_AMPLITUDE**2))).any())
