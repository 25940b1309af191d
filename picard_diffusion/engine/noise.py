"""Recognising a network that rounds more coarsely than its dtype shows, as with 8-bit activations.

Such noise leaves a miss that no round removes, which looks just like a very sensitive sampler. One
more evaluation tells them apart: noise answers a tiny change of the input with a large one.
"""

import torch
from torch.linalg import vector_norm

from ..objects.flat import Flat, cloned
from ..objects.reading import numbers
from ..rounds.call import Answered, Call, cropped
from .streams import Stream

_NUDGE, _NUDGED_SHARE = 1e-3, 1e-3
_STEEPEST = 100  # No smooth network magnifies a relative change this much.


def nudged(call: Call) -> Call:
    """The call with a few values of its latents changed by little more than their rounding."""
    position, box = next(iter(call.boxes.items()))
    part = cropped(leaf := cloned(call.flat.leaves[position]), box)
    factor = 1 + max(_NUDGE, torch.finfo(leaf.dtype).eps)
    is_nudged = torch.arange(part.numel(), device=part.device) % round(1 / _NUDGED_SHARE) == 0
    part.copy_(torch.where(is_nudged.view(part.shape), part * factor, part))
    near = Call(call.flat.replaced({position: leaf}), call.index, call.step, call.place)
    near.set_boxes(call.boxes)
    return near


def is_noisy(stream: Stream, real: Answered, call: Call, answer: Flat) -> bool:
    """Whether the answer to the nudged `call` is further from the real one than its dtype or a
    steep slope could explain."""
    x, y = stream.input_of(real.call), stream.output_of(real.answer)
    move = vector_norm(stream.input_of(call) - x) / vector_norm(x)
    move, change = numbers([move, vector_norm(stream.output_of(answer) - y) / vector_norm(y)])
    return change > max(_STEEPEST * move, 2 * stream.resolution)
