"""The rounds of one request: from some steps' inputs to the network's outputs."""

import math
from typing import Any

import torch
from torch import Tensor

from ...execution.batch import Batch, Job, Runner
from ...execution.options import Options
from ...execution.trees import map_tensors, same
from ...execution.watch import NetworkWatch
from ...solver.levels import widen
from .families import Family
from .loop import Call, Loop
from .network import Network, conditioning_of
from .schedulers import noise_levels


def not_finite(step: int, steps: int) -> FloatingPointError:
    return FloatingPointError(
        f"The network gave NaN or infinity at step {step} of {steps} (counting from 0). Check the "
        "weights, the inputs and the scheduler's prediction_type; float16 can overflow where "
        "bfloat16 or float32 does not."
    )


class Rounds:
    """Builds each round's batch under the conditioning that the loop last gave."""

    job: Job

    def __init__(
        self, first: Call, family: Family, network: Network, runner: Runner, options: Options
    ) -> None:
        loop = first.loop
        self.family, self.network, self.runner = family, network, runner
        self.levels = noise_levels(loop.pipe.scheduler, family.timesteps(loop))
        self.history: list[range] = []
        self.images, self.channels = loop[family.latents].shape[:2]
        self.max_batch_size = options.max_batch_size
        self._widest = 2**20
        self._pad = network.is_compiled
        self._dtype = first.sample.dtype
        timesteps = family.network_timesteps(family.timesteps(loop), self._dtype)
        self._timesteps = timesteps.to(first.sample.device)
        self._expected_timesteps = timesteps.tolist()
        self._watch = NetworkWatch(network.models) if loop.has_callback else None
        self._condition(first)

    def limit(self, window: int) -> None:
        """Promise that no round is wider than this, so that padding stops there."""
        self._widest = window
        self.job = self._job(self.job.conditioning, self.job.step_rows)

    def input_of(self, call: Call) -> Tensor:
        """The latents in a call, once for each image."""
        return widen(call.sample[: self.images, : self.channels])

    def refresh(self, call: Call) -> bool:
        """Take up what a callback changed. True if earlier evaluations no longer hold."""
        timestep = (call.timestep[0] if call.timestep.ndim else call.timestep).item()
        changed = timestep != self._expected_timesteps[call.step]
        if changed:
            self._timesteps = self._timesteps.clone()
            self._timesteps[call.step] = timestep
        if self._watch is None:
            return changed
        if self._watch.changed():
            if self.runner.ranks > 1:
                raise RuntimeError(
                    "A callback changed the network, which the other ranks cannot follow: "
                    "callbacks run on the main rank only. Pass distributed=False."
                )
            changed = True
        conditioning = conditioning_of(call, self.channels)
        if len(call.sample) != self.job.step_rows or not same(conditioning, self.job.conditioning):
            self._condition(call)
            changed = True
        return changed

    def batch(self, loop: Loop, steps: range, inputs: Tensor) -> Batch:
        rows = self.job.step_rows
        # Joined as the stock loop joins them, so that one step keeps its memory layout.
        samples = [x for x in inputs.to(self._dtype) for _ in range(rows // self.images)]
        scales = [self.family.control_scale(loop, step) for step in steps]
        return Batch(
            torch.cat(samples),
            self._timesteps[steps.start : steps.stop].repeat_interleave(rows),
            [scale for scale in scales for _ in range(rows)],
        )

    def evaluate(self, loop: Loop, steps: range, inputs: Tensor) -> Tensor:
        """One round: from inputs (steps, images, ...) to outputs (steps, rows, ...)."""
        outputs = self.runner(self.job, self.batch(loop, steps, inputs))
        self.history.append(steps)
        if self._watch is not None:
            self._watch.changed()  # Offloading moves weights; that was no callback's doing.
        return outputs.unflatten(0, (len(steps), -1))

    def corrected(self, output: Tensor, correction: Tensor) -> Tensor:
        """Shift every row of a step's output, and so the guided output, by `correction`."""
        if output.shape[1] > self.channels:  # A learned variance stays as it is.
            correction = torch.cat([correction, torch.zeros_like(correction)], dim=1)
        if self.images > 1:
            correction = torch.cat([correction] * (len(output) // self.images))
        return (output + correction).to(output.dtype)

    def _condition(self, call: Call) -> None:
        conditioning = conditioning_of(call, self.channels)
        if self._watch is not None:  # A callback can edit a tensor in place.
            conditioning = map_tensors(Tensor.clone, conditioning)
        self.job = self._job(conditioning, len(call.sample))

    def _job(self, conditioning: Any, step_rows: int) -> Job:
        share = math.ceil(self._widest * step_rows / self.runner.ranks)
        return Job(conditioning, step_rows, min(self.max_batch_size or share, share), self._pad)
