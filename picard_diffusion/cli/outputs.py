"""Where images and videos go. A name never comes from a prompt, and no file is replaced unasked."""

import itertools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

from ..files import write_atomically
from ..loading.video import encode_mp4
from ..notes import note
from ..settings.metadata import metadata
from ..settings.model import Run, Settings
from ..settings.tags import IMAGE_SUFFIXES, KEY, VIDEO_SUFFIXES, require_av, tagged_image


def plan_paths(run: Run, count: int, video: bool | None = None) -> list[Path]:
    """A path for each output, found writable before any work. A folder gets the next free names.

    `video` is None while it is not known what the model makes.
    """
    target = Path(run.output).expanduser()
    suffixes = IMAGE_SUFFIXES * (video is not True) + VIDEO_SUFFIXES * (video is not False)
    if target.is_dir() or run.output.endswith(("/", os.sep)):
        names = _free_names(target / ("video.mp4" if video else "image.png"))
        paths = list(itertools.islice(names, count))
    elif target.suffix.lower() not in suffixes:
        reason = "" if video is None else f"This model makes {'video' if video else 'images'}: "
        raise ValueError(
            f"{reason}--output must end in {', '.join(suffixes)}, or in / for a folder, not "
            f"{run.output!r}."
        )
    elif count == 1:
        paths = [target]
    else:
        paths = [_numbered(target, number) for number in range(1, count + 1)]
    if paths[0].suffix.lower() == ".mp4":
        require_av()
    _check_writable(
        paths + [x for p in paths if run.compare for x in _companions(p)], run.overwrite
    )
    return paths


def check_settings_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise ValueError(f"--output must end in .yaml, not {str(path)!r}.")
    _check_writable([path], overwrite)


def _check_writable(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Choose another --output.")
        if os.path.lexists(path) and not overwrite:
            raise ValueError(f"{path} exists. Choose another --output, or pass --overwrite.")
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
    """What --compare writes beside an output."""
    return sequential_twin(path), comparison_path(path)


def encode(frames: list[Image.Image], settings: Settings, path: Path) -> bytes:
    """An image or video file that carries its settings."""
    text = metadata(settings, path.parent)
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
