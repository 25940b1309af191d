"""Guessing answers, and correcting one for a small move of the latents."""

from typing import Any

import torch
from torch import Tensor

from ..execution.flat import Flat, is_float
from ..solver.levels import widen
from ..solver.secants import Secants
from .call import Call
from .latents import Latents


class Predictor:
    """Each place in a step is a stream, with secants of its own."""

    def __init__(self, latents: Latents) -> None:
        self._latents = latents
        self._secants: dict[Any, Secants] = {}

    def forget(self) -> None:
        self._secants.clear()

    def learn(self, old: Call, old_answer: Flat, new: Call, answer: Flat) -> None:
        """From one call, evaluated at two inputs."""
        inputs, outputs = self._latents.parts(new.flat), _floats(answer)
        if not (inputs and outputs and old_answer.shapes == answer.shapes):
            return
        rows, key = _common_rows(inputs + outputs), _stream(new, inputs, outputs)
        if key not in self._secants:
            aligner = _Aligner(self._latents, new.flat, outputs, rows)
            self._secants[key] = Secants(aligner, self.resolution(new, answer))
        x = _joined(inputs, rows)
        move = x - _joined(self._latents.parts(old.flat), rows)
        change = _joined(outputs, rows) - _joined(_floats(old_answer), rows)
        self._secants[key].learn(new.step, x, move, change.to(x.dtype))

    def corrected(self, evaluated: Call, answer: Flat, call: Call) -> Flat:
        """The answer to `call`, from that to a call of the same shapes."""
        inputs, outputs = self._latents.parts(call.flat), _floats(answer)
        if (secants := self._secants.get(_stream(call, inputs, outputs))) is None:
            return answer
        rows = _common_rows(inputs + outputs)
        move = _joined(inputs, rows) - _joined(self._latents.parts(evaluated.flat), rows)
        changes = iter(secants.change(call.step, move).split(_sizes(outputs, rows), dim=1))
        return answer.map(
            lambda y: (y + next(changes).reshape(y.shape)).to(y.dtype) if is_float(y) else y
        )

    def resolution(self, call: Call, answer: Flat) -> float:
        """The rounding of the narrowest type that the latents pass through."""
        dtypes = {x.dtype for x in (*self._latents.parts(call.flat), *_floats(answer))}
        return max(torch.finfo(dtype).eps for dtype in {*dtypes, call.autocast or torch.float64})


class _Aligner:
    """Lays a move of the latents out like the outputs, each beside the input that looks like it.

    An output may cover the conditioning too, or hold a variance after the prediction.
    """

    def __init__(self, latents: Latents, call: Flat, outputs: list[Tensor], rows: int) -> None:
        parts, boxes = latents.parts(call), latents.boxes(call)
        self._rows, self._sizes = rows, _sizes(parts, rows)
        self._inputs = [
            (part.shape, call.leaves[position].shape, box)
            for part, (position, box) in zip(parts, boxes.items(), strict=True)
        ]
        self._outputs = [output.shape for output in outputs]

    def __call__(self, move: Tensor) -> Tensor:
        moves = [*zip(move.split(self._sizes, dim=1), self._inputs, strict=True)]
        aligned = []
        for number, shape in enumerate(self._outputs):
            part, (inner, whole, box) = moves[min(number, len(moves) - 1)]
            if shape.numel() != inner.numel():
                part = _placed(part.reshape(inner), whole, box, shape)
            aligned.append(part)
        return _joined(aligned, self._rows)


def _placed(part: Tensor, whole: torch.Size, box: tuple[slice, ...], shape: torch.Size) -> Tensor:
    """The part in its box, in a tensor that is cut or padded to `shape`."""
    if len(shape) != len(whole):
        return part.new_zeros(shape)
    edges = [(edge.start, size - edge.stop) for edge, size in zip(box, shape, strict=True)]
    if any(edge.start >= size for edge, size in zip(box, shape, strict=True)):
        return part.new_zeros(shape)
    return torch.nn.functional.pad(part, [n for edge in reversed(edges) for n in edge])


def _stream(call: Call, inputs: list[Tensor], outputs: list[Tensor]) -> Any:
    return call.place, *(x.shape for x in inputs), None, *(y.shape for y in outputs)


def _floats(answer: Flat) -> list[Tensor]:
    return [leaf for leaf in answer.leaves if is_float(leaf)]


def _common_rows(tensors: list[Tensor]) -> int:
    counts = {len(tensor) if tensor.ndim > 1 else 1 for tensor in tensors}
    return counts.pop() if len(counts) == 1 else 1


def _sizes(tensors: list[Tensor], rows: int) -> list[int]:
    return [tensor.numel() // rows for tensor in tensors]


def _joined(tensors: list[Tensor], rows: int) -> Tensor:
    parts = [widen(tensor).reshape(rows, -1) for tensor in tensors]
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
