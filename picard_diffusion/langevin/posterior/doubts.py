"""The reasons not to trust a fit, each with its remedy. Draws are (draws, chains, d)."""

from collections.abc import Iterator

import torch
from scipy.stats import chi2
from torch import Tensor

from ..naming import coordinates
from .mode_search import Start
from .runs import ChainRunner, ChainState

_RHAT, _RHAT_CEILING, _FALSE_ALARM = 1.01, 1.05, 1e-3
_LEAST_ESS = 400  # A mean is then within 0.1 standard deviations, 19 times in 20.
_EXAMINED = 512
_REACH = 0.3  # Of a difference of the log-density, in standard deviations.
_REPARAMETERISE = (
    "Reparameterise the model (write a hierarchy in non-centred form, give each scale a proper "
    "prior), or use a sampler with a Metropolis test, such as NUTS."
)


def not_finite_error(start: Start) -> FloatingPointError:
    return FloatingPointError(
        "log_density or its gradient is not finite at a point that a chain reached. It must be "
        "finite everywhere: map bounded parameters to the real line (a scale by its logarithm), "
        f"and try float64 if it overflows.{_no_mode(start)}"
    )


def _no_mode(start: Start) -> str:
    return "" if start.has_mode else " No mode was found either: check the sign and the priors."


def about_shape(
    runner: ChainRunner, start: Start, state: ChainState, draws: Tensor
) -> Iterator[str]:
    """Yield warnings about the target itself, which R-hat can miss as all chains share them."""
    if start.divided is not None:
        yield (
            f"log_density has several modes, which differ in {coordinates(start.divided)}. The "
            "draws do not weigh them correctly. Fit each mode apart, or remove the symmetry "
            "between them (order a mixture's means)."
        )
    rows = draws.flatten(0, 1)
    points = rows[:: max(1, len(rows) // _EXAMINED) | 1]
    d = points.shape[1]
    moves = state.metric.colour(runner.directions(points)) * (_REACH / d**0.5)
    ends = torch.stack([points - moves, points, points + moves])
    values, gradients = runner.density(ends)
    slopes = (gradients * (ends[2] - ends[0])).sum(-1)
    values, slopes = values.cpu().double(), slopes.cpu().double()
    rounding = runner.density.rounding * values.abs().nanmedian()

    integral = (slopes[0] + 4 * slopes[1] + slopes[2]) / 6  # Simpson's rule.
    mismatch = (values[2] - values[0] - integral).abs().nanmedian()
    spread = values[1].std()
    if mismatch > 0.1 * integral.abs().nanmedian() + rounding:
        yield (
            "The gradient of log_density does not match its values, so the draws follow another "
            "density. Look for a term that autograd cannot see (.detach(), .item(), "
            "torch.tensor(), rounding), or use float64 if the terms are large and cancel."
        )
    elif not spread <= (2 * d + 1) ** 0.5 + rounding:  # If log-concave, the variance is at most d.
        yield (
            f"log_density is far from log-concave: its variance over the draws is {spread**2:.3g}, "
            f"where a log-concave one has at most {d}. The chains may miss a funnel's neck or a "
            f"heavy tail. {_REPARAMETERISE}{_no_mode(start)}"
        )


def about_bias(found: Tensor, wanted: float) -> Iterator[str]:
    if (is_biased := ~(found <= wanted)).any():
        yield (
            f"The step leaves a bias of up to {found.max():.2g} standard deviations in "
            f"{coordinates(is_biased)}, above bias={wanted:g}, and a shorter step would take too "
            f"long. Accept that with a larger bias, or mend the cause. {_REPARAMETERISE}"
        )


def about_mixing(draws: Tensor, rhat: Tensor, ess: Tensor) -> Iterator[str]:
    count, chains, d = draws.shape
    # Among many coordinates, or with few draws, some R-hat passes 1.01 by chance.
    freedom = 2 * chains - 1
    chance = 1 + 1.5 * (chi2.isf(_FALSE_ALARM / d, freedom) / freedom - 1) / count
    is_apart = ~(rhat <= min(max(_RHAT, chance), _RHAT_CEILING))
    is_scarce = ~(ess >= _LEAST_ESS)
    faults = []
    if is_apart.any():
        faults.append(f"R-hat is up to {rhat.max():.3f} in {coordinates(is_apart)}")
    if is_scarce.any():
        faults.append(
            f"the effective sample size is down to {ess.min():.0f} in {coordinates(is_scarce)}"
        )
    if not faults:
        return
    remedy = "Ask for more draws or chains."
    if not ess.min() >= count * chains / 4:
        remedy += (
            " If that does not help, the posterior is improper, has several modes or is far from "
            f"Gaussian. {_REPARAMETERISE}"
        )
    yield f"The draws are not reliable: {', and '.join(faults)}. {remedy}"
