"""Running video jobs: each takes a turn in the queue, and ends in the store."""

import asyncio
import functools
import math
from concurrent.futures import Future
from typing import Any

from ..loading.video import encode_mp4
from .errors import Refusal, refusal_for
from .job_store import STOPPED, Job, JobStore
from .metrics import Metrics
from .queue import Queue, Turn, TurnDropped
from .served_model import Checkpoint, ServedModel, report_values
from .video_plans import VideoPlan

_SAMPLED = 95  # The progress after the last step. Decoding and saving are the rest.
_PIXELS_A_BYTE = 8  # A guess at a clip's size, which only tells whether the disk has room.


class VideoJobs:
    """Starts and cancels video jobs, and writes how each has ended to the store."""

    def __init__(
        self, served: ServedModel, queue: Queue, metrics: Metrics, store: JobStore
    ) -> None:
        self.store = store
        self._served, self._queue, self._metrics = served, queue, metrics
        self._turns: dict[str, Turn] = {}
        metrics.clip_bytes.set_function(lambda: store.clip_bytes)
        if served.makes_video:
            store.open()

    async def start(self, plan: VideoPlan) -> Job:
        """Queue a job, and return it as it was then."""
        job = Job(
            model=self._served.name,
            prompt=plan.changes["prompt"],
            seed=plan.changes["seed"],
            **_outline(plan.size, plan.frames, plan.fps),
        )
        queued, pixels = job.model_copy(), math.prod(plan.size) * plan.frames
        await asyncio.to_thread(self.store.add, job, pixels // _PIXELS_A_BYTE)
        try:
            turn = self._queue.join(functools.partial(self._make, job, plan))
        except Refusal:  # The queue has filled or closed meanwhile.
            await asyncio.to_thread(self.store.remove, job.id)
            raise
        self._turns[job.id] = turn
        turn.future.add_done_callback(functools.partial(self._finish, job))
        return queued

    async def delete(self, name: str) -> None:
        """Remove a job, and stop it if it has not ended."""
        job = await asyncio.to_thread(self.store.remove, name)
        if job is not None and job.completed_at is None:
            self._metrics.jobs.labels("cancelled").inc()
        if (turn := self._turns.get(name)) is not None:
            turn.drop()

    def _make(
        self, job: Job, plan: VideoPlan, checkpoint: Checkpoint
    ) -> tuple[bytes, dict[str, Any]]:
        """Make the clip, and return its MP4 with its real size, length and cost."""

        def on_step(steps: int, planned: int | None, rounds: int) -> None:
            if planned:
                job.progress = max(job.progress, _SAMPLED * min(steps, planned) // planned)

        job.status = "in_progress"
        generated = self._served.generate(plan.changes, plan.source, checkpoint, on_step)
        self._metrics.record(generated)
        generated.require_unflagged()
        checkpoint()
        facts = _outline(generated.image.size, len(generated.frames), plan.fps)
        return encode_mp4(generated.frames, plan.fps, {}), facts | {
            "report": report_values([generated])
        }

    def _finish(self, job: Job, future: Future[Any]) -> None:
        """Store how the job ended. Its turn is over, so a client that sees this finds room."""
        del self._turns[job.id]
        error = STOPPED if future.cancelled() else future.exception()
        if error is None:
            clip, facts = future.result()
            try:
                if self.store.complete(job, clip, **facts):
                    self._metrics.jobs.labels("completed").inc()
                return
            except Exception as unsaved:
                error = unsaved
        if self.store.fail(job, STOPPED if isinstance(error, TurnDropped) else refusal_for(error)):
            self._metrics.jobs.labels("failed").inc()


def _outline(size: tuple[int, int], frames: int, fps: float) -> dict[str, Any]:
    seconds = f"{round(frames / fps, 2):g}"
    return {"size": "{}x{}".format(*size), "seconds": seconds, "frames": frames, "fps": fps}
