"""The user's log-density, evaluated with its gradient at many points at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .forms import batched

_MOST_ROWS = 1024
_CPU_NUMBERS, _GPU_NUMBERS = 2**19, 2**26  # What one batch may hold for its backward pass.
_REFUSALS = (ValueError, RuntimeError, ArithmeticError)


class Density:
    """Evaluates `f = -log_density` and its gradient. Both are NaN where either is not finite.

    Attributes:
        batch: The most points in one backward pass.
        rounding: The relative error to allow in a value of f.
        rounds: The batches asked for so far.
        rows: The points in them.
        refusal: The last error that `log_density` raised at some point.
    """

    def __init__(self, log_density: Callable[[Tensor], Tensor], x0: Tensor) -> None:
        self._log_densities, is_parallel = batched(log_density, x0)
        self.rounding = 4 * torch.finfo(x0.dtype).eps
        self.rounds = self.rows = 0
        self.refusal: Exception | None = None
        self.batch = self._fitting_batch(x0[:1]) if is_parallel else 1

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """f and its gradient at points of shape (..., d)."""
        rows = points.reshape(-1, points.shape[-1])
        self.rounds += 1
        self.rows += len(rows)
        values, gradients = self._in_parts(rows, self.batch)
        poison = 0 * (values + gradients.sum(1))
        values, gradients = poison - values, poison[:, None] - gradients
        return values.view(points.shape[:-1]), gradients.view(points.shape)

    def gradient(self, points: Tensor) -> Tensor:
        return self(points)[1]

    def _in_parts(self, rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
        if len(rows) <= size:
            return self._tolerantly(rows)
        values, gradients = zip(*map(self._tolerantly, rows.split(size)), strict=True)
        return torch.cat(values), torch.cat(gradients)

    def _tolerantly(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the rows, with NaN for those that raise, as a wild guess may in validation."""
        try:
            return self._evaluate(rows)
        except _REFUSALS as error:
            if len(rows) == 1:
                self.refusal = error
                return rows.new_full((1,), math.nan), torch.full_like(rows, math.nan)
        return self._in_parts(rows, math.ceil(len(rows) / 2))

    @torch.enable_grad()
    def _evaluate(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        rows = rows.detach().requires_grad_()
        values = self._log_densities(rows.clone())  # It may write into its argument.
        (gradients,) = torch.autograd.grad(values.sum(), rows)
        return values.detach().reshape(-1).to(rows), gradients

    def _fitting_batch(self, row: Tensor) -> int:
        """Size a batch by what autograd saves, and not by the clock, so that a seed repeats."""

        def saved(count: int) -> int:
            sizes = []

            def note(tensor: Tensor) -> Tensor:
                sizes.append(tensor.numel())
                return tensor.detach()

            with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
                self._evaluate(row.repeat(count, 1))
            return sum(sizes)

        try:
            numbers = max(saved(3) - saved(2), row.numel())
        except RuntimeError:  # torch.func.grad, inside log_density, forbids the hooks.
            numbers = 2**12
        room = _CPU_NUMBERS if row.device.type == "cpu" else _GPU_NUMBERS
        return max(1, min(_MOST_ROWS, room // numbers))
