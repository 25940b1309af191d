"""Predicting a network of which nothing is known, near inputs at which it has been evaluated."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

KEPT = 16
REACH = 8.0  # How far a secant carries, in steps.
SLOPE_REACH = 8.0
RIDGE = 0.01


class _Secant(NamedTuple):
    step: Tensor
    move: Tensor
    change: Tensor
    power: Tensor
    slope: Tensor


class Secants:
    """A local linear model, learned from steps that were evaluated twice.

    When a step's input moves by dx, its output moves by `k dx + R dx`. The scalar k is the slope
    seen at nearby steps, and R is a kernel regression on what k leaves. Each row has its own fit.

    Moves are (rows, inputs) and changes (rows, outputs). `align` lays a move out like a change.
    """

    def __init__(self, align: Callable[[Tensor], Tensor], resolution: float) -> None:
        """`resolution` is the relative rounding of the network's arithmetic."""
        self._align, self._resolution = align, resolution
        self._secants: deque[_Secant] = deque(maxlen=KEPT)
        self._fit: tuple[Tensor, Tensor, Tensor] | None = None

    def learn(self, step: int, x: Tensor, move: Tensor, change: Tensor) -> None:
        """At `step`, the input moved by `move` to `x`, and the output by `change`."""
        power, aligned = _dot(x, x) + 1e-30, self._align(move)
        slope = _dot(aligned, change) / (_dot(aligned, aligned) + self._noise(power))
        self._secants.append(_Secant(power.new_full((), step), move, change, power, slope))
        self._fit = None

    def change(self, step: int, move: Tensor) -> Tensor:
        steps, slopes, inverse = self._fit = self._fit or self._solve()
        distances = (steps - step).abs()
        slope = (slopes * (distances / -SLOPE_REACH).softmax(0)).sum(1, keepdim=True)
        likeness = torch.stack([_dot(move, secant.move) for secant in self._secants], dim=1)
        mix = (inverse * (likeness * (distances / -REACH).exp())[:, None]).sum(2)
        change = torch.zeros_like(self._secants[0].change)
        for weight, secant in zip(mix.T[:, :, None], self._secants, strict=True):
            change = change.addcmul(weight, secant.change)
            move = move.addcmul(weight, secant.move, value=-1)
        return change.addcmul(slope, self._align(move))

    def _solve(self) -> tuple[Tensor, Tensor, Tensor]:
        steps, moves, _, powers, slopes = zip(*self._secants, strict=True)
        stack, power = torch.stack(moves, dim=1), torch.stack(powers, dim=1)
        times, gram = torch.stack(steps), stack @ stack.mT
        squares = gram.diagonal(dim1=1, dim2=2)
        # Trust a secant less if it is long, since the network bends, or lost in rounding.
        doubt = squares * (RIDGE + squares / power) + self._noise(power)
        closeness = ((times[:, None] - times).abs() / -REACH).exp()
        inverse = torch.linalg.inv_ex(gram * closeness + doubt.diag_embed())[0]
        return times, torch.stack(slopes, dim=1), inverse.nan_to_num(0, 0, 0)

    def _noise(self, power: Tensor) -> Tensor:
        return power * ((4 * self._resolution) ** 2 + 1e-9)


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return torch.linalg.vecdot(one, other)
