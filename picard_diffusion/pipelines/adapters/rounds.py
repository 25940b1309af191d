"""The rounds of one request: from some steps' inputs to the network's outputs."""

import math

import torch
from torch import Tensor

from ...execution.batch import Batch, Job, Runner
from ...solver.levels import widen
from .conditions import Conditions
from .families import Family
from .loop import Loop


class Rounds:
    """Builds each round's batch under the conditions that the loop last gave, and runs it.

    Attributes:
        widest: No round is wider than this, so padding stops there.
        history: The steps of each round so far.
    """

    def __init__(
        self,
        family: Family,
        conditions: Conditions,
        runner: Runner,
        max_batch_size: int | None,
        pad: bool,
        history: list[range],
    ) -> None:
        self.widest = 2**20
        self.history = history
        self._family, self._conditions, self._runner = family, conditions, runner
        self._max_batch_size, self.pad = max_batch_size, pad
        self._job: Job | None = None

    def evaluate(self, loop: Loop, steps: range, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """From inputs (steps, images, ...) to outputs (steps, rows, ...) and guided outputs."""
        outputs = self.run(loop, steps, inputs).unflatten(0, (len(steps), -1))
        self.history.append(steps)
        return outputs, self._family.guide(loop, widen(outputs))

    def run(self, loop: Loop, steps: range, inputs: Tensor) -> Tensor:
        """The network's rows for these steps, off the record."""
        conditions, rows = self._conditions, self._conditions.step_rows
        # Joined as the stock loop joins them, so that one step keeps its memory layout.
        samples = [x for x in inputs.to(conditions.dtype) for _ in range(rows // len(x))]
        scales = [self._family.control_scale(loop, step) for step in steps]
        columns = (
            torch.cat(samples),
            conditions.timesteps[steps.start : steps.stop].repeat_interleave(rows),
            [scale for scale in scales for _ in range(rows)],
        )
        return self._runner(self._current_job(), Batch(columns))

    def _current_job(self) -> Job:
        """The same object for as long as it holds, so that it travels to a worker once."""
        conditioning, rows = self._conditions.conditioning, self._conditions.step_rows
        share = math.ceil(self.widest * rows / self._runner.ranks)
        max_rows, job = min(self._max_batch_size or share, share), self._job
        if job is None or job.conditioning is not conditioning or job.max_rows != max_rows:
            job = self._job = Job(conditioning, rows, max_rows, self.pad, self._conditions.autocast)
        return job
