"""The single images or videos that a command is asked for, checked before the model loads."""

import functools
import hashlib
import json
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from PIL import Image

from ..demo import vocabulary_hint
from ..loading.images import read_image, read_mask
from ..notes import note
from ..settings.model import HARDWARE, RunFlags, Settings
from ..settings.prompts import read_prompts

Inputs = tuple[Image.Image | None, Image.Image | None]  # An image and a mask.

_MAX_IMAGES = 100_000
_SEEDS = 2**63


@dataclass(frozen=True)
class OutputJob:
    """One image or video to make.

    Attributes:
        number: Its position among those of its prompt, which is added to the seed.
        key: Stands for what was asked. The output carries it, for `--resume` to find.
        origin: Its line of the prompts file, if that line sets more than a prompt.
    """

    settings: Settings
    number: int
    key: str
    origin: str | None


class InputReader:
    """Gives the image and the mask that settings name, and keeps the last of each."""

    def __init__(self) -> None:
        self._image, self._mask = _keeping_last(read_image), _keeping_last(read_mask)

    def __call__(self, settings: Settings) -> Inputs:
        return self._image(settings.image), self._mask(settings.mask)


def jobs_of(settings: Settings, run: RunFlags, inputs: InputReader) -> list[OutputJob]:
    """List the jobs, as yet without seeds. A line of the prompts file overrides `settings`."""
    lines = read_prompts(run.prompts, run.skip_comments) if run.prompts else {"": Settings()}
    jobs: list[OutputJob] = []
    repeats = Counter[str]()
    for where, line in lines.items():
        origin = where if line.model_fields_set - {"prompt"} else None
        with blaming_line(origin):
            asked = settings.overridden(line).coherent()
            _require_same_task(asked, jobs[0].settings if jobs else asked)
            inputs(asked)
        if len(jobs) + asked.count > _MAX_IMAGES:
            raise ValueError(f"One run makes at most {_MAX_IMAGES:,} images. Split the prompts.")
        repeats[digest := _digest(asked)] += 1
        jobs += [
            OutputJob(asked, number, f"{digest}-{repeats[digest]}-{number}", origin)
            for number in range(asked.count)
        ]
    if settings.model is None:
        prompts = dict.fromkeys(job.settings.prompt or "" for job in jobs)
        if hint := next(filter(None, map(vocabulary_hint, filter(None, prompts))), None):
            note(hint)
    return jobs


def seeded(
    jobs: list[OutputJob], finished: Mapping[str, int], default: int | None = None
) -> list[OutputJob]:
    """Give each job its own seed. `finished` has the seeds of a run that these go on with."""
    unseeded = (job for job in jobs if job.settings.seed is None and job.key in finished)
    if job := next(unseeded, None):
        default = finished[job.key] - job.number
    elif default is None:
        default = secrets.randbelow(2**32)

    def with_seed(job: OutputJob) -> OutputJob:
        first = default if job.settings.seed is None else job.settings.seed
        return replace(job, settings=job.settings.changed(seed=(first + job.number) % _SEEDS))

    return [*map(with_seed, jobs)]


@contextmanager
def blaming_line(origin: str | None) -> Iterator[None]:
    """Begin a `ValueError` from the block with the place of its line in the prompts file."""
    try:
        yield
    except ValueError as error:
        if origin is None:
            raise
        raise ValueError(f"{origin}: {error}") from None


def _require_same_task(settings: Settings, first: Settings) -> None:
    """Refuse lines that differ in having an image or a mask, as those choose the pipeline."""
    for name in ("image", "mask"):
        if (getattr(settings, name) is None) != (getattr(first, name) is None):
            raise ValueError(f"Only some lines have their {name}. Split the file in two.")


def _digest(settings: Settings) -> str:
    values = settings.model_dump(exclude_defaults=True, exclude=HARDWARE | {"count"})
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def _keeping_last(
    read: Callable[[Path], Image.Image],
) -> Callable[[str | None], Image.Image | None]:
    return functools.lru_cache(1)(lambda name: read(Path(name)) if name else None)
