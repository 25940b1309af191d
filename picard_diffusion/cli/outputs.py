"""Where images and videos go. A name never comes from a prompt, and no file is replaced unasked."""

import itertools
import os
import tempfile
from collections.abc import Container, Iterator
from pathlib import Path

from PIL import Image

from ..files import write_atomically
from ..loading.video import encode_mp4
from ..notes import note
from ..settings.metadata import metadata, read_job
from ..settings.model import RunFlags, Settings
from ..settings.tags import IMAGE_SUFFIXES, KEY, VIDEO_SUFFIXES, require_av, tagged_image
from .jobs import OutputJob

_IMAGE_NAME, _VIDEO_NAME = "image.png", "video.mp4"


def plan_paths(
    run: RunFlags, jobs: list[OutputJob], finished: Container[str], video: bool | None = None
) -> list[tuple[OutputJob, Path]]:
    """Choose a path for each unfinished job, and check that it can be written.

    A folder gets the next free names. `video` is None while it is not known what the model makes.
    """
    target = Path(run.output).expanduser()
    suffixes = IMAGE_SUFFIXES * (video is not True) + VIDEO_SUFFIXES * (video is not False)
    if _is_folder(run):
        unfinished = (job for job in jobs if job.key not in finished)
        names = _free_names(target / (_VIDEO_NAME if video else _IMAGE_NAME))
        planned = [*zip(unfinished, names, strict=False)]
    elif target.suffix.lower() in suffixes:
        planned = [(job, path) for job, path in _named(target, jobs) if job.key not in finished]
    else:
        reason = "" if video is None else f"This model makes {'video' if video else 'images'}: "
        raise ValueError(
            f"{reason}--output must end in {', '.join(suffixes)}, or in / for a folder, not "
            f"{run.output!r}."
        )
    if paths := [path for _, path in planned]:
        if paths[0].suffix.lower() in VIDEO_SUFFIXES:
            require_av()
        paths += [other for path in paths if run.compare for other in _companions(path)]
        _check_writable(paths, run.overwrite, " with other settings" if run.resume else "")
    return planned


def finished_seeds(run: RunFlags, jobs: list[OutputJob]) -> dict[str, int]:
    """The seed of each job whose output is where this run would put it, by the job's key."""
    target = Path(run.output).expanduser()
    if _is_folder(run):
        patterns = (name.replace(".", "-*.") for name in (_IMAGE_NAME, _VIDEO_NAME))
        paths = sorted(path for pattern in patterns for path in target.glob(pattern))
        seeds = dict(filter(None, map(read_job, paths)))
        return {job.key: seeds[job.key] for job in jobs if job.key in seeds}
    found = ((job, read_job(path)) for job, path in _named(target, jobs))
    return dict(stored for job, stored in found if stored and stored[0] == job.key)


def _is_folder(run: RunFlags) -> bool:
    return Path(run.output).expanduser().is_dir() or run.output.endswith(("/", os.sep))


def _named(target: Path, jobs: list[OutputJob]) -> list[tuple[OutputJob, Path]]:
    """Pair each job with `target`, which is numbered if there are several jobs."""
    return [
        (job, _numbered(target, k) if len(jobs) > 1 else target) for k, job in enumerate(jobs, 1)
    ]


def check_settings_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise ValueError(f"--output must end in .yaml, not {str(path)!r}.")
    _check_writable([path], overwrite)


def _check_writable(paths: list[Path], overwrite: bool, how: str = "") -> None:
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Choose another --output.")
        if os.path.lexists(path) and not overwrite:
            raise ValueError(f"{path} exists{how}. Choose another --output, or pass --overwrite.")
    try:
        paths[0].parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=paths[0].parent).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {paths[0].parent}: {error.strerror}. Choose another --output."
        ) from None


def sequential_twin(path: Path) -> Path:
    return path.with_stem(f"{path.stem}-sequential")


def comparison_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-comparison.png")


def _companions(path: Path) -> tuple[Path, Path]:
    """The paths of the two files that --compare writes beside an output."""
    return sequential_twin(path), comparison_path(path)


def encode(
    frames: list[Image.Image], settings: Settings, path: Path, job_key: str | None = None
) -> bytes:
    """Encode the frames as an image or a video file that carries its settings."""
    text = metadata(settings, path.parent, job_key)
    if settings.fps is not None:
        return encode_mp4(frames, settings.fps, {KEY: text})
    return tagged_image(frames[0], path.suffix, text)


def save(data: bytes, path: Path, overwrite: bool) -> Path:
    """Write the file, under another name if one has appeared at `path` meanwhile."""
    names = _free_names(path)
    while True:
        try:
            write_atomically(path, data, replace=overwrite)
            return path
        except FileExistsError:
            note(f"{path} has appeared meanwhile, and is kept.")
            path = next(names)


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}-{number:04}")


def _free_names(path: Path) -> Iterator[Path]:
    names = (_numbered(path, number) for number in itertools.count(1))
    return (name for name in names if not any(map(os.path.lexists, (name, *_companions(name)))))
