"""Stored settings: YAML files, and the metadata in our PNGs. Both are format version 1."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import yaml
from PIL import Image

from ..files import write_atomically
from .images import MAX_IMAGE_BYTES
from .notes import note
from .settings import Settings
from .text import MAX_TEXT_BYTES, decode, read_bytes

VERSION = 1
PNG_KEY = "picard-diffusion"

_FILES = ("image", "mask")
_FILES_OR_IDS = ("model", "base_model", "lora")
_CHECKPOINTS = (".safetensors", ".ckpt", ".pt", ".bin")


def read_settings(path: Path) -> Settings:
    """Relative paths in the file start at its own folder."""
    is_png = path.suffix.lower() == ".png"
    values = _from_png(path) if is_png else _from_yaml(path)
    _check_version(values.pop("version", VERSION), path)
    return anchored(Settings.parse(values, str(path)), path.parent)


def write_settings(settings: Settings, path: Path, overwrite: bool) -> None:
    values = {"version": VERSION} | settings.model_dump(exclude_defaults=True)
    text = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
    write_atomically(path, text.encode(), replace=overwrite)


def anchored(settings: Settings, folder: Path) -> Settings:
    """The settings with absolute paths. A model name that is no file or folder is a hub id."""
    paths = {}
    for name in _FILES + _FILES_OR_IDS:
        if (value := getattr(settings, name)) is not None:
            path = folder / Path(value).expanduser()
            if name in _FILES or path.exists() or value.startswith((".", "~")):
                paths[name] = str(path.resolve())
    return settings.changed(**paths)


def require_present(settings: Settings) -> None:
    """What looks like a path is never sent to the hub."""
    for name in _FILES_OR_IDS:
        path = Path(getattr(settings, name) or ".")
        is_path = path.is_absolute() or len(path.parts) > 2 or path.suffix in _CHECKPOINTS
        if is_path and not path.exists():
            raise ValueError(f"--{name.replace('_', '-')} {path}: there is no such file or folder.")


def metadata(settings: Settings) -> str:
    """What a PNG carries: all that is needed to make it again, on any device."""
    values = settings.model_dump(exclude_none=True, exclude={"device", "count"})
    return json.dumps({"version": VERSION, "settings": values, "sha256": _digests(values)})


def _digests(values: dict[str, Any]) -> dict[str, str]:
    paths = {name: Path(values[name]) for name in _FILES if name in values}
    return {
        name: hashlib.sha256(read_bytes(path, MAX_IMAGE_BYTES)).hexdigest()
        for name, path in paths.items()
        if path.is_file()
    }


def _from_png(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_IMAGE_BYTES)
    try:
        stored = json.loads(Image.open(io.BytesIO(data)).info[PNG_KEY])
        _check_version(stored["version"], path)
        values, digests = dict(stored["settings"]), dict(stored["sha256"])
    except (OSError, KeyError, TypeError, json.JSONDecodeError):
        raise ValueError(
            f"{path} carries no picard-diffusion settings. Editors and upload sites remove them."
        ) from None
    for name, digest in _digests(values).items():
        if digest != digests.get(name):
            note(f"Warning: {values[name]} has changed since {path} was made from it.")
    return values


def _from_yaml(path: Path) -> dict[str, Any]:
    """Values stay text until each setting reads its own: YAML would turn `1e-2` into a string,
    `010` into 8 and the prompt `no` into False."""
    text = decode(read_bytes(path, MAX_TEXT_BYTES), path)
    text = "\n".join(line.rstrip() for line in text.split("\n")).replace(":\t", ": ")
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", None) or error
        raise ValueError(
            f"{where}: {problem}. Write `key: value` lines, and quote text that holds a colon."
        ) from None
    if root is None:
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} must hold `key: value` lines, with a space after the colon.")
    values: dict[str, Any] = {}
    for key, value in root.value:
        where = f"{path}, line {key.start_mark.line + 1}"
        name = str(key.value).strip().lower().replace("-", "_")
        if not isinstance(value, yaml.ScalarNode):
            raise ValueError(
                f"{where}: {name} takes one value. Quote text that starts with [ or {{."
            )
        if name in values:
            raise ValueError(f"{where}: {name} is set twice. Keep one.")
        values[name] = None if value.tag.endswith(":null") else value.value.strip()
    return {name: value for name, value in values.items() if value is not None}


def _check_version(version: Any, path: Path) -> None:
    if str(version) != str(VERSION):
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {VERSION}. "
            "Upgrade picard-diffusion."
        )
