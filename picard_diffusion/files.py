"""Writing a file whole or not at all."""

import os
import uuid
from pathlib import Path


def write_atomically(path: Path, data: bytes, *, replace: bool) -> None:
    """Raises FileExistsError if `path` exists and may not be replaced."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if not replace:
            try:
                path.hardlink_to(temporary)  # Unlike a rename, this never overwrites.
                return
            except OSError:  # The name is taken, or the file system has no hard links.
                path.touch(exist_ok=False)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def cache_folder() -> Path:
    if chosen := os.environ.get("PICARD_DIFFUSION_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "picard-diffusion")
