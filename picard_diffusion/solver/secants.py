"""How a network's output changes near inputs at which it has been evaluated."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .levels import widen

_KEPT, _KEPT_IF_LARGE = 16, 6
_REACH = 16.0  # How far a secant carries, in steps.
_SLOPE_REACH = 4.0
_RIDGE = 0.01
_LARGE = 2**18  # Longer secants are stored in bfloat16, and widened this many values at a time.


class _Stack(NamedTuple):
    """Each is (rows, secants, values)."""

    steps: Tensor
    moves: Tensor
    changes: Tensor
    powers: Tensor
    slopes: Tensor


class Secants:
    """A local linear model, learned from steps that were evaluated twice.

    When a step's input moves by dx, its output moves by `k dx + R dx`. The scalar k is the slope
    seen at nearby steps, and R is a kernel regression on what k leaves. Each row has its own fit.

    Moves are (rows, inputs) and changes (rows, outputs). `align` lays a move out like a change.
    """

    _stack: _Stack

    def __init__(self, align: Callable[[Tensor], Tensor], resolution: float) -> None:
        """`resolution` is the relative rounding of the network's arithmetic."""
        self._align, self._resolution = align, resolution
        self._inverse: Tensor | None = None
        self._at_step: dict[int, tuple[Tensor, Tensor]] = {}

    def learn(self, step: int, x: Tensor, move: Tensor, change: Tensor) -> None:
        """At `step`, the input moved by `move` to `x`, and the output by `change`."""
        power, aligned = _dot(x, x) + 1e-30, self._align(move)
        slope = _dot(aligned, change) / (_dot(aligned, aligned) + self._noise(power))
        values = torch.full_like(power, step), _stored(move), _stored(change), power, slope
        new = [value[:, None] for value in values]
        if hasattr(self, "_stack"):
            kept = _KEPT_IF_LARGE if move.shape[-1] > _LARGE else _KEPT
            pairs = zip(self._stack, new, strict=True)
            new = [torch.cat([old[:, 1 - kept :], one], dim=1) for old, one in pairs]
        self._stack, self._inverse = _Stack(*new), None

    def change(self, step: int, move: Tensor) -> Tensor:
        """How the output of `step` changes when its input moves. It needs one secant at least."""
        steps, moves, changes, _, slopes = self._stack
        if self._inverse is None:
            self._inverse, self._at_step = self._solve(), {}
        if step not in self._at_step:  # A rehearsal and the real loop both ask for each step.
            distances = (steps - step).abs_()
            slope = (slopes * (distances / -_SLOPE_REACH).softmax(1)).sum(1)
            self._at_step[step] = slope, self._inverse.mT * distances.div_(-_REACH).exp_()
        slope, weights = self._at_step[step]
        mix = _products(move[:, None], moves).bmm(weights)
        return _mixed(mix, changes).addcmul_(slope, self._align(move - _mixed(mix, moves)))

    def _solve(self) -> Tensor:
        steps, moves, _, powers, _ = self._stack
        gram, power = _products(moves, moves), powers[..., 0]
        squares = gram.diagonal(dim1=1, dim2=2)
        # Trust a secant less if it is long, since the network bends, or lost in rounding.
        doubt = squares * (_RIDGE + squares / power) + self._noise(power)
        closeness = ((steps - steps.mT).abs() / -_REACH).exp()
        return torch.linalg.inv_ex(gram * closeness + doubt.diag_embed())[0].nan_to_num(0, 0, 0)

    def _noise(self, power: Tensor) -> Tensor:
        return power * ((4 * self._resolution) ** 2 + 1e-9)


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return torch.linalg.vecdot(one, other)[:, None]


def _stored(values: Tensor) -> Tensor:
    is_large = values.shape[-1] > _LARGE and values.dtype == torch.float32
    return values.bfloat16() if is_large else values


def _pieces(stack: Tensor) -> Iterator[Tensor]:
    return map(widen, stack.split(_LARGE, dim=-1))


def _products(one: Tensor, other: Tensor) -> Tensor:
    if one.shape[-1] <= _LARGE:
        return one.bmm(other.mT)
    pairs = zip(_pieces(one), _pieces(other), strict=True)
    return torch.stack([a @ b.mT for a, b in pairs]).sum(0)


def _mixed(mix: Tensor, stack: Tensor) -> Tensor:
    if stack.shape[-1] <= _LARGE:
        return mix.bmm(stack)[:, 0]
    return torch.cat([mix @ piece for piece in _pieces(stack)], dim=-1)[:, 0]
