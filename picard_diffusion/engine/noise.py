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

_NUDGE = 3e-5  # The relative change of every other value. Half precision changes fewer by more.
_SPARSEST = 1000
_STEEPEST = 100  # No smooth network magnifies a relative change this much.


def nudged(call: Call) -> Call:
    """The call with its latents changed very slightly, in a way that no normalisation undoes."""
    position, box = next(iter(call.boxes.items()))
    part = cropped(leaf := cloned(call.flat.leaves[position]), box)
    nudge = max(_NUDGE, torch.finfo(leaf.dtype).eps)
    gap = min(_SPARSEST, round(2 * (nudge / _NUDGE) ** 2))
    is_nudged = torch.arange(part.numel(), device=part.device) % gap == 0
    part.copy_(torch.where(is_nudged.view(part.shape), part * (1 + nudge), part))
    near = Call(call.flat.replaced({position: leaf}), call.step, call.place)
    near.set_boxes(call.boxes)
    return near


def noise_in(stream: Stream, real: Answered, call: Call, answer: Flat) -> float:
    """How far the nudged `call` has moved the answer, or 0 if its dtype or a slope explains it."""
    x, y = stream.input_of(real.call), stream.output_of(real.answer)
    move = vector_norm(stream.input_of(call) - x) / vector_norm(x)
    move, change = numbers([move, vector_norm(stream.output_of(answer) - y) / vector_norm(y)])
    return change if change > max(_STEEPEST * move, 2 * stream.resolution) else 0.0
