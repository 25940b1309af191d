"""The target's curvature, from differences of gradients, and the metrics that undo it.

Differences over a fair share of a standard deviation need no second derivative, see through kinks
and survive float32, where a Hessian with a condition number of 1e8 does not.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..metric import Metric
from .density import Density

DENSE = 1000  # The largest d with a full preconditioner.
_REACH = 0.3  # How far a difference looks to each side, in standard deviations.
_STRETCH = 10.0  # The most that one pass changes a scale.
_PROBES = 32  # Random directions that stand for all d, above DENSE.
_RIDGE = 0.05  # Holds the old metric in directions that the draws have hardly explored.


def curvature_metric(density: Density, point: Tensor) -> tuple[Metric, bool]:
    """A metric in which the curvature at `point` is about 1, and whether it is all upward."""
    scales = _scales(density, point)
    metric = Metric(scales)
    if len(point) > DENSE:
        return metric, bool(scales.isfinite().all())
    axes = torch.eye(len(point), dtype=point.dtype, device=point.device)
    for _ in range(6):
        hessian = _hessian_times(density, metric, point, axes).cpu().double()
        if not hessian.isfinite().all():
            break
        values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
        stretch = values.abs().rsqrt().clamp(1 / _STRETCH, _STRETCH)
        metric = metric.stretched((vectors * stretch @ vectors.T).to(point))
        if stretch.log().abs().max() < 0.4:
            return metric, bool(values[0] > 0)
    return metric, False


def refitted(metric: Metric, offsets: Tensor, gradients: Tensor) -> tuple[Metric, float]:
    """The metric in which draws and their gradients vary alike, and its largest change of scale.

    Its C solves `C Cov(gradient) C = Cov(draw)`. For a Gaussian that is the covariance, from few
    draws and wherever they lie. Both arguments are (draws, chains, d), in the old metric's units.
    """
    y, g = ((rows - rows.mean(0)).flatten(0, 1).cpu().double() for rows in (offsets, gradients))
    if y.shape[1] > DENSE:
        factor = scales = ((y.var(0) + _RIDGE) / (g.var(0) + _RIDGE)) ** 0.25
    else:
        ridge = _RIDGE * torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
        spread, pull = (rows.T @ rows / len(rows) + ridge for rows in (y, g))
        root = _apply(torch.sqrt, spread)
        covariance = root @ _apply(torch.rsqrt, root @ pull @ root) @ root
        factor = _apply(torch.sqrt, covariance)
        scales = torch.linalg.eigvalsh(factor)
    return metric.stretched(factor.to(offsets)), scales.log().abs().max().exp().item()


def stiffness(density: Density, metric: Metric, points: Tensor, directions: Tensor) -> Tensor:
    """The largest curvature at each point, by power iteration from `directions`."""
    for _ in range(8):
        units = torch.nn.functional.normalize(directions.nan_to_num(1, 1, 1), dim=-1)
        directions = _hessian_times(density, metric, points, units)
    return torch.linalg.vector_norm(directions, dim=-1)


def _scales(density: Density, point: Tensor) -> Tensor:
    """The length over which each coordinate's gradient changes by its inverse."""
    d, scales = len(point), torch.ones_like(point)
    if d <= DENSE:
        probes = torch.eye(d, dtype=point.dtype, device=point.device)
    else:
        generator = torch.Generator().manual_seed(0)
        signs = torch.randint(2, (_PROBES, d), generator=generator, device="cpu")
        probes = (2 * signs - 1).to(point)
    limit, last = torch.full_like(point, math.log(_STRETCH)), torch.zeros_like(point)
    for _ in range(16):
        bends = _hessian_times(density, Metric(scales), point, probes)
        curvatures = bends.diagonal().abs() if d <= DENSE else bends.square().mean(0).sqrt()
        wanted = -curvatures.nan_to_num(math.inf).log() / 2
        limit = limit.where(wanted * last >= 0, limit / 2)  # Bisect after an overshoot.
        last = wanted.clamp(-limit, limit)
        scales = scales * last.exp()
        if last.abs().max() < 0.3:
            break
    return scales


def _hessian_times(density: Density, metric: Metric, points: Tensor, directions: Tensor) -> Tensor:
    """The Hessian times each direction, in the metric's units."""
    moves = metric.colour(_REACH * directions)
    ahead, behind = density.gradient(torch.stack([points + moves, points - moves]))
    return metric.pull_back(ahead - behind) / (2 * _REACH)


def _apply(function: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    """A function of a positive definite matrix."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * function(values.clamp(min=1e-14 * values[-1])) @ vectors.T
