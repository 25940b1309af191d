"""Trying settings on the user's jobs, against the stock loop, and showing the results."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

from ...engine.window.tuning import AutomaticWindow
from ...loading.calls import CallResult
from ...loading.modular import interface_of
from ...loading.tasks import call_parameters_of
from ...notes import note
from ...observer import Observer
from ...psnr import psnr
from ...settings.model import Settings
from ..job_sampler import JobSampler

_PROMPT = "a red sneaker"


class Printout(NamedTuple):
    """What `tune` prints, with `--json` and without."""

    data: dict[str, Any]
    text: str


class Trial(NamedTuple):
    """One run of a job, or the mean of several with their worst PSNR."""

    window: int
    rounds: float
    psnr: float
    seconds: float
    stock_seconds: float

    @classmethod
    def of(cls, result: CallResult, stock: CallResult) -> Self:
        likeness, report = psnr(result.frames, stock.frames), result.report
        return cls(report.window, report.rounds, likeness, result.seconds, stock.seconds)

    @classmethod
    def mean(cls, trials: Iterable[Self]) -> Self:
        windows, rounds, scores, *times = zip(*trials, strict=True)
        return cls(
            max(windows), statistics.fmean(rounds), min(scores), *map(statistics.fmean, times)
        )

    @property
    def speedup(self) -> float:
        return self.stock_seconds / self.seconds

    def data(self) -> dict[str, Any]:
        return {
            "rounds": round(self.rounds, 2),
            "psnr": json_psnr(self.psnr),
            "seconds": round(self.seconds, 4),
            "speedup": round(self.speedup, 2),
        }

    def cells(self) -> dict[str, str]:
        return {
            "rounds": f"{round(self.rounds, 1):g}",
            "worst PSNR, dB": psnr_cell(self.psnr),
            "seconds": f"{self.seconds:.2f}",
            "speed-up": f"{self.speedup:.2f}x",
        }


class _FirstStepSeen(BaseException):
    """Ends a pipeline's call after its first step."""


def after_first_step(
    sampler: JobSampler, settings: Settings, look: Callable[[AutomaticWindow, int], Any]
) -> Any:
    """Run a call for one step only, and return `look(its automatic window, its steps)`."""

    def survey(automatic: AutomaticWindow, steps: int) -> None:
        seen.append(look(automatic, steps))
        raise _FirstStepSeen

    seen: list[Any] = []
    with suppress(_FirstStepSeen):
        sampler.call(settings.changed(window="auto", depth=None), Observer(survey=survey))
    if not seen:
        raise ValueError("This model's steps cannot run in parallel, so there is nothing to tune.")
    # As at the end of a call, offloaded networks leave the device.
    getattr(sampler.pipe, "maybe_free_model_hooks", lambda: None)()
    return seen[0]


def with_prompts(sampler: JobSampler, jobs: list[Settings]) -> list[Settings]:
    """Where the user gave no prompt and the model needs one, use ours."""
    if jobs[0].prompt is not None or "prompt" not in call_parameters_of(interface_of(sampler.pipe)):
        return jobs
    note(f"Measuring on {_PROMPT!r}. Give a prompt or --prompts FILE to use your own.")
    return [job.changed(prompt=_PROMPT) for job in jobs]


def table(rows: Sequence[dict[str, Any]]) -> list[str]:
    """The lines of a table, with the keys as its header."""
    lines = [[*rows[0]], *([*map(str, row.values())] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.rjust, line, widths)) for line in lines]


def psnr_cell(decibels: float) -> str:
    return f"{decibels:.1f}" if decibels < math.inf else "equal"


def json_psnr(decibels: float) -> float | None:
    return round(decibels, 2) if decibels < math.inf else None
