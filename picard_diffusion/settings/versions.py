"""The format of settings files and of the metadata in outputs, and how older ones are read."""

from pathlib import Path
from typing import Any

from ..notes import note
from .model import Settings

VERSION = 2


def check_version(version: Any, path: Path) -> int:
    if str(version) not in map(str, range(1, VERSION + 1)):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade picard-diffusion."
        )
    return int(version)


def migrated(settings: Settings, version: int, path: Path) -> Settings:
    """Bring an older file's settings up to date. In version 1, a mask gave the raw output."""
    if version > 1 or settings.mask is None or settings.raw_output is not None:
        return settings
    note(
        f"{path} has format version 1, where the part outside the mask changes a little too. "
        "Pass --no-raw-output to keep that part exactly."
    )
    return settings.changed(raw_output=True)
