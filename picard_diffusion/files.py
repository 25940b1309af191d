"""Reading a file up to a limit, writing one whole or not at all, and the cache folder."""

import errno
import os
import uuid
from pathlib import Path

MAX_IMAGE_BYTES = 128 * 2**20


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 2**20} MiB.")
    return data


def write_atomically(path: Path, data: bytes, *, replace: bool) -> None:
    """Write the file whole or not at all. Any OSError names `path`.

    Raises FileExistsError if `path` exists and may not be replaced.
    """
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
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def is_disk_full(error: BaseException) -> bool:
    """Whether the error says that a disk is full. The hub's downloader says so only in words."""
    has_number = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    return has_number or "No space left on device" in str(error)


def cache_folder() -> Path:
    if chosen := os.environ.get("PICARD_DIFFUSION_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "picard-diffusion")
