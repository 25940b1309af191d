"""Reading a request's body up to a limit."""

from typing import Any

from fastapi import Request
from pydantic import BaseModel
from starlette.types import Message

from .errors import Refusal


def limited(request: Request, limit: int) -> Request:
    """The request, refused as soon as its body is declared or seen to be over `limit` bytes."""
    too_large = f"The body is larger than {limit} bytes."
    if int(request.headers.get("Content-Length", 0)) > limit:
        raise Refusal(413, too_large, code="request_too_large")
    size = 0

    async def receive() -> Message:
        nonlocal size
        message = await request.receive()
        size += len(message.get("body", b""))
        if size > limit:
            raise Refusal(413, too_large, code="request_too_large")
        return message

    return Request(request.scope, receive)


def documented(model: type[BaseModel]) -> dict[str, Any]:
    """What /docs shows of a JSON body that a route reads by itself."""
    return {"requestBody": {"content": {"application/json": {"schema": model.model_json_schema()}}}}
