"""How a network's output changes near inputs at which it has been evaluated."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from .levels import widen

_KEPT, _KEPT_IF_LARGE = 16, 6
_REACH = 16.0  # How far a secant carries, in steps.
_SLOPE_REACH = 4.0
_RIDGE = 0.01
_LARGE = 2**18  # Longer secants are stored in bfloat16, and widened this many values at a time.


class _Stack(NamedTuple):
    """Some secants, as (rows, secants, values). The `facts` are a step, a power and a slope."""

    moves: Tensor
    changes: Tensor
    facts: Tensor


class Secants:
    """A local linear model, learned from steps that were evaluated twice.

    When a step's input moves by dx, its output moves by `k dx + R dx`. The scalar k is the slope
    seen at nearby steps, and R is a kernel regression on what k leaves. Each row has its own fit.

    Moves are (rows, inputs) and changes (rows, outputs). `align` lays a move out like a change.
    """

    def __init__(self, align: Callable[[Tensor], Tensor], resolution: float) -> None:
        """`resolution` is the relative rounding of the network's arithmetic."""
        self._align, self._kept = align, _KEPT
        self._floor = (4 * resolution) ** 2 + 1e-9  # As a share of the input's power.
        self._stack: _Stack | None = None
        self._unsolved: list[_Stack] = []
        self._at_step: dict[int, tuple[Tensor, Tensor]] = {}

    def learn(self, step: int, x: Tensor, move: Tensor, change: Tensor) -> None:
        """At `step`, the input moved by `move` to `x`, and the output by `change`."""
        power, aligned = vecdot(x, x).add_(1e-30), self._align(move)
        slope = vecdot(aligned, change) / vecdot(aligned, aligned).add_(power, alpha=self._floor)
        facts = torch.stack([torch.full_like(power, step), power, slope], dim=1)
        new = _stored(move), _stored(change), facts
        self._kept = _KEPT_IF_LARGE if move.shape[-1] > _LARGE else _KEPT
        self._unsolved = [*self._unsolved[1 - self._kept :], _Stack(*(x.unsqueeze(1) for x in new))]

    def change(self, step: int, move: Tensor) -> Tensor:
        """How the output of `step` changes when its input moves. It needs one secant at least."""
        moves, changes, _ = self._solved()
        if step not in self._at_step:  # A replay and the real loop both ask for each step.
            distances = (self._steps - step).abs_()
            slope = vecdot(self._slopes, (distances / -_SLOPE_REACH).softmax(1), dim=1)
            self._at_step[step] = slope, self._inverse * distances.div_(-_REACH).exp_()
        slope, weights = self._at_step[step]
        mix = _products(move.unsqueeze(1), moves).bmm(weights)
        return _mixed(mix, changes).addcmul_(slope, self._align(move - _mixed(mix, moves)))

    def _solved(self) -> _Stack:
        """The latest secants, once the regression has taken in those that are new."""
        if self._stack and not self._unsolved:
            return self._stack
        stacks, room = self._unsolved, self._kept - len(self._unsolved)
        if self._stack and room:
            stacks = [_Stack(*(x[:, -room:] for x in self._stack)), *stacks]
        self._stack = _Stack(*(torch.cat(parts, dim=1) for parts in zip(*stacks, strict=True)))
        self._unsolved, self._at_step = [], {}
        self._steps, powers, self._slopes = self._stack.facts.split(1, dim=2)
        gram = _products(self._stack.moves, self._stack.moves)
        gram *= (self._steps - self._steps.mT).abs_().div_(-_REACH).exp_()
        # Trust a secant less if it is long, since the network bends, or lost in rounding.
        squares = gram.diagonal(dim1=1, dim2=2).unsqueeze(2)
        squares.mul_((squares / powers).add_(1 + _RIDGE)).add_(powers, alpha=self._floor)
        self._inverse = torch.linalg.inv_ex(gram)[0].nan_to_num_(0, 0, 0).mT
        return self._stack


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
        return mix.bmm(stack).squeeze(1)
    return torch.cat([mix @ piece for piece in _pieces(stack)], dim=-1).squeeze(1)
