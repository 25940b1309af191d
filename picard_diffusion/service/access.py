"""The optional API key."""

import hashlib
import hmac
from collections.abc import Awaitable, Callable

from fastapi import Request

from .errors import Refusal


def key_check(key: str | None) -> Callable[[Request], Awaitable[None]]:
    """A dependency that refuses a request without the key, before its body is read."""
    # Digests have one length, so the comparison does not give away that of the key.
    wanted = hashlib.sha256(key.encode()).digest() if key else None

    async def check(request: Request) -> None:
        if wanted is None:
            return
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        digest = hashlib.sha256(given.strip().encode("latin-1")).digest()
        if not hmac.compare_digest(digest, wanted) or scheme.lower() != "bearer":
            raise Refusal(
                401,
                "The API key is missing or wrong. Send the header `Authorization: Bearer KEY`.",
                code="invalid_api_key",
                headers={"WWW-Authenticate": "Bearer"},
            )

    return check
