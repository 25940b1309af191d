"""A small image service: prompt in, PNG out. Needs the `serve` extra.

    python scripts/serve.py
    torchrun --nproc-per-node 4 scripts/serve.py --model stabilityai/stable-diffusion-xl-base-1.0
    curl -d '{"prompt": "a red sneaker"}' localhost:8000/generate -o out.png

Rank 0 listens, and the other ranks work for it. There is no authentication.
"""

import argparse
import asyncio
import io
import logging
import secrets
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
import uvicorn
from accelerate import PartialState
from diffusers import DiffusionPipeline
from fastapi import FastAPI, HTTPException, Request, Response
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from picard_diffusion import DEMO_MODEL, parallelize, serve

MAX_BODY_BYTES = 32_768
MAX_PROMPT = 1000
MAX_STEPS = 250
MAX_SIDE = 1024


class Order(BaseModel):
    """The JSON body of POST /generate. What is left out is the pipeline's default."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    prompt: str = Field(max_length=MAX_PROMPT)
    negative_prompt: str | None = Field(None, max_length=MAX_PROMPT)
    steps: int | None = Field(None, ge=1, le=MAX_STEPS)
    guidance: float | None = Field(None, ge=0, le=30)
    width: int | None = Field(None, ge=16, le=MAX_SIDE, multiple_of=16)
    height: int | None = Field(None, ge=16, le=MAX_SIDE, multiple_of=16)
    seed: int = Field(default_factory=lambda: secrets.randbelow(2**32), ge=0, lt=2**63)


async def read_order(request: Request) -> Order:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > MAX_BODY_BYTES:
            raise HTTPException(413, f"The body is larger than {MAX_BODY_BYTES} bytes.")
    try:
        order = Order.model_validate_json(body)
    except ValidationError as errors:
        problems = (
            f"{'.'.join(map(str, e['loc'])) or 'body'}: {e['msg']}" for e in errors.errors()
        )
        raise HTTPException(422, "; ".join(problems)) from None
    if (order.width is None) != (order.height is None):
        raise HTTPException(422, "Give both width and height, or neither.")
    return order


def draw(pipe: Any, order: Order) -> Response:
    names = {"steps": "num_inference_steps", "guidance": "guidance_scale"}
    given = order.model_dump(exclude={"seed"}, exclude_none=True)
    start = time.perf_counter()
    output = pipe(
        **{names.get(name, name): value for name, value in given.items()},
        generator=torch.Generator().manual_seed(order.seed),
    )
    counts = ("steps", "rounds", "evaluations", "window", "ranks")
    headers = {f"X-Picard-{name.title()}": str(getattr(output.report, name)) for name in counts}
    headers["X-Picard-Seconds"] = f"{time.perf_counter() - start:.3f}"
    headers["X-Picard-Seed"] = str(order.seed)
    png = io.BytesIO()
    output.images[0].save(png, "PNG")
    return Response(png.getvalue(), media_type="image/png", headers=headers)


def create_app(pipe: Any, queue_size: int) -> FastAPI:
    app = FastAPI(title="picard-diffusion")
    painter = ThreadPoolExecutor(1)
    pending = 0
    lost: str | None = None

    @app.get("/health")
    async def health() -> dict[str, Any]:
        if lost:
            raise HTTPException(503, lost)
        return {"status": "ok", "pending": pending}

    schema = {"content": {"application/json": {"schema": Order.model_json_schema()}}}

    @app.post("/generate", response_class=Response, openapi_extra={"requestBody": schema})
    async def generate(request: Request) -> Response:
        nonlocal pending, lost
        order = await read_order(request)
        if pending > queue_size:
            raise HTTPException(429, "The queue is full. Try again shortly.", {"Retry-After": "1"})
        pending += 1
        try:
            return await asyncio.wrap_future(painter.submit(draw, pipe, order))
        except ValueError as error:
            raise HTTPException(422, str(error)) from None
        except ConnectionError as error:  # A rank is gone: only a restart mends that.
            lost = str(error)
            raise HTTPException(503, lost) from None
        except Exception:
            logging.exception("A request failed.")
            raise HTTPException(500, "Generation failed; see the service's log.") from None
        finally:
            pending -= 1

    return app


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default=DEMO_MODEL, help="a hub id or a folder")
    parser.add_argument("--dtype", choices=["float32", "float16", "bfloat16"])
    parser.add_argument("--window", type=int, help="default: chosen from timings")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--queue", type=int, default=8, help="requests that may wait")
    args = parser.parse_args()

    device = PartialState(cpu=not torch.accelerator.is_available()).device
    dtype = getattr(torch, args.dtype or ("float32" if device.type == "cpu" else "float16"))
    stock = DiffusionPipeline.from_pretrained(args.model, torch_dtype=dtype, use_safetensors=True)
    pipe = parallelize(stock.to(device), window="auto" if args.window is None else args.window)
    pipe.set_progress_bar_config(disable=True)

    # Launchers signal every rank. On rank 0 uvicorn takes the signal and finishes its requests,
    # for which it needs the workers; they stop when it has.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    serve(pipe, lambda: uvicorn.run(create_app(pipe, args.queue), host=args.host, port=args.port))


if __name__ == "__main__":
    main()
