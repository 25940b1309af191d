"""Where images go. A name never comes from a prompt, and no file is replaced unasked."""

import io
import itertools
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from PIL import Image, PngImagePlugin

from ..files import write_atomically
from ..recipes.notes import note
from ..recipes.stored import PNG_KEY


def plan_paths(output: str, count: int, overwrite: bool, compare: bool) -> list[Path]:
    """A path for each image, found writable before any work. A folder gets the next free names."""
    target = Path(output).expanduser()
    if target.is_dir() or output.endswith(("/", os.sep)):
        paths = list(itertools.islice(_free_names(target / "image.png"), count))
    elif target.suffix.lower() != ".png":
        raise ValueError(f"--output must end in .png, or in / for a folder, not {output!r}.")
    elif count == 1:
        paths = [target]
    else:
        paths = [_numbered(target, number) for number in range(1, count + 1)]
    _check_writable(paths + [sequential_twin(path) for path in paths if compare], overwrite)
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


def save(image: Image.Image, metadata: str, path: Path, overwrite: bool) -> Path:
    """Write the PNG, under another name if a file has appeared at `path` meanwhile."""
    info, stream = PngImagePlugin.PngInfo(), io.BytesIO()
    info.add_text(PNG_KEY, metadata)
    image.save(stream, "PNG", pnginfo=info)
    names = _free_names(path)
    while True:
        try:
            write_atomically(path, stream.getvalue(), replace=overwrite)
            return path
        except FileExistsError:
            note(f"{path} has appeared meanwhile, and is kept.")
            path = next(names)


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}-{number:04}")


def _free_names(path: Path) -> Iterator[Path]:
    names = (_numbered(path, number) for number in itertools.count(1))
    return (name for name in names if not any(map(os.path.lexists, (name, sequential_twin(name)))))
