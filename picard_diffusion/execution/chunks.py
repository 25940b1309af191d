"""Running a batch on this device, in pieces that fit its memory."""

import logging
import math

import torch
from accelerate.utils.memory import clear_device_cache, should_reduce_batch_size

from .batch import Batch, Column, Evaluate, Job, joined
from .trees import map_tensors

logger = logging.getLogger("picard_diffusion")


class ChunkedRunner:
    """Halves its calls when memory runs out, down to one step, and keeps them that small."""

    ranks = 1
    messages = 0

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate
        self._rows_that_fit = 2**31

    def __call__(self, job: Job, batch: Batch) -> Column:
        outputs, done = [], 0
        while done < len(batch):
            limit = min(job.max_rows, self._rows_that_fit)
            chunk = batch.rows(done, done + limit)
            size = min(_bucket(len(chunk), job.step_rows), limit) if job.pad else len(chunk)
            output = self._attempt(job, chunk.padded(size) if size > len(chunk) else chunk)
            if output is None:
                self._rows_that_fit = job.step_rows * max(1, size // job.step_rows // 2)
                logger.warning("Out of memory at %d rows; trying %d.", size, self._rows_that_fit)
                clear_device_cache(garbage_collection=True)
                continue
            # A copy, since a CUDA graph writes its next output over this one.
            outputs.append(map_tensors(torch.clone, output[: len(chunk)]) if job.pad else output)
            done += len(chunk)
        return joined(outputs)

    def idle(self) -> None:
        """There is no worker to tell."""

    def _attempt(self, job: Job, chunk: Batch) -> Column | None:
        """The output, or None if a smaller chunk is worth a try. Frees the failed call's frames."""
        try:
            if job.pad:
                torch.compiler.cudagraph_mark_step_begin()
            return self._evaluate(job, chunk)
        except RuntimeError as error:
            too_big = isinstance(error, torch.OutOfMemoryError) or should_reduce_batch_size(error)
            if too_big and len(chunk) > job.step_rows:
                return None
            raise


def _bucket(rows: int, step_rows: int) -> int:
    """The rows of the next power of two of steps."""
    return step_rows << (math.ceil(rows / step_rows) - 1).bit_length()
