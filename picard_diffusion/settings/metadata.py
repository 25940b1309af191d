"""The settings inside our PNGs and MP4s: all that is needed to make one again, on any device."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

from PIL import Image

from ..demo import DEMO_MODEL
from ..loading.images import MAX_IMAGE_BYTES
from ..loading.text import read_bytes
from ..loading.video import read_tags
from ..notes import note
from . import places
from .model import HARDWARE, Settings
from .versions import VERSION, check_version, migrated

KEY = "picard-diffusion"


def metadata(settings: Settings, folder: Path) -> str:
    """For a file in `folder`. Of a path far from there, it shows only the last name."""
    if settings.model == str(places.absolute(Path(DEMO_MODEL))):
        settings = settings.changed(model=None)
    values = settings.model_dump(exclude_none=True, exclude=HARDWARE | {"count"})
    if settings.fidelity == "same":  # Its absence says so, and releases without it read the file.
        del values["fidelity"]
    paths = places.local_paths(settings)
    values |= {k: places.nearby(path, folder) or f".../{path.name}" for k, path in paths.items()}
    digests = {name: _digest(path) for name, path in paths.items() if name in places.FILES}
    tokens = {name: places.remember(path) for name, path in paths.items()}
    return json.dumps({"version": VERSION, "settings": values, "sha256": digests, "places": tokens})


def read_metadata(path: Path) -> Settings:
    tags = read_tags(path) if path.suffix.lower() == ".mp4" else _png_tags(path)
    try:
        stored = json.loads(tags[KEY])
        version = check_version(stored["version"], path)
        values, digests = dict(stored["settings"]), dict(stored["sha256"])
        tokens = dict(stored.get("places", {}))
    except (KeyError, TypeError, json.JSONDecodeError, RecursionError):
        raise ValueError(
            f"{path} carries no picard-diffusion settings. Editors and upload sites remove them."
        ) from None
    settings = migrated(Settings.parse(values, str(path)), version, path)
    found = {
        name: _find(value, str(tokens.get(name)), digests.get(name), path)
        for name in places.FILES + places.FILES_OR_IDS
        if (value := getattr(settings, name))
        and (name in places.FILES or value.startswith(".") or Path(value).is_absolute())
    }
    return settings.changed(**found)


def _find(stored: str, token: str, digest: str | None, carrier: Path) -> str:
    options = places.candidates(stored, token, carrier.parent)
    present = [path for path in options if path.exists()]
    same = (path for path in present if digest is None or _digest(path) == digest)
    if (path := next(same, None)) is None:
        path = present[0] if present else options[-1 if stored.startswith("...") else 0]
        if present:
            note(f"Warning: {path} has changed since {carrier} was made from it.")
    return str(places.absolute(path))


def _digest(path: Path) -> str | None:
    return hashlib.sha256(read_bytes(path, MAX_IMAGE_BYTES)).hexdigest() if path.is_file() else None


def _png_tags(path: Path) -> dict[Any, Any]:
    try:
        return Image.open(io.BytesIO(read_bytes(path, MAX_IMAGE_BYTES))).info
    except OSError:
        return {}
