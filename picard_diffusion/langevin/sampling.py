"""`sample`, which checks its arguments and runs the adaptive window or Algorithm 1."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..checks import require_count, require_number
from ..report import Report
from .adaptive import adaptive
from .algorithm_1 import algorithm_1
from .chain import Chain
from .memory import require_memory
from .metric import Metric
from .settling import WatchedPath


@dataclass(frozen=True)
class Result:
    """What `sample` returns.

    Attributes:
        sample: The last state, (chains, d).
        path: The state after every `thin` steps, (chain, draw, d); None without `thin`.
        report: Steps, rounds and evaluations.
    """

    sample: Tensor
    path: Tensor | None
    report: Report


def gradient_of(log_density: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The `grad_f` of a log-density that maps one point (d,) to a scalar, through `torch.func`."""
    return torch.func.vmap(torch.func.grad(lambda x: -log_density(x)))


@torch.no_grad()
def sample(
    grad_f: Callable[[Tensor], Tensor],
    x0: Tensor,
    *,
    step_size: float,
    steps: int,
    window: int = 256,
    tolerance: float = 0.05,
    generator: torch.Generator | None = None,
    preconditioner: Tensor | None = None,
    thin: int | None = None,
    depth: int | None = None,
    num_slices: int | None = None,
    inner_iterations: int = 4,
) -> Result:
    """Run unadjusted Langevin chains. A seed gives the same noise at every window and depth.

    Chains that have plainly not settled get a `RuntimeWarning`.

    Args:
        grad_f: The gradient of the negative log-density, from (rows, d) to (rows, d), row by row.
        x0: The start of each chain, (chains, d), in float32 or float64 on any device.
        step_size: h. The chain is biased by O(h), and diverges above 2 / (largest curvature).
        steps: The length of the chain.
        window: The most steps in one round. 1 is the sequential chain.
        tolerance: How far (RMS) a step may be from where its gradient was evaluated, as a share
            of one step's noise, sqrt(2 h).
        generator: The source of the noise.
        preconditioner: A constant C, (d,) or (d, d), at best the posterior's covariance. The step
            becomes `x - h C grad_f(x) + sqrt(2 h C) noise`.
        thin: Keep the state after every `thin` steps in `path`.
        depth: Run the paper's Algorithm 1 with J outer iterations in place of the adaptive window.
        num_slices: Its N, which must divide `steps`. `plan` gives N, J and P.
        inner_iterations: Its P.
    """
    require_number("step_size", step_size)
    require_number("tolerance", tolerance, zero=True)
    counts = {"steps": steps, "window": window, "inner_iterations": inner_iterations}
    optional = {"thin": thin, "depth": depth, "num_slices": num_slices}
    for name, value in (counts | {k: v for k, v in optional.items() if v is not None}).items():
        require_count(name, value)
    check_start(x0)
    if (depth is None) != (num_slices is None):
        raise ValueError("Algorithm 1 needs both depth and num_slices; see langevin.plan().")
    if num_slices is not None and steps % num_slices:
        raise ValueError(f"num_slices ({num_slices}) must divide steps ({steps}).")
    if thin is not None and thin > steps:
        raise ValueError(f"thin ({thin}) keeps nothing of {steps} steps; make it smaller.")
    require_memory(
        x0,
        min(window, steps) if depth is None else steps,
        steps // thin if thin else 0,
        "Use a larger epsilon in plan(), a smaller window in place of depth, a larger thin, or "
        "fewer chains.",
    )

    metric = Metric.of(preconditioner, x0)
    chain = Chain(grad_f, metric, metric.whiten(x0), step_size, generator)
    path = WatchedPath(chain, steps, thin)
    if depth is None or num_slices is None:
        last = adaptive(chain, path, steps, window, tolerance)
    else:
        last = algorithm_1(chain, path, num_slices, steps // num_slices, depth, inner_iterations)
        window = chain.widest
    if doubt := path.doubt(chain):
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    report = Report(steps=steps, rounds=chain.rounds, evaluations=chain.evaluations, window=window)
    draws = metric.colour(path.draws).transpose(0, 1).contiguous() if thin else None
    return Result(metric.colour(last).clone(), draws, report)


def check_start(x0: Tensor) -> None:
    if not isinstance(x0, Tensor) or x0.ndim != 2 or not x0.numel():
        found = f"shape {tuple(x0.shape)}" if isinstance(x0, Tensor) else type(x0).__name__
        raise ValueError(f"x0 must be a tensor of shape (chains, d), not {found}.")
    if x0.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"x0 must be float32 or float64, not {x0.dtype}: use x0.float().")
    if not x0.isfinite().all():
        raise ValueError("x0 holds NaN or infinity; start the chains at finite points.")
