"""A command's loaded pipeline, which runs any of its jobs."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..loading.calls import CallResult, call_arguments, timed_call, with_defaults
from ..loading.models import run_with_pipeline
from ..loading.scheduler_choice import scheduler_for
from ..notes import stage
from ..observer import Observer
from ..settings.model import Settings
from .jobs import InputReader, OutputJob, blaming_line
from .progress import sampling_bar

SCHEDULER_SETTINGS = ("scheduler", "shift", "num_slices")

_WARM_UP_STEPS = 2
_PNDM_STEPS = 4  # It takes no fewer.


class JobSampler:
    """Runs jobs on a loaded pipeline. Each job's scheduler is made from the model's own."""

    def __init__(self, pipe: Any, inputs: InputReader) -> None:
        self.pipe, self.inputs = pipe, inputs
        self._own_scheduler = pipe.scheduler
        self._schedulers: dict[tuple[Any, ...], Any] = {}

    def arguments(self, settings: Settings) -> dict[str, Any]:
        """Set the pipeline up for these settings, and give the arguments of its call."""
        if (key := scheduler_key(settings)) not in self._schedulers:
            self.pipe.scheduler = self._own_scheduler
            self._schedulers[key] = scheduler_for(self.pipe, settings)
        if self.pipe.scheduler is not self._schedulers[key]:
            self.pipe.scheduler = self._schedulers[key]
        return call_arguments(self.pipe, with_defaults(self.pipe, settings), *self.inputs(settings))

    def check(self, jobs: list[OutputJob]) -> None:
        """Refuse a line that does not fit this model, before the lines above it are made."""
        for job in jobs:
            if job.origin is not None and job.number == 0:
                with blaming_line(job.origin):
                    self.arguments(job.settings)

    def call(self, settings: Settings, observer: Observer) -> CallResult:
        arguments = self.arguments(settings) | {"_observer": observer}
        return timed_call(self.pipe, arguments, settings.seed or 0)

    def sample(self, settings: Settings, label: str = "Sampling") -> CallResult:
        with sampling_bar(label) as observer:
            return self.call(settings, observer)

    def sample_stock(self, settings: Settings) -> CallResult:
        """Run diffusers' own loop, on one device."""
        with sampling_bar("Sampling sequentially") as observer:
            return self.call(sequential(settings), replace(observer, wants_stock=True))

    def warm_up(self, settings: Settings) -> None:
        """Run two stock steps, and a call on every worker, so that no timed run starts cold.

        Nothing of ours runs, so its timing and testing count against the first parallel image.
        """
        self.arguments(settings)
        settings = sequential(with_defaults(self.pipe, settings))
        is_pndm = "PNDM" in type(self.pipe.scheduler).__name__
        few = math.ceil((_PNDM_STEPS if is_pndm else _WARM_UP_STEPS) / (settings.strength or 1))
        stage("Warming up.")
        self.call(
            settings.changed(steps=min(few, settings.steps or few)),
            Observer(wants_stock=True, wants_warm_up=True),
        )


def run_with_sampler(
    jobs: list[OutputJob],
    inputs: InputReader,
    allow_pickle: bool,
    main: Callable[[JobSampler], None],
) -> None:
    """Load the jobs' model on every rank, and run `main` on the main one."""

    def lead(pipe: Any) -> None:
        sampler = JobSampler(pipe, inputs)
        sampler.check(jobs)
        main(sampler)

    settings = jobs[0].settings.changed(**dict.fromkeys(SCHEDULER_SETTINGS))
    run_with_pipeline(settings, allow_pickle, lead)


def scheduler_key(settings: Settings) -> tuple[Any, ...]:
    return tuple(getattr(settings, name) for name in SCHEDULER_SETTINGS)


def sequential(settings: Settings) -> Settings:
    """The same settings, but for a run that takes its steps in turn."""
    return settings.changed(fidelity="same", window=1, depth=None, max_batch_size=None)
