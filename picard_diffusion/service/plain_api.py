"""POST /generate: JSON in, PNG out."""

import io
import secrets
from typing import Any

import torch
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from .bodies import documented, limited
from .errors import Refusal, as_refusals
from .metrics import Metrics
from .queue import Queue
from .studio import Checkpoint, Drawing, Studio, report_headers

MAX_BODY_BYTES = 32_768
MAX_PROMPT = 1000
MAX_STEPS = 250
MAX_SIDE = 1024


class Order(BaseModel):
    """The JSON body of POST /generate. What is left out is the service's default."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    prompt: str = Field(max_length=MAX_PROMPT)
    negative_prompt: str | None = Field(None, max_length=MAX_PROMPT)
    steps: int | None = Field(None, ge=1, le=MAX_STEPS)
    guidance: float | None = Field(None, ge=0, le=30)
    width: int | None = Field(None, ge=16, le=MAX_SIDE, multiple_of=16)
    height: int | None = Field(None, ge=16, le=MAX_SIDE, multiple_of=16)
    seed: int = Field(default_factory=lambda: secrets.randbelow(2**32), ge=0, lt=2**63)

    def changes(self) -> dict[str, Any]:
        """What it sets of the service's settings."""
        changes = self.model_dump(exclude={"width", "height"}, exclude_none=True)
        return changes | ({"size": f"{self.width}x{self.height}"} if self.width else {})


def routes(studio: Studio, queue: Queue, metrics: Metrics) -> APIRouter:
    router = APIRouter()

    @router.post("/generate", response_class=Response, openapi_extra=documented(Order))
    async def generate(request: Request) -> Response:
        order = await read_order(request)

        def work(checkpoint: Checkpoint) -> Response:
            if hasattr(studio.pipe, "_stock_class"):
                drawing = studio.draw(order.changes(), None, checkpoint)
            else:  # `scripts/serve.py` also serves a function that wraps a pipeline.
                drawing = sample(studio.pipe, order)
            metrics.record(drawing)
            return as_png(drawing)

        with as_refusals(422):
            if order.width and order.height:
                studio.check_size(order.width, order.height)
            return await queue.run(request, work)

    return router


async def read_order(request: Request) -> Order:
    try:
        order = Order.model_validate_json(await limited(request, MAX_BODY_BYTES).body())
    except ValidationError as errors:
        problems = (
            f"{'.'.join(map(str, e['loc'])) or 'body'}: {e['msg']}" for e in errors.errors()
        )
        raise Refusal(422, "; ".join(problems)) from None
    if (order.width is None) != (order.height is None):
        raise Refusal(422, "Give both width and height, or neither.")
    return order


def sample(pipe: Any, order: Order) -> Drawing:
    names = {"steps": "num_inference_steps", "guidance": "guidance_scale"}
    given = order.model_dump(exclude={"seed"}, exclude_none=True)
    arguments = {names.get(name, name): value for name, value in given.items()}
    arguments["generator"] = torch.Generator().manual_seed(order.seed)
    return Drawing.of(pipe, arguments, order.seed)


def as_png(drawing: Drawing) -> Response:
    png = io.BytesIO()
    drawing.image.save(png, "PNG")
    return Response(png.getvalue(), media_type="image/png", headers=report_headers([drawing]))
