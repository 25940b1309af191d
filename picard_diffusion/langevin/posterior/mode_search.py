"""From the user's starts to the modes that they lead to."""

import contextlib
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..metric import Metric
from .density import Density
from .geometry import curvature_metric

_RESTARTS, _ITERATIONS = 12, 50
_MOST_SEARCHES = 16
_LEVEL = 0.1  # A search that gains less log-density than this has arrived.
_NEGLIGIBLE = 20.0  # A mode with less log-mass than the best, by this much, keeps no chain.
_VALLEY = 1.0  # The dip in log-density that makes two modes of one.


@dataclass(frozen=True)
class Start:
    """Where warm-up begins: a point for each chain, and a first metric.

    Attributes:
        divided: A mask of the coordinates in which modes differ, if several were found.
    """

    points: Tensor
    metric: Metric
    has_mode: bool
    divided: Tensor | None = None


@dataclass(frozen=True)
class _Mode:
    point: Tensor
    metric: Metric
    log_mass: float  # By Laplace's approximation.


def find_start(density: Density, x0: Tensor) -> Start:
    """Move each chain to the mode that its start leads to, so that R-hat sees several."""
    searched, owners = _spread_out(x0)
    reached = [_modes_from(density, x0[chain]) for chain in searched]
    found = [mode for modes in reached for mode in modes]
    if not found:
        return Start(x0, Metric(torch.ones_like(x0[0])), has_mode=False)
    best = max(found, key=lambda mode: mode.log_mass)
    floor = best.log_mass - _NEGLIGIBLE
    kept = [[mode for mode in modes if mode.log_mass > floor] or [best] for modes in reached]
    points = [kept[k][chain % len(kept[k])].point for chain, k in enumerate(owners)]
    others = torch.stack([mode.point for modes in kept for mode in modes])
    return Start(torch.stack(points), best.metric, True, _divided(density, best, others))


def _spread_out(x0: Tensor) -> tuple[list[int], list[int]]:
    """Pick some chains whose starts lie far apart, and for each chain the nearest of those."""
    starts, chosen = x0.cpu().double(), [0]
    distances = (starts - starts[0]).norm(dim=1)[None]
    while len(chosen) < _MOST_SEARCHES and (gaps := distances.amin(0)).max() > 0:
        chosen.append(int(gaps.argmax()))
        distances = torch.cat([distances, (starts - starts[chosen[-1]]).norm(dim=1)[None]])
    return chosen, distances.argmin(0).tolist()


def _divided(density: Density, best: _Mode, others: Tensor) -> Tensor | None:
    """The coordinates in which some of `others` lie across a valley from the best mode."""
    gaps = others - best.point
    shares = torch.linspace(0, 1, 17, dtype=gaps.dtype, device=gaps.device)[:, None, None]
    values, _ = density(best.point + shares * gaps)
    rims = values[0].maximum(values[-1])
    is_across = (~(values - rims <= _VALLEY + density.rounding * rims.abs())).any(0)
    if not is_across.any():
        return None
    distances = gaps[is_across].abs().amax(0) / best.metric.deviations()
    return distances >= distances.max().clamp(max=1)


def _modes_from(density: Density, start: Tensor) -> list[_Mode]:
    """Search for modes from a start. At a saddle, where zeros often lead, try both sides."""
    end, is_mode = _search(density, start)
    if is_mode:
        return [end]
    side = torch.randn(len(start), generator=torch.Generator().manual_seed(0), device="cpu")
    push = end.metric.colour(side.to(start)) / 2
    sides = (_search(density, end.point + sign * push) for sign in (1, -1))
    return [mode for mode, is_mode in sides if is_mode]


def _search(density: Density, point: Tensor) -> tuple[_Mode, bool]:
    """Search downhill, and return where that ends and whether it is a mode.

    L-BFGS stalls on a badly scaled target, so it restarts in the units of the curvature.
    """
    metric, is_convex = Metric(torch.ones_like(point)), False
    for restart in range(_RESTARTS):
        point, value, gain = _descend(density, metric, point)
        if restart and gain < _LEVEL + density.rounding * abs(value):
            if is_convex:
                return _Mode(point, metric, metric.log_volume() - value), True
            if not gain:
                break
        metric, is_convex = curvature_metric(density, point)
    return _Mode(point, metric, -math.inf), False


class _Overflowed(Exception):
    """The optimiser's own numbers have overflowed."""


def _descend(density: Density, metric: Metric, origin: Tensor) -> tuple[Tensor, float, float]:
    """The lowest point that L-BFGS meets, f there, and how far that is below f at `origin`."""
    offset = torch.zeros(len(origin), dtype=torch.float64, device="cpu")
    best = origin
    first = lowest = density(origin)[0].item()

    def objective() -> float:
        nonlocal best, lowest
        if not offset.isfinite().all():
            raise _Overflowed
        point = origin + metric.colour(offset.to(origin))
        values, gradient = density(point)
        value, slope = values.item(), metric.pull_back(gradient).cpu().double()
        ceiling = first + abs(first) + 1  # The line search backs off from a ledge, not from NaN.
        if not (value < ceiling and math.isfinite(slope.sum())):
            value, slope = ceiling, torch.zeros_like(slope)
        if value < lowest:
            best, lowest = point, value
        offset.grad = slope
        return value

    optimiser = torch.optim.LBFGS(
        [offset],
        max_iter=_ITERATIONS,
        max_eval=2 * _ITERATIONS,
        tolerance_grad=1e-3,
        tolerance_change=1e-6,
        history_size=10,
        line_search_fn="strong_wolfe",
    )
    with contextlib.suppress(_Overflowed):
        optimiser.step(objective)
    return best, lowest, first - lowest
