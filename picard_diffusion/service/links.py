"""The images behind `response_format="url"`, kept in memory."""

import secrets
import time

LIFETIME_SECONDS = 3600
MAX_BYTES = 256 * 2**20


class LinkedImages:
    """Keeps files under names that nobody can guess. The oldest go first when room runs out."""

    def __init__(self) -> None:
        self._files: dict[str, tuple[float, bytes]] = {}
        self._bytes = 0

    def add(self, data: bytes, suffix: str) -> str:
        self._prune(room=len(data))
        name = f"{secrets.token_urlsafe(24)}.{suffix}"
        self._files[name] = time.monotonic() + LIFETIME_SECONDS, data
        self._bytes += len(data)
        return name

    def get(self, name: str) -> bytes | None:
        self._prune()
        return self._files[name][1] if name in self._files else None

    def _prune(self, room: int = 0) -> None:
        while self._files:
            name, (expiry, data) = next(iter(self._files.items()))
            if expiry > time.monotonic() and self._bytes + room <= MAX_BYTES:
                return
            del self._files[name]
            self._bytes -= len(data)
