"""`picard-diffusion serve`, with a queue of 8. Needs the `serve` extra.

python scripts/serve.py
torchrun --nproc-per-node 4 scripts/serve.py --model stabilityai/stable-diffusion-xl-base-1.0
curl -d '{"prompt": "a red sneaker"}' localhost:8000/generate -o out.png
"""

from typing import Any

from fastapi import FastAPI, Response

from picard_diffusion.cli.serve import serve as command
from picard_diffusion.service.app import build_app
from picard_diffusion.service.plain_api import (
    MAX_BODY_BYTES,
    MAX_PROMPT,
    MAX_SIDE,
    MAX_STEPS,
    as_png,
    sample,
)
from picard_diffusion.service.plain_api import RequestBody as Order
from picard_diffusion.service.plain_api import read_body as read_order
from picard_diffusion.service.served_model import ServedModel

__all__ = [
    "MAX_BODY_BYTES",
    "MAX_PROMPT",
    "MAX_SIDE",
    "MAX_STEPS",
    "Order",
    "create_app",
    "draw",
    "main",
    "read_order",
]


def draw(pipe: Any, order: Order) -> Response:
    return as_png(sample(pipe, order))


def create_app(pipe: Any, queue_size: int) -> FastAPI:
    return build_app(ServedModel(pipe), queue_size)


def main() -> None:
    command(default_map={"queue": 8}, help_option_names=["-h", "--help"])


if __name__ == "__main__":
    main()
