"""The settings inside our outputs: all that is needed to make one again, on any device."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path

from ..demo import DEMO_MODEL
from ..files import MAX_IMAGE_BYTES, read_bytes
from ..notes import note
from . import places
from .automatic1111 import read_parameters
from .model import HARDWARE, Settings
from .tags import KEY, WEB_UI_KEY, read_tags
from .versions import VERSION, check_version, migrated


def metadata(settings: Settings, folder: Path, job_key: str | None = None) -> str:
    """Write the JSON for an output in `folder`. Of a path far from there, keep the last name."""
    if settings.model == str(places.absolute(Path(DEMO_MODEL))):
        settings = settings.changed(model=None)
    paths = places.local_paths(settings)
    shown = {key: places.nearby(path, folder) or f".../{path.name}" for key, path in paths.items()}
    values = places.replaced(settings, shown).model_dump(
        exclude_none=True, exclude=HARDWARE | {"count"}
    )
    # Where their absence means the same, releases without these keys can read the file.
    if settings.fidelity == "same":
        del values["fidelity"]
    if settings.lora_expert == "both" and not _is_video_with_lora(settings):
        del values["lora_expert"]
    digests = {name: _digest(path) for name, path in paths.items() if name in places.FILES}
    tokens = {name: places.remember(path) for name, path in paths.items()}
    stored = {"version": VERSION, "settings": values, "sha256": digests, "places": tokens}
    if job_key is not None:
        stored["job"] = job_key
    # Escaping all but ASCII could overflow a JPEG's 64 KiB. Only a file name's stray bytes need it.
    return json.dumps(stored, ensure_ascii=False).encode(errors="backslashreplace").decode()


def read_metadata(path: Path) -> Settings:
    if KEY not in (tags := read_tags(path)):
        return _from_another_program(tags, path)
    try:
        stored = json.loads(tags[KEY])
        version = check_version(stored["version"], path)
        values, digests = dict(stored["settings"]), dict(stored["sha256"])
        tokens = dict(stored.get("places", {}))
    except (KeyError, TypeError, json.JSONDecodeError, RecursionError):
        raise ValueError(f"The settings in {path} are damaged. Give them as flags.") from None
    settings = migrated(Settings.parse(values, str(path)), version, path)
    if _is_video_with_lora(settings) and "lora_expert" not in values:
        settings = settings.changed(lora_expert="high")  # Its release reached no other.
    found = {
        key: _find(value, str(tokens.get(key)), digests.get(key), path)
        for name, key, value in places.entries(settings)
        if value and (name in places.FILES or value.startswith(".") or Path(value).is_absolute())
    }
    return places.replaced(settings, found)


def read_job(path: Path) -> tuple[str, int] | None:
    """The key of the job that made this output, and its seed. None for any other file."""
    tags = read_tags(path) if path.is_file() else {}
    with suppress(KeyError, TypeError, ValueError, RecursionError):
        stored = json.loads(tags[KEY])
        return str(stored["job"]), int(stored["settings"]["seed"])
    return None


def _is_video_with_lora(settings: Settings) -> bool:
    """Whether the choice of expert can matter. Only video models have two."""
    return settings.lora is not None and settings.fps is not None


def _from_another_program(tags: dict[str, str], path: Path) -> Settings:
    if (settings := read_parameters(str(tags.get(WEB_UI_KEY, "")), path)) is not None:
        return settings
    if tags.keys() & {WEB_UI_KEY, "prompt", "workflow", "invokeai_metadata"}:
        raise ValueError(
            f"{path} carries the settings of another program, such as ComfyUI. Only ours and "
            "Automatic1111's can be read, so give them as flags."
        )
    raise ValueError(
        f"{path} carries no picard-diffusion settings. Either another program made it, or an "
        "editor or an upload site has removed them. To start from its pixels, use --image."
    )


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
