"""`picard-diffusion serve`."""

import importlib
import math
import os
import socket
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from ..notes import is_main_rank, note, showing_progress
from ..service.sockets import bind, is_loopback
from ..settings.model import MAX_PIXELS, Settings
from .flags import setting_flags, settings_of
from .terminal import one_line_errors

KEY_VARIABLE = "PICARD_DIFFUSION_API_KEY"

_EXTRA = ("fastapi", "uvicorn", "prometheus_client", "python_multipart")
_PER_REQUEST = ("prompt", "seed", "count", "image", "mask", "strength")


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
    help="The largest image that a request may ask for.",
)
@setting_flags(*_PER_REQUEST, "frames", "fps")
def serve(
    host: str,
    port: int,
    queue: int,
    max_pixels: int,
    config: Path | None,
    allow_pickle: bool,
    **flags: Any,
) -> None:
    """Answer OpenAI's image API over HTTP. The settings are the requests' defaults."""
    with one_line_errors(), ExitStack() as stack:
        _require_extra()
        settings = _defaults(settings_of(config, flags), max_pixels)
        sockets = list(map(stack.enter_context, bind(host, port))) if is_main_rank() else []
        key = _key(host, sockets)

        from ..loading.models import load_parallel
        from ..loading.tasks import class_for_service
        from ..service.served_model import SAMPLER_OPTIONS, ServedModel
        from ..service.server import run

        options = settings.model_dump(include=SAMPLER_OPTIONS)
        with showing_progress():
            pipe = load_parallel(settings, allow_pickle, class_for_service, **options)
        run(ServedModel(pipe, settings, max_pixels), sockets, queue, key)


def _require_extra() -> None:
    for module in _EXTRA:
        try:
            importlib.import_module(module)
        except ImportError:
            mend = 'pip install "picard-diffusion[serve]"'
            raise ValueError(f"serve needs {module}, which is missing. Run: {mend}") from None


def _defaults(settings: Settings, max_pixels: int) -> Settings:
    if math.prod(settings.dimensions or ()) > max_pixels:
        raise ValueError(f"--size {settings.size} is past --max-pixels {max_pixels}. Raise that.")
    unset = Settings().model_dump(include=set(_PER_REQUEST))
    if names := [name for name, value in unset.items() if getattr(settings, name) != value]:
        note(f"Ignoring the settings file's {', '.join(names)}: each request brings its own.")
    return settings.changed(**unset)


def _key(host: str, sockets: list[socket.socket]) -> str | None:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not key and not all(map(is_loopback, sockets)):
        note(
            f"Warning: anyone who can reach {host or 'this machine'} can use this service, as it "
            f"has no API key. Set {KEY_VARIABLE}, or listen on 127.0.0.1."
        )
    return key or None
