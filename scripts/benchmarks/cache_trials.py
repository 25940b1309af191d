"""Runs of us and of the peers on one model, each stored as soon as it is made."""

import statistics
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from picard_diffusion import parallelize

from .cache_rules import Cache, EasyCache, cached, holding, line, spectrum
from .common import metered
from .panel import PANEL, denoiser_of, psnr

OURS, EASYCACHE, FEWER = "ours", "EasyCache", "fewer steps"
FORECASTS = {"Spectrum": spectrum, "a line": line, "holding": holding}


class Result(NamedTuple):
    """For each seed: the image, the network's calls, and the PSNR against the stock image."""

    images: Tensor
    calls: list[int]
    psnr: list[float]

    @property
    def point(self) -> tuple[float, float]:
        return statistics.mean(self.calls), statistics.mean(self.psnr)


@dataclass(frozen=True)
class Trial:
    """A model of the panel with its own scheduler, on some seeds."""

    folder: Path
    model: str
    steps: int
    guidance: float
    seeds: range

    def for_tuning(self, count: int) -> "Trial":
        return replace(self, seeds=range(1000, 1000 + count))

    def stock(self) -> dict:
        """The stock images, and the network's inputs and outputs at every step."""

        def make():
            every_step = holding(self.steps, self.steps, head=1, tail=0, skew=0)
            with cached(self._pipe, every_step) as cache:
                images = self._sample(self._pipe, self.seeds)
            tensors = {"inputs": cache.inputs, "outputs": cache.outputs}
            return {"images": images} | {name: torch.stack(x) for name, x in tensors.items()}

        return self._stored("stock", make)

    def ours(self, tolerance: float) -> Result:
        def make():
            pipe = parallelize(self._pipe, fidelity="close", window=1, tolerance=tolerance)
            runs = []
            for seed in self.seeds:
                with metered(denoiser_of(self._pipe)) as usage:
                    runs.append((self._sample(pipe, [seed]), [usage.rounds]))
            return _joined(runs)

        return self._result(f"{OURS} {tolerance:g}", make)

    def peer(self, name: str, calls: int, setting: dict) -> Result:
        """With as many calls as given, or for EasyCache, which adapts, with about as many."""

        def make():
            if name == FEWER:
                return self._fewer_steps(calls, **setting)
            knobs = {knob: value for knob, value in setting.items() if knob != "form"}
            if name == EASYCACHE:
                return self._easycache(calls, setting["form"], knobs)
            rule = FORECASTS[name](self.steps, calls, **knobs)
            return self._cached(rule, setting["form"], self.seeds, self.stock()["outputs"])

        return self._result(" ".join(map(str, [name, calls, *setting.values()])), make)

    def _fewer_steps(self, calls: int, scheduler: str | None, spacing: str | None):
        is_flow = self.model == "flow"
        pipe = PANEL[self.model].load(f"flow {scheduler}" if scheduler and is_flow else scheduler)
        if spacing:
            config = {**pipe.scheduler.config, "_use_default_values": []}
            pipe.scheduler = pipe.scheduler.from_config(config, timestep_spacing=spacing)
        return replace(self, steps=calls)._sample(pipe, self.seeds), [calls] * len(self.seeds)

    def _easycache(self, calls: int, form: str | None, knobs: dict):
        """One image at a time. The threshold is one that makes `calls` along the stock paths."""
        stock, count = self.stock(), len(self.seeds)
        paths = [
            (stock["inputs"][:, k::count], stock["outputs"][:, k::count]) for k in range(count)
        ]
        self._pipe.scheduler.set_timesteps(self.steps)

        def calls_along(path, threshold):
            cache = Cache(EasyCache(self.steps, threshold, **knobs), self._pipe.scheduler, form)
            for x, y in zip(*path, strict=True):
                cache.answer(x, y.clone)
            return cache.calls

        low, high = 1e-3, 10
        for _ in range(10):
            middle = (low * high) ** 0.5
            is_enough = np.mean([calls_along(path, middle) for path in paths]) >= calls
            low, high = (middle, high) if is_enough else (low, middle)
        return _joined(
            self._cached(EasyCache(self.steps, low, **knobs), form, [seed], outputs)
            for seed, (_, outputs) in zip(self.seeds, paths, strict=True)
        )

    def _cached(self, rule, form, seeds, stock_outputs):
        with cached(self._pipe, rule, form, stock_outputs) as cache:
            return self._sample(self._pipe, seeds), [cache.calls] * len(seeds)

    @property
    def _pipe(self):
        return PANEL[self.model].stock(PANEL[self.model].schedulers[0])

    def _sample(self, pipe, seeds) -> Tensor:
        return pipe(**PANEL[self.model].arguments(seeds, self.steps, self.guidance)).images.cpu()

    def _result(self, name: str, make) -> Result:
        images, calls = self._stored(name, make)
        return Result(images, calls, psnr(images, self.stock()["images"]))

    def _stored(self, name: str, make):
        run = self.model, self.steps, self.guidance, f"seeds {self.seeds[0]}-{self.seeds[-1]}"
        path = self.folder / f"{' '.join(map(str, run))} {name}.pt".replace(" ", "_")
        if not path.exists():
            torch.save(make(), unfinished := path.with_suffix(".part"))
            unfinished.replace(path)
        return torch.load(path)


def _joined(runs) -> tuple[Tensor, list[int]]:
    images, calls = zip(*runs, strict=True)
    return torch.cat(images), [count for counts in calls for count in counts]
