"""OpenAI's image API."""

import asyncio
import base64
import io
import time
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from PIL import Image

from .bodies import documented, fields_in, file_in, is_form, open_form, read_json
from .errors import Refusal, as_refusals
from .fields import Edit, Generation
from .links import LinkedImages
from .metrics import Metrics
from .queue import Queue
from .served_model import (
    Checkpoint,
    Generated,
    InputImage,
    ServedModel,
    report_headers,
    report_values,
)
from .uploads import read_input_image


def routes(served: ServedModel, queue: Queue, metrics: Metrics, links: LinkedImages) -> APIRouter:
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
        served.require_kind(video=False)
        body = Generation.parse(await read_json(request), typed=True)
        with as_refusals(400):
            served.check(body.changes())
        return await answer(request, body, None)

    @router.post("/v1/images/edits")
    async def edits(request: Request) -> Response:
        served.require_kind(video=False)
        if not is_form(request):
            raise Refusal(400, "Send an edit as multipart/form-data, with the file `image`.")
        async with open_form(request) as form:
            body = Edit.parse(fields_in(form, "image", "mask"), typed=False)
            with as_refusals(400):
                served.check(body.changes())
            if (image := file_in(form, "image")) is None:
                message = "Missing required parameter: 'image'."
                raise Refusal(400, message, param="image", code="missing_required_parameter")
            async with decoding:
                queue.require_room()
                source = await asyncio.to_thread(read_input_image, image, file_in(form, "mask"))
        return await answer(request, body, source)

    async def answer(request: Request, body: Generation, source: InputImage | None) -> Response:
        changes = body.changes()

        def generate(number: int, checkpoint: Checkpoint) -> tuple[Generated, bytes]:
            seed = (changes["seed"] + number) % 2**63
            generated = served.generate(changes | {"seed": seed}, source, checkpoint)
            metrics.record(generated)
            generated.require_unflagged()
            return generated, _encoded(generated.image, body)

        def entry(generated: Generated, data: bytes) -> dict[str, Any]:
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
        return JSONResponse(reply, headers=report_headers(report_values(images)))

    return router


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
