"""`picard-diffusion serve`."""

import importlib
import math
import os
import socket
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..files import cache_folder
from ..notes import is_main_rank, note, showing_progress
from ..service.sockets import bind, is_loopback
from ..settings.model import MAX_PIXELS, Settings
from .flags import FILE, setting_flags, settings_of
from .terminal import one_line_errors

KEY_VARIABLE = "PICARD_DIFFUSION_API_KEY"

_EXTRA = ("fastapi", "uvicorn", "prometheus_client", "python_multipart")
_PER_REQUEST = ("prompt", "seed", "count", "image", "mask", "strength")
_OF_THE_SCHEDULER = ("scheduler", "shift", "prediction_type", "num_slices")
_POSITIVE = click.FloatRange(0, 10**6, min_open=True)


@click.command(epilog=f"Set {KEY_VARIABLE} to make clients send that key.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8000, show_default=True)
@click.option(
    "--queue", type=click.IntRange(0), default=16, show_default=True, help="Requests that may wait."
)
@click.option(
    "--max-pixels",
    type=click.IntRange(64, MAX_PIXELS),
    default=2048 * 1024,
    show_default=True,
    help="The largest image or frame that a request may ask for.",
)
@click.option(
    "--max-frames",
    type=click.IntRange(1, 10_000),
    default=301,
    show_default=True,
    help="The longest video that a request may ask for.",
)
@click.option(
    "--cors",
    metavar="ORIGIN",
    multiple=True,
    help="Let the web pages at this origin, such as http://localhost:5173, call the service.",
)
@click.option(
    "--video-folder",
    type=FILE,
    help="Where finished clips are kept. [default: videos/PORT in the cache]",
)
@click.option(
    "--video-gb",
    type=_POSITIVE,
    default=10,
    show_default=True,
    help="The most gigabytes of clips to keep. The oldest go first.",
)
@click.option(
    "--video-hours", type=_POSITIVE, default=24, show_default=True, help="How long a clip is kept."
)
@setting_flags(*_PER_REQUEST)
def serve(
    host: str,
    port: int,
    queue: int,
    max_pixels: int,
    max_frames: int,
    cors: tuple[str, ...],
    video_folder: Path | None,
    video_gb: float,
    video_hours: float,
    config: Path | None,
    allow_pickle: bool,
    **flags: Any,
) -> None:
    """Answer OpenAI's image or video API over HTTP. The settings are the requests' defaults."""
    with one_line_errors(), ExitStack() as stack:
        _require_extra()

        from ..service.access import origin_of
        from ..service.job_store import JobStore

        if math.isnan(video_gb + video_hours):
            raise ValueError("--video-gb and --video-hours must be numbers above 0.")
        settings = _defaults(settings_of(config, flags), max_pixels, max_frames)
        origins = list(map(origin_of, cors))
        sockets = list(map(stack.enter_context, bind(host, port))) if is_main_rank() else []
        key = _key(host, sockets, origins)
        folder = video_folder.expanduser() if video_folder else _default_folder(port)
        store = JobStore(folder, round(video_gb * 10**9), video_hours * 3600)
        stack.callback(store.close)
        if video_folder is not None and is_main_rank():
            store.open()  # Before the weights load, so that a bad folder shows at once.

        from ..loading.models import load_parallel
        from ..service.served_model import SAMPLER_OPTIONS, ServedModel, class_to_serve
        from ..service.server import Server, run_service

        # The pipeline keeps the model's own scheduler, from which each request's is made.
        as_saved = settings.changed(**dict.fromkeys(_OF_THE_SCHEDULER))
        options = settings.model_dump(include=SAMPLER_OPTIONS)
        with showing_progress():
            pipe = load_parallel(as_saved, allow_pickle, class_to_serve, **options)
        served = ServedModel(pipe, settings, max_pixels, max_frames)
        run_service(pipe, lambda: Server(served, queue, key, origins, store), sockets)


def _require_extra() -> None:
    for module in _EXTRA:
        try:
            importlib.import_module(module)
        except ImportError:
            mend = 'pip install "picard-diffusion[serve]"'
            raise ValueError(f"serve needs {module}, which is missing. Run: {mend}") from None


def _defaults(settings: Settings, max_pixels: int, max_frames: int) -> Settings:
    if (settings.frames or 0) > max_frames:
        raise ValueError(
            f"--frames {settings.frames} is past --max-frames {max_frames}. Raise that."
        )
    if math.prod(settings.dimensions or ()) > max_pixels:
        raise ValueError(f"--size {settings.size} is past --max-pixels {max_pixels}. Raise that.")
    unset = Settings().model_dump(include=set(_PER_REQUEST))
    if names := [name for name, value in unset.items() if getattr(settings, name) != value]:
        note(f"Ignoring the settings file's {', '.join(names)}: each request brings its own.")
    return settings.changed(**unset)


def _default_folder(port: int) -> Path | None:
    """The folder in the cache for this port's clips. Port 0 differs each time, and has none."""
    return cache_folder() / "videos" / str(port) if port else None


def _key(host: str, sockets: list[socket.socket], origins: list[str]) -> str | None:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not key and not all(map(is_loopback, sockets)):
        note(
            f"Warning: anyone who can reach {host or 'this machine'} can use this service, as it "
            f"has no API key. Set {KEY_VARIABLE}, or listen on 127.0.0.1."
        )
    if not key and "*" in origins:
        note(
            "Warning: with --cors '*' and no API key, any web page can use this service. Set "
            f"{KEY_VARIABLE}, or name the pages."
        )
    return key or None
