"""OpenAI's image API."""

import asyncio
import base64
import io
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from PIL import Image
from pydantic_core import from_json
from starlette.datastructures import FormData, UploadFile

from .bodies import documented, limited
from .errors import Refusal, as_refusals
from .image_fields import Edit, Generation
from .links import Links
from .metrics import Metrics
from .queue import Queue
from .served_model import Checkpoint, GeneratedImage, ServedModel, Source, report_headers
from .uploads import read_source

MAX_JSON_BYTES = 128 * 2**10
MAX_FORM_BYTES = 32 * 2**20

_SETTINGS = {"prompt", "negative_prompt", "steps", "guidance", "size", "strength", "fidelity"}
_FILES = {"image": ("image", "image[]"), "mask": ("mask",)}


def routes(served: ServedModel, queue: Queue, metrics: Metrics, links: Links) -> APIRouter:
    router = APIRouter()
    card = {"id": served.name, "object": "model", "created": int(time.time()), "owned_by": "local"}
    decoding = asyncio.Lock()  # One upload at a time, which bounds their memory.

    @router.get("/v1/models")
    async def models() -> dict[str, Any]:
        return {"object": "list", "data": [card]}

    @router.get("/v1/models/{name:path}")
    async def model(name: str) -> dict[str, Any]:
        if name != served.name:
            message = f"This service has one model, {served.name!r}."
            raise Refusal(404, message, param="model", code="model_not_found")
        return card

    @router.post("/v1/images/generations", openapi_extra=documented(Generation))
    async def generations(request: Request) -> Response:
        body = Generation.parse(await _json_object(request), typed=True)
        _check(body, served)
        return await answer(request, body, None)

    @router.post("/v1/images/edits")
    async def edits(request: Request) -> Response:
        if not request.headers.get("Content-Type", "").lower().startswith("multipart/form-data"):
            raise Refusal(400, "Send an edit as multipart/form-data, with the file `image`.")
        async with limited(request, MAX_FORM_BYTES).form(max_files=20, max_fields=50) as form:
            body = Edit.parse(_fields(form), typed=False)
            _check(body, served)
            if (image := _file(form, "image")) is None:
                message = "Missing required parameter: 'image'."
                raise Refusal(400, message, param="image", code="missing_required_parameter")
            async with decoding:
                queue.require_room()
                source = await asyncio.to_thread(read_source, image, _file(form, "mask"))
        return await answer(request, body, source)

    async def answer(request: Request, body: Generation, source: Source | None) -> Response:
        changes = body.model_dump(include=_SETTINGS, exclude_none=True)
        first = secrets.randbelow(2**32) if body.seed < 0 else body.seed

        def generate(number: int, checkpoint: Checkpoint) -> tuple[GeneratedImage, bytes]:
            generated = served.generate(
                changes | {"seed": (first + number) % 2**63}, source, checkpoint
            )
            metrics.record(generated)
            if generated.is_flagged:
                message = (
                    "The model's safety checker blocked the image. Try another prompt or seed."
                )
                raise Refusal(400, message, code="moderation_blocked")
            return generated, _encoded(generated.image, body)

        def entry(generated: GeneratedImage, data: bytes) -> dict[str, Any]:
            if body.response_format == "b64_json":
                return {"b64_json": base64.b64encode(data).decode(), "seed": generated.seed}
            url = request.url_for("linked_image", name=links.add(data, body.output_format))
            return {"url": str(url), "seed": generated.seed}

        with as_refusals(400):
            made = await queue.run(
                request, lambda check: [generate(k, check) for k in range(body.n)]
            )
        images = [generated for generated, _ in made]
        reply = {
            "created": int(time.time()),
            "data": [entry(*pair) for pair in made],
            "model": served.name,
            "background": "opaque",
            "output_format": body.output_format,
            "size": "{}x{}".format(*images[0].image.size),
        }
        return JSONResponse(reply, headers=report_headers(images))

    return router


async def _json_object(request: Request) -> dict[str, Any]:
    try:
        fields = from_json(await limited(request, MAX_JSON_BYTES).body())
    except ValueError as error:
        raise Refusal(400, f"The body is not JSON: {error}.", code="invalid_json") from None
    if not isinstance(fields, dict):
        raise Refusal(400, 'Send a JSON object, such as {"prompt": "..."}.', code="invalid_json")
    return fields


def _fields(form: FormData) -> dict[str, Any]:
    """An empty field is how a form says null."""
    files = {key for keys in _FILES.values() for key in keys}
    return {key: value for key, value in form.items() if key not in files and value != ""}


def _file(form: FormData, name: str) -> BinaryIO | None:
    parts = [part for key in _FILES[name] for part in form.getlist(key) if part != ""]
    if not parts:
        return None
    if len(parts) > 1 or not isinstance(parts[0], UploadFile):
        raise Refusal(400, f"Send one {name}, as a file.", param=name, code="invalid_value")
    return parts[0].file


def _check(body: Generation, served: ServedModel) -> None:
    """Refuse what this service cannot do, before the request waits for its turn."""
    if body.size is not None:
        with _blaming("size"):
            served.check_size(*map(int, body.size.split("x")))
    with _blaming("fidelity"):
        served.check_fidelity(body.fidelity)


@contextmanager
def _blaming(field: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise Refusal(400, str(error), param=field, code="invalid_value") from None


def _encoded(image: Image.Image, body: Generation) -> bytes:
    quality = body.output_compression
    options: dict[str, dict[str, Any]] = {
        "png": {"compress_level": 1},  # Several times faster than the default, and little larger.
        "jpeg": {"quality": quality},
        "webp": {"lossless": True} if quality == 100 else {"quality": quality},
    }
    stream = io.BytesIO()
    image.save(stream, body.output_format, **options[body.output_format])
    return stream.getvalue()
