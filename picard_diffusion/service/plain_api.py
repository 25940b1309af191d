"""POST /generate: JSON in, PNG out."""

import io
import secrets
from typing import Any

import torch
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..checks import Fidelity
from .bodies import documented, limited
from .errors import Refusal, as_refusals
from .fields import SchedulerName
from .metrics import Metrics
from .queue import Queue
from .served_model import Checkpoint, Generated, ServedModel, report_headers, report_values

MAX_BODY_BYTES = 32_768
MAX_PROMPT = 1000
MAX_STEPS = 250
MAX_SIDE = 1024


class RequestBody(BaseModel):
    """The JSON body of POST /generate. What is left out is the service's default."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    prompt: str | None = Field(None, max_length=MAX_PROMPT)
    negative_prompt: str | None = Field(None, max_length=MAX_PROMPT)
    steps: int | None = Field(None, ge=1, le=MAX_STEPS)
    guidance: float | None = Field(None, ge=0, le=30)
    width: int | None = Field(None, ge=16, le=MAX_SIDE, multiple_of=16)
    height: int | None = Field(None, ge=16, le=MAX_SIDE, multiple_of=16)
    seed: int = Field(default_factory=lambda: secrets.randbelow(2**32), ge=0, lt=2**63)
    scheduler: SchedulerName | None = None
    fidelity: Fidelity | None = None

    def changes(self) -> dict[str, Any]:
        """The settings that this request overrides."""
        changes = self.model_dump(exclude={"width", "height"}, exclude_none=True)
        return changes | ({"size": f"{self.width}x{self.height}"} if self.width else {})


def routes(served: ServedModel, queue: Queue, metrics: Metrics) -> APIRouter:
    router = APIRouter()

    @router.post("/generate", response_class=Response, openapi_extra=documented(RequestBody))
    async def generate(request: Request) -> Response:
        served.require_kind(video=False, status=422)
        body = await read_body(request, served.takes_prompt)

        def work(checkpoint: Checkpoint) -> Response:
            if served.is_pipeline:
                generated = served.generate(body.changes(), None, checkpoint)
            else:  # `scripts/serve.py` also serves a function that wraps a pipeline.
                generated = sample(served.pipe, body)
            metrics.record(generated)
            return as_png(generated)

        with as_refusals(422):
            served.check(body.changes())
            return await queue.run(request, work)

    return router


async def read_body(request: Request, needs_prompt: bool = True) -> RequestBody:
    try:
        body = RequestBody.model_validate_json(await limited(request, MAX_BODY_BYTES).body())
    except ValidationError as errors:
        problems = (
            f"{'.'.join(map(str, e['loc'])) or 'body'}: {e['msg']}" for e in errors.errors()
        )
        raise Refusal(422, "; ".join(problems)) from None
    if needs_prompt and body.prompt is None:
        raise Refusal(422, "prompt: Field required")
    if (body.width is None) != (body.height is None):
        raise Refusal(422, "Give both width and height, or neither.")
    return body


def sample(pipe: Any, body: RequestBody) -> Generated:
    if body.scheduler is not None:
        raise ValueError("This service cannot change its scheduler. Leave it out.")
    names = {"steps": "num_inference_steps", "guidance": "guidance_scale"}
    given = body.model_dump(exclude={"seed"}, exclude_none=True)
    arguments = {names.get(name, name): value for name, value in given.items()}
    arguments["generator"] = torch.Generator().manual_seed(body.seed)
    return Generated.of(pipe, arguments, body.seed)


def as_png(generated: Generated) -> Response:
    png = io.BytesIO()
    generated.image.save(png, "PNG")
    headers = report_headers(report_values([generated]))
    return Response(png.getvalue(), media_type="image/png", headers=headers)
