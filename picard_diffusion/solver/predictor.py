"""Predicting the network near inputs at which it has been evaluated."""

import math

import torch
from torch import Tensor

from .levels import Level, Table

_SECANTS_KEPT = 16
_SECANTS_PER_ROUND = 4  # Those of neighbouring steps are nearly parallel.
_REACH = 1.5  # How far a secant carries, in log(signal / noise).
_RIDGE = 0.01


class Predictor:
    """A local linear model of the clean-sample estimate x0, learned while sampling.

    When a step's input moves by dx, x0 moves by `K dx + R dx`. K is the slope for unit Gaussian
    data, which holds a v-prediction fixed. R is a kernel
    regression on secants, the changes seen at steps that were evaluated twice. Guidance makes a
    few directions stiff, with slopes near -10, and a plain Picard sweep oscillates along them.
    They last for many steps, so a handful of secants tames them. Each image has its own fit.

    Inputs and clean samples are (images, 1, size); a stack of steps adds a leading dimension.
    """

    def __init__(self, levels: list[Level], resolution: float) -> None:
        """`resolution` is the relative rounding of the network's arithmetic."""
        self.gains = [level.signal / (level.signal**2 + level.noise**2) for level in levels]
        self._gains = Table(self.gains)
        self._times = Table([math.log(max(level.signal, 1e-2) / level.noise) for level in levels])
        self._resolution = resolution
        self.forget()

    def forget(self) -> None:
        self._known: Tensor | None = None
        self._moves: Tensor | None = None
        self._responses: Tensor | None = None

    def learn(self, steps: range, moves: Tensor, changes: Tensor) -> None:
        """Add secants: at `steps`, the inputs moved by `moves` and x0 by `changes`."""
        stride = math.ceil(len(steps) / _SECANTS_PER_ROUND)
        picked = slice((len(steps) - 1) % stride, None, stride)
        moves, changes = (stack[picked, :, 0].transpose(0, 1) for stack in (moves, changes))
        gains, known = (table.rows(steps[picked], moves) for table in (self._gains, self._times))
        responses = changes - gains[:, None] * moves
        if self._moves is not None and self._responses is not None and self._known is not None:
            known = torch.cat([self._known, known])[-_SECANTS_KEPT:]
            moves = torch.cat([self._moves, moves], dim=1)[:, -_SECANTS_KEPT:]
            responses = torch.cat([self._responses, responses], dim=1)[:, -_SECANTS_KEPT:]
        self._known, self._moves, self._responses = known, moves, responses

    def fit(self, steps: range) -> None:
        """Prepare `change` for these steps."""
        if self._moves is None or self._known is None:
            return
        known, wanted = self._known, self._times.rows(steps, self._moves)
        gram = self._moves @ self._moves.mT
        size, squares = self._moves.shape[-1], gram.diagonal(dim1=1, dim2=2)
        # Trust a secant less if it is long, since the network bends, or lost in rounding.
        doubt = (
            squares * (_RIDGE + squares / size) + size * (4 * self._resolution) ** 2 + size * 1e-9
        )
        inverse = torch.linalg.inv_ex(gram * _closeness(known, known) + doubt.diag_embed())[0]
        weights = _closeness(wanted, known)[:, None, :, None] * inverse.nan_to_num(0, 0, 0)
        self._weights = dict(zip(steps, weights, strict=True))
        self._probes = self._moves.mT

    def change(self, step: int, move: Tensor) -> Tensor:
        """How x0 changes when the input of `step` moves."""
        if self._responses is None:
            return self.gains[step] * move
        mix = move.bmm(self._probes).bmm(self._weights[step])
        return move.baddbmm(mix, self._responses, beta=self.gains[step])


def _closeness(times: Tensor, others: Tensor) -> Tensor:
    return ((times[:, None] - others).abs() / -_REACH).exp()
