"""Calls and answers as the plain rows of numbers that the predictor works on."""

from collections import deque
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..objects.flat import Flat, is_float
from ..rounds.call import Box, Call, cropped
from ..solver.curves import CUBIC, Node
from ..solver.predictor import Predictor


class Stream:
    """The calls of one network at one place in a step, such as all the unprompted ones.

    Attributes:
        boxes: Where their latents are.
        resolution: The rounding of the narrowest type that the latents pass through.
        nodes: The outputs of the last real steps that were evaluated, if steps may be skipped.
    """

    def __init__(self, call: Call, answer: Flat) -> None:
        """It learns its shapes from one call and the answer to it."""
        self.boxes, self.nodes = (boxes := call.boxes), deque[Node](maxlen=CUBIC - 1)
        self._outputs = {k: y.shape for k, y in enumerate(answer.leaves) if is_float(y)}
        leaves = call.flat.leaves
        inputs = [(cropped(leaves[k], b).shape, leaves[k].shape, b) for k, b in boxes.items()]
        shapes = [*(shape for shape, _, _ in inputs), *self._outputs.values()]
        counts = {shape[0] if len(shape) > 1 else 1 for shape in shapes}
        self._rows = counts.pop() if len(counts) == 1 else 1
        self._widths = [shape.numel() // self._rows for shape in self._outputs.values()]
        dtypes = [leaves[k].dtype for k in boxes] + [answer.leaves[k].dtype for k in self._outputs]
        self._dtype = torch.float64 if torch.float64 in dtypes else torch.float32
        self.resolution = max(torch.finfo(x).eps for x in (*dtypes, call.autocast or torch.float64))
        sizes = [shape.numel() for shape in shapes]
        is_aligned = sizes[: len(boxes)] == sizes[len(boxes) :]
        align = partial(_aligned, inputs, [*self._outputs.values()])
        self.predictor = Predictor((lambda x: x) if is_aligned else align, self.resolution)

    def input_of(self, call: Call) -> Tensor:
        return self._joined(call.latents)

    def output_of(self, answer: Flat) -> Tensor:
        return self._joined([answer.leaves[k] for k in self._outputs])

    def answer_with(self, y: Tensor, like: Flat) -> Flat:
        """The answer `like`, with the numbers of `y`."""
        leaves, parts = [*like.leaves], y.split(self._widths, 1) if self._widths[1:] else [y]
        for (position, shape), part in zip(self._outputs.items(), parts, strict=True):
            leaves[position] = _as_type(part.reshape(shape), leaves[position].dtype)
        return Flat(like.layout, leaves)

    def _joined(self, tensors: list[Tensor]) -> Tensor:
        return _as_type(_side_by_side(tensors, self._rows), self._dtype)


def _side_by_side(tensors: list[Tensor], rows: int) -> Tensor:
    parts = [x if x.shape[:-1] == (rows,) else x.reshape(rows, -1) for x in tensors]
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)


def _aligned(inputs: list[Any], outputs: list[torch.Size], x: Tensor) -> Tensor:
    """Inputs laid out like the outputs, each beside the output that looks like it.

    An output may cover the conditioning too, or hold a variance after the prediction.
    """
    sizes = [shape.numel() // len(x) for shape, _, _ in inputs]
    parts, aligned = [*zip(x.split(sizes, dim=1), inputs, strict=True)], []
    for number, shape in enumerate(outputs):
        part, (inner, whole, box) = parts[min(number, len(parts) - 1)]
        if shape.numel() != inner.numel():
            part = _placed(part.reshape(inner), whole, box, shape)
        aligned.append(part)
    return _side_by_side(aligned, len(x))


def _as_type(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x if x.dtype is dtype else x.to(dtype)


def _placed(part: Tensor, whole: torch.Size, box: Box, shape: torch.Size) -> Tensor:
    """The part in its box, in a tensor that is cut or padded to `shape`."""
    box = box or tuple(slice(0, size) for size in whole)
    if len(shape) != len(whole) or any(e.start >= size for e, size in zip(box, shape, strict=True)):
        return part.new_zeros(shape)
    edges = [(edge.start, size - edge.stop) for edge, size in zip(box, shape, strict=True)]
    return torch.nn.functional.pad(part, [n for edge in reversed(edges) for n in edge])
