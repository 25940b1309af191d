"""`posterior`: from a log-density and a rough start to draws that have been checked."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...checks import require_count, require_number
from ...report import Report
from ..memory import require_memory
from ..sampling import check_start
from . import doubts
from .density import Density
from .diagnostics import ess, rhat_and_ess, split
from .mode_search import find_start
from .runs import ChainRunner, ChainState
from .warmup import SLOWEST, warm_up

_LEAST_DRAWS = 8  # Each half of a chain needs an autocorrelation.
_MANY_DRAWS = 2000  # Fewer, over all chains, are spaced further, so that each counts in full.
_WIDEST = 256
_MOST_THIN, _HOPELESS_THIN = 128, 16
_QUIET_SECONDS = 2.0  # A shorter run draws no bar.


@dataclass(frozen=True)
class Fit:
    """Draws from a posterior, and how far to trust them.

    Attributes:
        draws: (chain, draw, d), without warm-up. All tensors have the dtype and device of `x0`.
        rhat: Each coordinate's rank-normalised split R-hat, (d,).
        ess: Each coordinate's bulk effective sample size, over all chains, (d,).
        bias: How far each coordinate's mean or standard deviation moves when the step is doubled,
            in standard deviations, (d,). It estimates from above the bias that the step leaves.
        step_size: h, in units where the posterior is about a standard normal.
        thin: The steps from one draw to the next.
        report: Steps, rounds and evaluations of one chain, warm-up included.
    """

    draws: Tensor = field(repr=False)
    rhat: Tensor
    ess: Tensor
    bias: Tensor
    step_size: float
    thin: int
    report: Report

    def to_arviz(self, names: Sequence[str] | None = None) -> Any:
        """The draws as ArviZ data: one variable for each of d `names`, or else a vector `x`."""
        draws = self.draws.cpu().numpy()
        d = draws.shape[-1]
        if names is not None and (isinstance(names, str) or not len(names) == len(set(names)) == d):
            raise ValueError(f"names must be a list of {d} different names, not {names!r}.")
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        variables = (
            {"x": draws} if names is None else {n: draws[..., k] for k, n in enumerate(names)}
        )
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=variables)
        return arviz.from_dict({"posterior": variables})


@torch.inference_mode(False)
@torch.no_grad()
def posterior(
    log_density: Callable[[Tensor], Tensor],
    x0: Tensor,
    draws: int = 1000,
    *,
    bias: float = 0.04,
    window: int | None = None,
    generator: torch.Generator | None = None,
    progress: bool = True,
) -> Fit:
    """Draw from a roughly log-concave posterior, with the preconditioner, step and thinning found.

    Draws that should not be trusted come with a `RuntimeWarning` that says why and what to do.

    Args:
        log_density: Up to a constant, from (d,) to a scalar or from (rows, d) to (rows,). It must
            be differentiable by autograd, and finite on all of R^d.
        x0: The start of each chain, (chains, d), in float32 or float64 on any device.
        draws: The draws to keep from each chain.
        bias: The most that `Fit.bias` should be. The step is shortened until it is.
        window: The most steps in one round; by default, what `log_density`'s size allows.
        generator: The source of the noise.
        progress: Draw a bar on a terminal or in a notebook, once a run has lasted two seconds.
    """
    _check(log_density, x0, draws, bias, window)
    x0 = x0.detach().clone()
    density = Density(log_density, x0)
    if window is None:
        window = max(1, min(_WIDEST, density.batch // len(x0)))
    require_memory(x0, window, 4 * draws, "Use fewer draws or chains, or a smaller window.")

    hidden = None if progress else True  # None hides it from a file.
    with tqdm(desc="warm-up", unit="step", total=0, delay=_QUIET_SECONDS, disable=hidden) as bar:
        runner = ChainRunner(density, window, generator, bar)
        start = find_start(density, x0)
        try:
            tuning = warm_up(runner, start, bias)
            bar.set_description("sampling", refresh=False)
            kept, thin = _draw(runner, tuning.state, tuning.memory, draws)
        except FloatingPointError:
            raise doubts.not_finite_error(start) from density.refusal

    rhat, sizes = rhat_and_ess(kept)
    found = [
        *doubts.about_shape(runner, start, tuning.state, kept),
        *doubts.about_bias(tuning.bias, bias),
        *doubts.about_mixing(kept, rhat, sizes),
    ]
    for message in found:
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    report = Report(
        steps=runner.steps,
        rounds=density.rounds,
        evaluations=density.rows // len(x0),
        window=window,
    )
    rhat, sizes, biases = (tensor.to(x0) for tensor in (rhat, sizes, tuning.bias))
    kept = kept.transpose(0, 1).contiguous()
    return Fit(kept, rhat, sizes, biases, tuning.state.step_size, thin, report)


def _check(log_density: Any, x0: Tensor, draws: int, bias: float, window: int | None) -> None:
    if not callable(log_density):
        raise ValueError(f"log_density must be a function, not {type(log_density).__name__}.")
    check_start(x0)
    require_count("draws", draws)
    if draws < _LEAST_DRAWS:
        raise ValueError(f"draws must be at least {_LEAST_DRAWS} to be checked, not {draws}.")
    require_number("bias", bias)
    if window is not None:
        require_count("window", window, alternative=" or None")


def _draw(runner: ChainRunner, state: ChainState, memory: float, draws: int) -> tuple[Tensor, int]:
    """Draw states about `memory` steps apart, and return them with the thinning that was used.

    Where warm-up underrated the memory, the run is doubled and every other draw is kept.
    """
    if not memory <= SLOWEST:  # No affordable run would mix, so the warning should come soon.
        return state.place(runner.run(state, draws, _HOPELESS_THIN)), _HOPELESS_THIN
    is_few = draws * len(state.points) < _MANY_DRAWS
    thin = min(_MOST_THIN, math.ceil(memory * (1.75 if is_few else 1)))
    kept = state.place(runner.run(state, draws, thin))
    sizes = ess(split(kept - kept.mean(0)))
    if 2 * thin <= _MOST_THIN and sizes.min() < kept[..., 0].numel() / 2:
        state = replace(state, points=kept[-1])
        more = state.place(runner.run(state, draws, thin))
        return torch.cat([kept, more])[1::2], 2 * thin
    return kept, thin
