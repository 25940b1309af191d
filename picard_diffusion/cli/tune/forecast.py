"""`tune --gpus`: what several GPUs would give, from runs on one device.

Rounds and likeness do not depend on the hardware. So each job runs here with the window and the
batches that those GPUs would get, one batch after another. On the GPUs a round would last only as
long as the busiest one's part of it. The rest of the call, such as encoding and decoding, stays.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import torch

from ...checks import Fidelity
from ...engine.window.costs import Costs
from ...loading.calls import CallResult
from ...observer import Observer
from ...settings.model import Settings
from ..job_sampler import JobSampler
from ..progress import sampling_bar
from .measuring import Printout, Trial, after_first_step, table

_MEANING = (
    "Rounds and PSNR are measured. Seconds, speed-ups and GPU-seconds are a projection for one "
    "image or video, with its encoding and decoding, on GPUs that are each as quick as this device."
)


def forecast(
    sampler: JobSampler, jobs: list[Settings], counts: list[int], fidelities: Sequence[Fidelity]
) -> Printout:
    """Project a row of results for each number of GPUs at each fidelity."""
    trials: dict[tuple[int, Fidelity], list[Trial]] = {
        (gpus, fidelity): [] for gpus in counts for fidelity in fidelities
    }
    sampler.warm_up(jobs[0])
    for job in jobs:
        rows, steps = after_first_step(sampler, job, lambda auto, steps: (auto.costs.rows, steps))
        stock = sampler.sample_stock(job)
        for (gpus, fidelity), tried in trials.items():
            settings = _as_on(gpus, job.changed(fidelity=fidelity, depth=None), rows, steps)
            is_stock = gpus == settings.window == 1 and fidelity == "same"
            result = stock if is_stock else _projected(sampler, settings, gpus, rows)
            tried.append(Trial.of(result, stock))
    data, cells = [], []
    for (gpus, fidelity), tried in trials.items():
        mean = Trial.mean(tried)
        data.append({"gpus": gpus, "fidelity": fidelity} | mean.data())
        cost = {"GPU-seconds": f"{gpus * mean.seconds:.2f}"}
        cells.append(
            {"GPUs": gpus, "fidelity": fidelity, "window": mean.window} | mean.cells() | cost
        )
    return Printout({"forecast": data, "note": _MEANING}, "\n".join([*table(cells), _MEANING]))


def _as_on(gpus: int, settings: Settings, rows: int, steps: int) -> Settings:
    """Set the window that a large model gets on so many GPUs, and the batch of each of them."""
    if (window := settings.window) == "auto":
        costs = Costs(rows, gpus, skips=settings.fidelity == "close")
        window = 1 if settings.tolerance == 0 else costs.best_window(steps)
    if gpus == 1:
        return settings.changed(window=window)
    batch = math.ceil(window * rows / gpus)
    return settings.changed(
        window=window, max_batch_size=min(batch, settings.max_batch_size or batch)
    )


def _projected(sampler: JobSampler, settings: Settings, gpus: int, rows: int) -> CallResult:
    """Run the job here, and replace its seconds by those that it would take on so many GPUs."""
    if settings.compile:  # A new size of batch is compiled first.
        sampler.sample(settings, "Compiling")
    clock = _RoundClock()
    with sampling_bar(f"GPUs {gpus}, {settings.fidelity}") as observer:
        result = sampler.call(settings, clock.following(observer))
    if result.report.window < settings.window:  # The loop could not run ahead, and has said why.
        return result
    sizes = [rows * len(steps) for steps in result.report.wavefront]
    share = sum(math.ceil(size / gpus) for size in sizes) / sum(sizes)
    return replace(result, seconds=result.seconds - (1 - share) * clock.seconds)


class _RoundClock:
    """Adds up the time from the start of each round to the step that it answers."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._start: float | None = None

    def following(self, observer: Observer) -> Observer:
        def on_step(steps: int, planned: int | None, rounds: int) -> None:
            self._stop()
            if observer.on_step:
                observer.on_step(steps, planned, rounds)

        return replace(observer, checkpoint=self._begin, on_step=on_step)

    def _begin(self) -> None:
        self._stop()
        if torch.cuda.is_initialized():  # Or the encoder's queued work would count.
            torch.cuda.synchronize()
        self._start = time.perf_counter()

    def _stop(self) -> None:
        if self._start is not None:
            self.seconds += time.perf_counter() - self._start
        self._start = None
