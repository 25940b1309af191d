"""The routes, put together."""

from typing import Any

from fastapi import Depends, FastAPI, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from . import images_api, plain_api
from .access import key_check
from .errors import HANDLERS, Refusal
from .links import Links
from .metrics import Metrics
from .queue import Queue
from .served_model import ServedModel


def build_app(served: ServedModel, queue_size: int, key: str | None = None) -> FastAPI:
    """The app, with its queue in `app.state.queue`."""
    app = FastAPI(title="picard-diffusion", exception_handlers=HANDLERS)
    metrics, links = Metrics(), Links()
    queue = app.state.queue = Queue(queue_size, metrics)
    app.add_middleware(metrics.middleware)

    guard = [Depends(key_check(key))]
    app.include_router(images_api.routes(served, queue, metrics, links), dependencies=guard)
    app.include_router(plain_api.routes(served, queue, metrics), dependencies=guard)

    @app.get("/health")
    async def health() -> dict[str, Any]:
        queue.require_open()
        return {"status": "ok", "pending": queue.pending}

    @app.get("/metrics", response_class=Response)
    async def report() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/v1/images/files/{name}", response_class=Response)
    async def linked_image(name: str) -> Response:
        if (data := links.get(name)) is None:
            raise Refusal(404, "This link has expired, or never was. Make the image again.")
        return Response(data, media_type=f"image/{name.rpartition('.')[2]}")

    return app
