"""The contenders, and the search for the setting at which each reaches the target error."""

import functools
import statistics
from typing import NamedTuple

import diffusers
import torch

from picard_diffusion import parallelize

from . import peers
from .common import TARGET_PSNR, Model, load, metered

OURS, CLOSE, DEPTH, PARADIGMS = "ours, same", "ours, close", "fixed depth", "ParaDiGMS"
REWRITTEN = {"ParaSolver (rewritten)": peers.parasolver, "ParaTAA (rewritten)": peers.parataa}


class Task(NamedTuple):
    scheduler: str
    steps: int
    guidance: float


class Point(NamedTuple):
    """Means over the seeds at one setting: a tolerance, or a depth."""

    setting: float
    psnr: float
    worst: float
    rounds: float
    evaluations: float


def sampler(model: Model, name: str, scheduler: str, window: int, setting: float):
    """A function from a call's arguments to its latents."""
    pipe = model.stock(scheduler)
    if name in REWRITTEN:
        return lambda arguments: REWRITTEN[name](peers.Problem(pipe, arguments), window, setting)
    options = {}
    if name in (OURS, CLOSE):
        fidelity = "same" if name == OURS else "close"
        pipe = parallelize(pipe, window=window, tolerance=setting, fidelity=fidelity)
    elif name == DEPTH:
        pipe = parallelize(pipe, depth=round(setting))
    elif name == PARADIGMS:
        parts = pipe.components | {"scheduler": model.scheduler(f"{scheduler}Parallel")}
        parts |= {"safety_checker": None, "requires_safety_checker": False}
        del parts["image_encoder"]
        pipe = diffusers.StableDiffusionParadigmsPipeline(**parts)
        pipe.set_progress_bar_config(disable=True)
        options = {"parallel": window, "tolerance": setting}
    return lambda arguments: pipe(**arguments, **options).images


@functools.cache
def references(model: Model, task: Task, seeds: range):
    pipe = model.stock(task.scheduler)
    size = len(seeds) if pipe.device.type == "cpu" else 1  # Half precision depends on the batch.
    parts = [seeds[k : k + size] for k in range(0, len(seeds), size)]
    return torch.cat([pipe(**model.arguments(part, *task[1:])).images for part in parts])


def measure(model: Model, task: Task, seeds: range, name: str, window: int, setting) -> Point:
    expected = references(model, task, seeds)
    run = sampler(model, name, task.scheduler, window, setting)
    with metered(model.pipe.unet) as usage:
        latents = torch.cat([run(model.arguments([seed], *task[1:])) for seed in seeds])
    psnr = model.psnr(latents.to(expected), expected)
    counts = usage.rounds / len(seeds), usage.rows / 2 / len(seeds)
    return Point(setting, statistics.mean(psnr), min(psnr), *counts)


def sweep(model_name, task: Task, seeds: range, name: str, windows) -> dict[int, list[Point]]:
    """For each window, points that end with two on either side of the target, if it has two."""
    model, curves = load(model_name), {}
    first_guesses = {OURS: 0.2, CLOSE: 0.1, DEPTH: 4 + 8 * task.guidance}
    setting = first_guesses.get(name, 0.05 * (50 / task.steps) ** 0.5)
    for window in windows:
        points = curves[window] = []
        while len(points) < 8:
            points.append(point := measure(model, task, seeds, name, window, setting))
            excess = point.psnr - TARGET_PSNR
            is_full_speed = point.rounds <= -(-task.steps // window) + 1
            is_full_speed &= name not in (CLOSE, DEPTH)
            if _brackets(points) or (excess > 0 and is_full_speed):
                break
            if name == DEPTH:
                setting += -4 if excess > 0 else 4
            else:
                factor = min(4, 1.25 * 10 ** (abs(excess) / 20))
                setting *= factor if excess > 0 else 1 / factor
        setting = matched(points).setting
    return curves


def matched(points: list[Point]) -> Point:
    """The point at the target error, interpolated; else the last one tried."""
    if not _brackets(points):
        return points[-1]
    one, other = points[-2:]
    share = (TARGET_PSNR - one.psnr) / (other.psnr - one.psnr)
    return Point(*(a + share * (b - a) for a, b in zip(one, other, strict=True)))


def _brackets(points: list[Point]) -> bool:
    return len(points) > 1 and (points[-1].psnr > TARGET_PSNR) != (points[-2].psnr > TARGET_PSNR)
