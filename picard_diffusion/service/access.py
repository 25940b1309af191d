"""Who may call the service: the optional API key, and the web pages that `--cors` names."""

import hashlib
import hmac
import re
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


def origin_of(text: str) -> str:
    """Spell a web page's origin as browsers do, since it must match theirs letter for letter."""
    origin = text.strip().lower().removesuffix("/")
    if origin != "*" and not re.fullmatch(r"[a-z][a-z0-9+.-]*://[a-z0-9_.:\[\]-]+", origin):
        raise ValueError(
            f"--cors cannot be {text!r:.60}: give a page's scheme, host and port with no path, "
            "such as http://localhost:5173. Repeat the flag for more pages."
        )
    return re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin)
