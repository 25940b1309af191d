"""Video jobs and their clips on disk, within limits of size and age.

A job is the file `ID.json`, and once it has completed, `ID.mp4` too. No other file is touched.
"""

import errno
import json
import logging
import math
import os
import re
import secrets
import shutil
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Literal

import filelock
from pydantic import BaseModel, Field

from ..files import write_atomically
from ..notes import one_line
from .errors import Refusal, error_object

logger = logging.getLogger("picard_diffusion")

VERSION = 1
STOPPED = Refusal(
    503, "The service stopped before this video was made. Ask again.", code="service_unavailable"
)

_ID = re.compile(r"video_[0-9a-f]{40}")


def _new_id() -> str:
    """Make a job's id. Ids sort by age, and cannot be guessed."""
    return f"video_{time.time_ns():016x}{secrets.token_hex(12)}"


class Job(BaseModel):
    """OpenAI's video object. The fields from `seed` on are our own."""

    id: str = Field(default_factory=_new_id)
    object: Literal["video"] = "video"
    status: Literal["queued", "in_progress", "completed", "failed"] = "queued"
    progress: int = 0
    created_at: int = Field(default_factory=lambda: int(time.time()))
    completed_at: int | None = None
    expires_at: int | None = None
    remixed_from_video_id: None = None
    error: dict[str, Any] | None = None
    model: str
    prompt: str
    size: str
    seconds: str
    seed: int
    frames: int
    fps: float
    report: dict[str, Any] | None = None


class JobStore:
    """Keeps jobs and clips in a folder, by default a temporary one. Threads may share it.

    It is empty until it is opened, and then holds what an earlier service left in the folder.
    """

    def __init__(
        self, folder: Path | None = None, max_bytes: int = 10**10, lifetime: float = 24 * 3600
    ) -> None:
        self._folder, self._max_bytes, self._lifetime = folder, max_bytes, lifetime
        self._jobs: dict[str, Job] = {}
        self._clip_sizes: dict[str, int] = {}
        self._writing = threading.RLock()  # Readers take no lock, so they never wait for the disk.
        self._held: ExitStack | None = None

    def open(self) -> None:
        """Claim the folder, and read the jobs in it."""
        if self._held is not None:
            return
        self._held = ExitStack()
        mend = "Choose another --video-folder."
        try:
            if self._folder is None:
                self._folder = Path(self._held.enter_context(tempfile.TemporaryDirectory()))
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
            claim = filelock.FileLock(self._folder / ".picard.lock", 0, thread_local=False)
            self._held.enter_context(claim)
            records = sorted(self._folder.glob("video_*.json"))
        except filelock.Timeout:
            raise ValueError(f"Another service keeps its clips in {self._folder}. {mend}") from None
        except OSError as error:
            reason = error.strerror
            raise ValueError(f"Cannot keep clips in {self._folder}: {reason}. {mend}") from None
        for path in records:
            if _ID.fullmatch(path.stem):
                self._read(path)
        self.remove_expired()
        self._make_room(0)

    def close(self) -> None:
        if self._held is not None:
            self._held.close()

    def describe(self) -> str:
        limits = f"{self._lifetime / 3600:g} hours, up to {self._max_bytes / 10**9:g} GB"
        return f"Keeping clips in {self._folder} for {limits}."

    @property
    def clip_bytes(self) -> int:
        return sum(self._clip_sizes.copy().values())

    def get(self, name: str) -> Job | None:
        job = self._jobs.get(name)
        return None if job is None or _has_expired(job) else job

    def oldest_first(self) -> list[Job]:
        return [job for _, job in sorted(self._jobs.copy().items()) if not _has_expired(job)]

    def clip_path(self, job: Job) -> Path:
        return self._path(job, ".mp4")

    def add(self, job: Job, expected_bytes: int) -> None:
        """Keep a new job. A disk with no room for its clip raises now, before any work."""
        with self._writing:
            folder = self.clip_path(job).parent
            folder.mkdir(0o700, parents=True, exist_ok=True)  # Someone may have cleared the cache.
            if shutil.disk_usage(folder).free < expected_bytes:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder))
            self._save(job)
            self._jobs[job.id] = job

    def complete(self, job: Job, clip: bytes, **facts: Any) -> bool:
        """Keep the clip in place of the oldest ones. False if the job has been removed."""
        if len(clip) > self._max_bytes:
            message = (
                f"The clip has {len(clip):,} bytes, and this service keeps at most "
                f"{self._max_bytes:,}. Ask for a smaller size or fewer frames."
            )
            raise Refusal(400, message, code="video_too_large")
        with self._writing:
            if job.id not in self._jobs:
                return False
            self._make_room(len(clip))
            write_atomically(self.clip_path(job), clip, replace=True)
            self._clip_sizes[job.id] = len(clip)
            self._end(job, status="completed", progress=100, **facts)
            return True

    def fail(self, job: Job, refusal: Refusal) -> bool:
        """Record that the job has failed. False if it has been removed."""
        with self._writing:
            if job.id not in self._jobs:
                return False
            error = error_object(refusal) | {"code": refusal.code or "invalid_value"}
            self._end(job, status="failed", error=error)
            return True

    def remove(self, name: str) -> Job | None:
        """Forget a job and delete its files. Returns the job as it last stood, if it was there."""
        with self._writing:
            self._clip_sizes.pop(name, None)
            if (job := self._jobs.pop(name, None)) is not None:
                for suffix in (".mp4", ".json"):
                    try:
                        self._path(job, suffix).unlink(missing_ok=True)
                    except OSError as error:
                        logger.warning("Cannot delete a video job's file: %s", one_line(error))
            return job

    def remove_expired(self) -> None:
        for job in filter(_has_expired, self._jobs.copy().values()):
            self.remove(job.id)

    def _make_room(self, size: int) -> None:
        excess = self.clip_bytes + size - self._max_bytes
        for name, clip_size in sorted(self._clip_sizes.items()):
            if excess > 0:
                self.remove(name)
                excess -= clip_size

    def _end(self, job: Job, **changes: Any) -> None:
        """Replace the job by its last state in one move, so that no reader sees half of that."""
        job = self._expiring(job.model_copy(update=changes | {"completed_at": int(time.time())}))
        with suppress(OSError):  # The next start can tell from the clip how the job ended.
            self._save(job)
        self._jobs[job.id] = job

    def _expiring(self, job: Job) -> Job:
        ended = job.completed_at or job.created_at
        return job.model_copy(update={"expires_at": ended + math.ceil(self._lifetime)})

    def _read(self, path: Path) -> None:
        try:
            record = json.loads(path.read_bytes())
            job = Job.model_validate(record["job"])
            if record["version"] != VERSION or job.id != path.stem:
                raise ValueError
            clip = self.clip_path(job)
            size = clip.stat().st_size if clip.is_file() else None
        except (OSError, ValueError, KeyError, TypeError):
            logger.warning("%s is damaged or from a later release, so it is left alone.", path)
            return
        self._jobs[job.id] = job
        if size is not None:
            self._clip_sizes[job.id] = size
        if job.completed_at is not None:
            self._jobs[job.id] = self._expiring(job)
        elif size is not None:
            self._end(job, status="completed", progress=100)
        else:
            self.fail(job, STOPPED)

    def _path(self, job: Job, suffix: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{job.id}{suffix}"

    def _save(self, job: Job) -> None:
        record = json.dumps({"version": VERSION, "job": job.model_dump()})
        write_atomically(self._path(job, ".json"), record.encode(), replace=True)


def _has_expired(job: Job) -> bool:
    return job.expires_at is not None and job.expires_at <= time.time()
