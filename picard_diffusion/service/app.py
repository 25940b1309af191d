"""The FastAPI app: all the routes, with their middleware."""

from collections.abc import Sequence
from typing import Any

from fastapi import Depends, FastAPI, Response
from fastapi.middleware.cors import CORSMiddleware
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from . import images_api, plain_api, videos_api
from .access import key_check
from .errors import HANDLERS, Refusal, answering_faults
from .job_store import JobStore
from .links import LinkedImages
from .metrics import Metrics
from .queue import Queue
from .served_model import ServedModel
from .video_jobs import VideoJobs


def build_app(
    served: ServedModel,
    queue_size: int,
    key: str | None = None,
    origins: Sequence[str] = (),
    store: JobStore | None = None,
) -> FastAPI:
    """Build the app, with its `queue` and `jobs` in `app.state`. Pages at `origins` may call it."""
    app = FastAPI(title="picard-diffusion", exception_handlers=HANDLERS)
    metrics, links = Metrics(), LinkedImages()
    queue = app.state.queue = Queue(queue_size, metrics)
    jobs = app.state.jobs = VideoJobs(served, queue, metrics, store or JobStore())
    app.add_middleware(answering_faults)  # Each later one goes around those before it.
    app.add_middleware(metrics.middleware)
    if origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["GET", "POST", "DELETE"],
            allow_headers=["*"],
            expose_headers=["*"],
        )

    guard = [Depends(key_check(key))]
    app.include_router(images_api.routes(served, queue, metrics, links), dependencies=guard)
    app.include_router(videos_api.routes(served, queue, jobs), dependencies=guard)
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
