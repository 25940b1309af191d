"""Checking a log-density of one point or of a batch, and making it one of a batch."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..naming import coordinates

Function = Callable[[Tensor], Tensor]


@torch.enable_grad()
def batched(log_density: Function, x0: Tensor) -> tuple[Function, bool]:
    """Make a function from (rows, d) to one value a row, and say if it takes the rows at once."""
    single = _of_one_point(log_density, x0[0])
    for chain, start in enumerate(x0):
        _check(single, chain, start)

    def looped(rows: Tensor) -> Tensor:
        return torch.stack([single(row.clone()).sum() for row in rows.unbind()])

    def traced(rows: Tensor) -> Tensor:
        return torch.vmap(single)(rows) if len(rows) > 1 else single(rows[0])

    if not _agree(looped, looped, x0[:1]):
        raise ValueError(
            "log_density gave two values at one point. It must draw no random numbers: use all "
            "the data in each call, and put modules in eval() mode."
        )
    if single is not log_density and _works_on_batches(log_density, looped, x0):
        return log_density, True
    try:
        traced(x0[:1].clone().requires_grad_().repeat(2, 1))
    except Exception as error:  # It has just worked on one point, so vmap is the cause.
        if _works_on_batches(log_density, looped, x0):
            return log_density, True
        logging.getLogger(__name__).warning(
            "torch.vmap cannot trace log_density, so it runs one point at a time, which is "
            "much slower. Use torch.where for branches, and avoid .item() and writes in "
            "place. vmap said: %s",
            str(error).partition("\n")[0],
        )
        return looped, False
    return traced, True


def _of_one_point(log_density: Function, start: Tensor) -> Function:
    failure = None
    try:
        if _is_scalar(value := log_density(start.clone().requires_grad_().clone())):
            return log_density
    except Exception as error:
        failure = error
    with contextlib.suppress(Exception):
        if _is_scalar(log_density(start[None].clone())):
            return lambda point: log_density(point[None])
    if failure is not None:
        failure.add_note(
            f"log_density raised this at x0[0], a {start.dtype} tensor of shape "
            f"{tuple(start.shape)} on {start.device}. Give x0 the width, dtype and device that "
            "it expects, use torch operations, and map bounded parameters to the real line."
        )
        raise failure
    found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
    raise ValueError(
        f"log_density must give a tensor with one number for each point, not {found}: sum its "
        "terms, in torch operations."
    )


def _works_on_batches(log_density: Function, looped: Function, x0: Tensor) -> bool:
    """Whether it gives each row its own value. Their number is not d, so swapped axes show."""
    count = 2 if x0.shape[1] == 3 else 3
    shifts = torch.arange(count * x0.shape[1], dtype=x0.dtype, device=x0.device).sin().abs()
    try:
        return _agree(log_density, looped, x0[0] + 0.1 * shifts.view(count, -1))
    except Exception:
        return False


def _agree(first: Function, second: Function, rows: Tensor) -> bool:
    one, other = (function(rows.clone()).detach().flatten() for function in (first, second))
    return one.shape == other.shape and torch.allclose(one, other, rtol=1e-4, atol=1e-4)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Tensor) and value.numel() == 1


def _check(single: Function, chain: int, start: Tensor) -> None:
    point = start.clone().requires_grad_()
    value = single(point.clone())
    if not value.isfinite():
        raise ValueError(
            f"log_density is {value.item()} at x0[{chain}]. Start where it is finite, and map "
            "bounded parameters to the real line (a scale by its logarithm)."
        )
    gradient = None
    if value.requires_grad:
        (gradient,) = torch.autograd.grad(value.sum(), point, allow_unused=True)
    if gradient is None:
        raise ValueError(
            "log_density has no gradient. Compute it from its argument in torch operations, "
            "without .detach(), .item(), torch.tensor() or NumPy."
        )
    if not gradient.isfinite().all():
        raise ValueError(
            f"The gradient of log_density is not finite at x0[{chain}], in "
            f"{coordinates(~gradient.isfinite())}. Start a little away from that point."
        )
