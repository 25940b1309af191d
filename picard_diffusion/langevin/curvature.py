"""A linear model of the drift, which turns a Picard sweep into a quasi-Newton one."""

import math

import torch
from torch import Tensor

_DENSE = 128  # The largest d with a full matrix; above it, the model is diagonal.
_ROWS = 1024  # The most secants that a round adds.
_MEMORY = 0.7  # The weight that old secants keep when new ones come.
_RESAMPLE, _REFIT = 4, 16  # Rounds between secants and between fits, after the first few.


class Curvature:
    """Fits `drift(x + dx) = drift(x) - A dx`, with one symmetric A for all chains.

    Neighbouring points of a path differ by white noise, so each round probes A in every direction
    at no cost. A is a least-squares fit to those secants, kept as its axes and their rates. It only
    speeds convergence: the fixed point of a sweep is the same chain for any A.

    Tensors are (steps, chains, d).
    """

    def __init__(self, start: Tensor, window: int, rate: float | None = None) -> None:
        """`rate` is a first guess of A, as a multiple of the identity."""
        self._window = window
        self._is_dense = start.shape[-1] <= _DENSE
        self._squares = self._products = start.new_zeros(())
        self._rounds = 0
        self._axes: Tensor | None = None
        self._rates: Tensor | None = None
        if rate is not None:
            self._set(start.new_full(start.shape[-1:], rate))

    def learn(self, points: Tensor, drifts: Tensor) -> None:
        """Take in the drifts at consecutive points."""
        self._rounds += 1
        if len(points) < 2 or (self._rounds > _REFIT and self._rounds % _RESAMPLE):
            return
        moves, changes = (stack.diff(dim=0).flatten(0, 1)[:_ROWS] for stack in (points, drifts))
        if self._is_dense:
            squares, products = moves.T @ moves, moves.T @ changes
        else:
            squares, products = moves.square().sum(0), (moves * changes).sum(0)
        self._squares = _MEMORY * self._squares + squares
        self._products = _MEMORY * self._products - products
        if self._rounds.bit_count() == 1 or self._rounds % _REFIT == 0:
            self._fit(len(moves))

    def sweep(self, start: Tensor, points: Tensor, drifts: Tensor, noise: Tensor) -> Tensor:
        """The states after `start`, if each step's drift is linear about its entry of `points`."""
        if self._rates is None:
            return (drifts + noise).cumsum(0).add_(start)
        pushes, offsets = drifts + noise, points - start
        if self._axes is not None:
            pushes, offsets = pushes @ self._axes, offsets @ self._axes
        sums = self._scan(pushes.addcmul_(offsets, self._rates))
        return (sums if self._axes is None else sums @ self._axes.T).add_(start)

    def _scan(self, pushes: Tensor) -> Tensor:
        """Run `u' = (1 - rate) u + push` from 0, in place: as a weighted sum, or by doubling."""
        steps = len(pushes)
        if steps <= self._span:
            powers = self._powers[:steps]
            return pushes.div_(powers).cumsum_(0).mul_(powers)
        for level in range((steps - 1).bit_length()):
            pushes[1 << level :].add_(self._decays[level] * pushes[: -(1 << level)])
        return pushes

    def _fit(self, secants_a_round: int) -> None:
        squares, products = self._squares, self._products
        self._axes = None
        if not self._is_dense:
            rates = products / squares
        elif secants_a_round < len(squares) / 2:
            rates = products.diagonal() / squares.diagonal()
        else:
            squares, products = squares.cpu().double(), products.cpu().double()
            ridge = 1e-3 * squares.diagonal().median() * torch.eye(len(squares))
            slopes = torch.linalg.solve_ex(squares + ridge, products)[0].nan_to_num(0, 0, 0)
            rates, axes = torch.linalg.eigh((slopes + slopes.T) / 2)
            rates, self._axes = rates.to(self._squares), axes.to(self._squares)
        self._set(rates)

    def _set(self, rates: Tensor) -> None:
        self._rates = rates.nan_to_num(0, 0, 0).clamp(0, 1)
        decay = 1 - self._rates
        fastest = -math.log(max(decay.min().item(), 1e-30))
        room = math.log(torch.finfo(decay.dtype).max) / 2  # For the inverse of a power.
        self._span = int(min(self._window, 1 + room / (fastest + 1e-9)))
        exponents = torch.arange(self._span, dtype=decay.dtype, device=decay.device)
        self._powers = decay.clamp(min=1e-30) ** exponents[:, None, None]
        levels = self._window.bit_length() if self._span < self._window else 0
        decays = (decay ** (1 << level) for level in range(levels))
        self._decays = [power.where(power > 1e-12, 0) for power in decays]  # Denormals are slow.
