"""Warm-up: fit the metric to the bulk, shorten the step to the bias wanted, choose the thinning."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..naming import coordinates
from .diagnostics import ess, split
from .geometry import DENSE, refitted, stiffness
from .mode_search import Start
from .runs import ChainRunner, ChainState

SLOWEST = 512  # The longest autocorrelation time, in steps, that is worth a full run.
_STAGES, _HALVINGS, _RETRIES = 8, 4, 3
_STAGE_TIME, _TRIAL_TIME = 400, 1200  # Of all chains together. A standard normal forgets in 1.
_LEAST_TIME = 30  # Of each chain.
_MOST_STEPS = 3000  # Of one chain in one stretch.
_TYPICAL_RATE, _EXTREME_RATE = 0.45, 1.0  # Step times curvature. Above 2, a step overshoots.
_SETTLED, _GROWING = 1.4, 3.0  # The factor by which a stage changes some scale.
_PROBED = 128


@dataclass(frozen=True)
class Tuning:
    """The state that warm-up has reached, and what it measured there.

    Attributes:
        bias: How far each coordinate's mean or deviation moves if the step is doubled.
        memory: The slowest coordinate's autocorrelation time, in steps.
    """

    state: ChainState
    bias: Tensor
    memory: float


def warm_up(runner: ChainRunner, start: Start, bias: float) -> Tuning:
    state = ChainState(start.points, start.metric, 1.0)
    state = replace(state, step_size=_stable_step(runner, state, start.points) / 2)
    for _ in range(_STAGES):
        state, change = _stage(runner, state)
        if change < _SETTLED:
            break
    tuning = _trial(runner, state)
    if change > _GROWING:  # As along a direction that nothing holds.
        return replace(tuning, memory=math.inf)
    for _ in range(_HALVINGS):
        if tuning.bias.max() <= bias or tuning.memory > SLOWEST / 2:
            break
        tuning = _trial(runner, replace(tuning.state, step_size=tuning.state.step_size / 2))
    return tuning


def _stage(runner: ChainRunner, state: ChainState) -> tuple[ChainState, float]:
    """Run a while, and fit the metric and the step anew. Also gives the metric's change."""
    d = state.points.shape[1]
    time = max(_STAGE_TIME, 6 * d if d <= DENSE else 0)
    for retries in reversed(range(_RETRIES + 1)):
        try:
            offsets = runner.run(state, *_length(state, time, spacing=0.5))
            break
        except FloatingPointError:
            if not retries:
                raise
            state = replace(state, step_size=state.step_size / 4)
    offsets = offsets[len(offsets) // 5 :]
    draws = state.place(offsets)
    gradients = runner.density.gradient(draws).nan_to_num(0, 0, 0)
    _check(draws.flatten(0, 1), gradients.flatten(0, 1))
    metric, change = refitted(state.metric, offsets, state.metric.pull_back(gradients))
    state = replace(state, points=draws[-1], metric=metric)
    state = replace(state, step_size=_stable_step(runner, state, draws))
    return state, change


def _check(draws: Tensor, gradients: Tensor) -> None:
    """Raise where a longer warm-up cannot help."""
    if (is_flat := (gradients == 0).all(0)).any():
        raise ValueError(
            f"log_density has no gradient in {coordinates(is_flat)}. Give every parameter a "
            "proper prior, check the width of x0, and avoid .detach() and .item()."
        )
    grain = torch.finfo(draws.dtype).eps * (draws * gradients).abs().mean(0)
    if (is_coarse := grain > 1).any():  # What one rounding of a coordinate does to the density.
        raise ValueError(
            f"{draws.dtype} is too coarse for the density where the chains went, in "
            f"{coordinates(is_coarse)}. Check its sign and that every parameter has a proper "
            "prior; then centre the data, or use float64."
        )


def _trial(runner: ChainRunner, state: ChainState) -> Tuning:
    """Follow one Brownian path at the step and at twice the step: what differs is bias."""
    draws, thin = _length(replace(state, step_size=2 * state.step_size), _TRIAL_TIME, 0.25)
    seed = runner.seed()
    fine = runner.run(state, 2 * draws, thin, seed)
    end = replace(state, points=state.place(fine[-1]))
    fine = state.metric.colour(fine)
    memory = thin * fine[..., 0].numel() / ess(split(fine - fine.mean(0))).min().item()
    try:
        coarse = state.metric.colour(runner.run(state, draws, thin, seed, merged=2))
    except FloatingPointError:
        return Tuning(end, torch.full_like(fine[0, 0], math.inf), memory)
    (deviation, mean), (other_deviation, other_mean) = (
        torch.std_mean(path, dim=(0, 1)) for path in (fine, coarse)
    )
    bias = (other_mean - mean).abs().maximum((other_deviation - deviation).abs()) / deviation
    return Tuning(end, bias, memory)


def _curvatures(runner: ChainRunner, state: ChainState, draws: Tensor) -> Tensor:
    """The largest curvature at some of the draws, in the metric's units."""
    rows = draws.flatten(0, -2)
    points = rows[:: max(1, len(rows) // _PROBED) | 1]
    return stiffness(runner.density, state.metric, points, runner.directions(points))


def _stable_step(runner: ChainRunner, state: ChainState, draws: Tensor) -> float:
    found = _curvatures(runner, state, draws).cpu().nan_to_num(1, 1, 1).clamp(min=1)
    return min(_TYPICAL_RATE / found.median().item(), _EXTREME_RATE / found.quantile(0.98).item())


def _length(state: ChainState, time: float, spacing: float) -> tuple[int, int]:
    """The draws and thinning of a stretch that lasts `time`, with draws `spacing` apart."""
    each = max(_LEAST_TIME, time / len(state.points))
    steps = min(_MOST_STEPS, math.ceil(each / state.step_size))
    thin = max(1, int(steps * spacing / each))
    return steps // thin, thin
