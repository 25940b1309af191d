"""Reading a request's body, as JSON or as a form, up to a limit."""

from contextlib import AbstractAsyncContextManager
from typing import Any, BinaryIO

from fastapi import Request
from pydantic import BaseModel
from pydantic_core import from_json
from starlette.datastructures import FormData, UploadFile
from starlette.types import Message

from .errors import Refusal

MAX_JSON_BYTES = 128 * 2**10
MAX_UPLOAD_BYTES = 32 * 2**20  # For a body that may hold an image.


def limited(request: Request, limit: int) -> Request:
    """Wrap a request, to refuse it once its body is declared or seen to pass `limit` bytes."""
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


async def read_json(request: Request, limit: int = MAX_JSON_BYTES) -> dict[str, Any]:
    try:
        fields = from_json(await limited(request, limit).body())
    except ValueError as error:
        raise Refusal(400, f"The body is not JSON: {error}.", code="invalid_json") from None
    if not isinstance(fields, dict):
        raise Refusal(400, 'Send a JSON object, such as {"prompt": "..."}.', code="invalid_json")
    return fields


def is_form(request: Request) -> bool:
    return request.headers.get("Content-Type", "").lower().startswith("multipart/form-data")


def open_form(request: Request) -> AbstractAsyncContextManager[FormData]:
    """Read a multipart form, whose files are closed when the block ends."""
    request = limited(request, MAX_UPLOAD_BYTES)
    return request.form(max_files=20, max_fields=50, max_part_size=MAX_UPLOAD_BYTES)


def fields_in(form: FormData, *files: str) -> dict[str, Any]:
    """The form's fields other than those files. An empty field is how a form says null."""
    return {k: v for k, v in form.items() if k.removesuffix("[]") not in files and v != ""}


def file_in(form: FormData, name: str) -> BinaryIO | None:
    parts = [part for key in (name, f"{name}[]") for part in form.getlist(key) if part != ""]
    if not parts:
        return None
    if len(parts) > 1 or not isinstance(parts[0], UploadFile):
        raise Refusal(400, f"Send one {name}, as a file.", param=name, code="invalid_value")
    return parts[0].file


def documented(model: type[BaseModel]) -> dict[str, Any]:
    """Describe for /docs a JSON body that a route reads by itself."""
    return {"requestBody": {"content": {"application/json": {"schema": model.model_json_schema()}}}}
