"""The paths in settings: absolute while they are used, and never so in a file that gets shared."""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..files import cache_folder, write_atomically
from .model import Settings

FILES = ("image", "mask")
FILES_OR_IDS = ("model", "base_model", "lora")

_CHECKPOINTS = (".safetensors", ".ckpt", ".pt", ".bin")


class PathEntry(NamedTuple):
    """One path or hub id in the settings.

    Attributes:
        key: The setting's name, with the position after it if the setting lists several.
    """

    name: str
    key: str
    value: str


def entries(settings: Settings) -> Iterator[PathEntry]:
    for name in FILES + FILES_OR_IDS:
        if isinstance(value := getattr(settings, name), tuple):
            yield from (PathEntry(name, f"{name}.{k}", one) for k, one in enumerate(value))
        elif value is not None:
            yield PathEntry(name, name, value)


def replaced(settings: Settings, paths: Mapping[str, str]) -> Settings:
    """Give the entries that have these keys other values."""
    values: dict[str, Any] = {}
    for name, key, value in entries(settings):
        new = paths.get(key, value)
        values[name] = new if key == name else (*values.get(name, ()), new)
    return settings.changed(**values)


def anchored(settings: Settings, folder: Path) -> Settings:
    """Make the paths absolute, from `folder`. A model that is no file or folder is a hub id."""
    paths = {}
    for name, key, value in entries(settings):
        path = folder / Path(value).expanduser()
        if name in FILES or path.exists() or value.startswith((".", "~")):
            paths[key] = str(absolute(path))
    return replaced(settings, paths)


def absolute(path: Path) -> Path:
    """Resolve all but the last name: in the hub's cache, a link's target has no suffix."""
    return path.resolve() if path.name == ".." else path.parent.resolve() / path.name


def require_present(settings: Settings) -> None:
    """Refuse a model that looks like a path and is absent, so that the hub is never asked."""
    for name, _, value in entries(settings):
        path = Path(value)
        is_path = path.is_absolute() or len(path.parts) > 2 or path.suffix in _CHECKPOINTS
        if name in FILES_OR_IDS and is_path and not path.exists():
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"{path}: there is no such file or folder. Say where with {flag}.")


def local_paths(settings: Settings) -> dict[str, Path]:
    """The entries that are no hub ids, by their keys."""
    return {key: Path(value) for _, key, value in entries(settings) if Path(value).is_absolute()}


def nearby(path: Path, folder: Path) -> str | None:
    """The relative path from `folder` to `path`, or None unless they belong together.

    They do if both are in the working folder, or `path` is inside `folder`, or at most one folder
    below a parent that they share.
    """
    folder, home = folder.resolve(), Path.home().resolve()
    shared = next((one for one in (folder, *folder.parents) if path.is_relative_to(one)), None)
    if shared is None or shared == shared.parent:
        return None
    if path.is_relative_to(home) and not shared.is_relative_to(home):  # It would name the user.
        return None
    is_close = shared == folder or len(path.relative_to(shared).parts) <= 2
    if not is_close and not shared.is_relative_to(Path.cwd()):
        return None
    way = Path(os.path.relpath(path, folder)).as_posix()
    return way if way.startswith("../") else f"./{way}"


def remember(path: Path) -> str:
    """Note the path in the cache, and return a token by which only this machine finds it."""
    data = os.fsencode(path)
    record = cache_folder() / "places" / hashlib.sha256(data).hexdigest()[:16]
    with suppress(OSError):  # It is there already, or the cache is read-only.
        record.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(record, data, replace=False)
    return record.name


def candidates(stored: str, token: str, folder: Path) -> list[Path]:
    """The files that a path stored in an output in `folder` may mean, likeliest first."""
    path = Path(stored)
    found = [folder / path]
    if re.fullmatch("[0-9a-f]{16}", token):
        with suppress(OSError):
            found.append(Path(os.fsdecode((cache_folder() / "places" / token).read_bytes())))
    if path.is_absolute():  # Its folder may have moved, and the file with it.
        tails = [Path(*path.parts[-count:]) for count in range(len(path.parts) - 1, 0, -1)]
        found += [base / tail for tail in tails for base in (folder, folder.resolve().parent)]
    return [*found, folder / path.name]
