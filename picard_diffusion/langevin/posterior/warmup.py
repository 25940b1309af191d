"""Warm-up: fit the metric to the bulk, shorten the step to the bias wanted, choose the thinning."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..naming import coordinates
from .diagnostics import ess, split
from .geometry import DENSE, refitted, stiffness
from .modes import Start
from .runs import Runner, Setting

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
    """The end of warm-up.

    Attributes:
        bias: How far each coordinate's mean or deviation moves if the step is doubled.
        memory: The slowest coordinate's autocorrelation time, in steps.
    """

    setting: Setting
    bias: Tensor
    memory: float


def warm_up(runner: Runner, start: Start, bias: float) -> Tuning:
    setting = Setting(start.points, start.metric, 1.0)
    setting = replace(setting, step_size=_stable_step(runner, setting, start.points) / 2)
    for _ in range(_STAGES):
        setting, change = _stage(runner, setting)
        if change < _SETTLED:
            break
    tuning = _trial(runner, setting)
    if change > _GROWING:  # As along a direction that nothing holds.
        return replace(tuning, memory=math.inf)
    for _ in range(_HALVINGS):
        if tuning.bias.max() <= bias or tuning.memory > SLOWEST / 2:
            break
        tuning = _trial(runner, replace(tuning.setting, step_size=tuning.setting.step_size / 2))
    return tuning


def _stage(runner: Runner, setting: Setting) -> tuple[Setting, float]:
    """Run a while, and fit the metric and the step anew. Also gives the metric's change."""
    d = setting.points.shape[1]
    time = max(_STAGE_TIME, 6 * d if d <= DENSE else 0)
    for retries in reversed(range(_RETRIES + 1)):
        try:
            offsets = runner.run(setting, *_length(setting, time, spacing=0.5))
            break
        except FloatingPointError:
            if not retries:
                raise
            setting = replace(setting, step_size=setting.step_size / 4)
    offsets = offsets[len(offsets) // 5 :]
    draws = setting.place(offsets)
    gradients = runner.density.gradient(draws).nan_to_num(0, 0, 0)
    _check(draws.flatten(0, 1), gradients.flatten(0, 1))
    metric, change = refitted(setting.metric, offsets, setting.metric.pull_back(gradients))
    setting = replace(setting, points=draws[-1], metric=metric)
    setting = replace(setting, step_size=_stable_step(runner, setting, draws))
    return setting, change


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


def _trial(runner: Runner, setting: Setting) -> Tuning:
    """Follow one Brownian path at the step and at twice the step: what differs is bias."""
    draws, thin = _length(replace(setting, step_size=2 * setting.step_size), _TRIAL_TIME, 0.25)
    seed = runner.seed()
    fine = runner.run(setting, 2 * draws, thin, seed)
    end = replace(setting, points=setting.place(fine[-1]))
    fine = setting.metric.colour(fine)
    memory = thin * fine[..., 0].numel() / ess(split(fine - fine.mean(0))).min().item()
    try:
        coarse = setting.metric.colour(runner.run(setting, draws, thin, seed, merged=2))
    except FloatingPointError:
        return Tuning(end, torch.full_like(fine[0, 0], math.inf), memory)
    (deviation, mean), (other_deviation, other_mean) = (
        torch.std_mean(path, dim=(0, 1)) for path in (fine, coarse)
    )
    bias = (other_mean - mean).abs().maximum((other_deviation - deviation).abs()) / deviation
    return Tuning(end, bias, memory)


def _curvatures(runner: Runner, setting: Setting, draws: Tensor) -> Tensor:
    """The largest curvature at some of the draws, in the metric's units."""
    rows = draws.flatten(0, -2)
    points = rows[:: max(1, len(rows) // _PROBED) | 1]
    return stiffness(runner.density, setting.metric, points, runner.directions(points))


def _stable_step(runner: Runner, setting: Setting, draws: Tensor) -> float:
    found = _curvatures(runner, setting, draws).cpu().nan_to_num(1, 1, 1).clamp(min=1)
    return min(_TYPICAL_RATE / found.median().item(), _EXTREME_RATE / found.quantile(0.98).item())


def _length(setting: Setting, time: float, spacing: float) -> tuple[int, int]:
    """The draws and thinning of a stretch that lasts `time`, with draws `spacing` apart."""
    each = max(_LEAST_TIME, time / len(setting.points))
    steps = min(_MOST_STEPS, math.ceil(each / setting.step_size))
    thin = max(1, int(steps * spacing / each))
    return steps // thin, thin
