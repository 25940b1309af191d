"""Real servers on loopback, in threads, and what the tests send them."""

import base64
import io
import json
import socket
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass

import httpx
import numpy as np
import openai
from diffusers import StableDiffusionPipeline
from helpers import quiet
from openai.types.shared import ErrorObject
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

from picard_diffusion import DEMO_MODEL, parallelize
from picard_diffusion.service.served_model import ServedModel
from picard_diffusion.service.server import Server
from picard_diffusion.service.sockets import bind, url_of
from picard_diffusion.settings.model import Settings

KEY = "open sesame"
STEPS = 6


def bundled():
    return quiet(StableDiffusionPipeline.from_pretrained(DEMO_MODEL))


@dataclass
class Clients:
    url: str
    http: httpx.Client
    api: openai.OpenAI

    @property
    def videos(self):
        """Unchecked, since the published types have no size as small as the tests' clips."""
        return self.api.copy(_extra_kwargs={"_strict_response_validation": False}).videos

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    def until_started(self, count):
        until(lambda: self.metric("picard_queue_wait_seconds_count") == count)

    def until_pending(self, count):
        until(lambda: self.metric("picard_queue_pending") == count)


class Gate:
    """A hook that counts the network's calls, and holds each while it is shut."""

    def __init__(self):
        self.calls, self.open = 0, threading.Event()
        self.open.set()

    def __call__(self, *_):
        self.calls += 1
        assert self.open.wait(60)

    def shut(self):
        self.open.clear()
        self.calls = 0


@contextmanager
def gated(network):
    with network.register_forward_pre_hook(gate := Gate()):
        try:
            yield gate
        finally:
            gate.open.set()


@contextmanager
def clients(url):
    """The OpenAI client checks every answer against the published types."""
    headers = {"Authorization": f"Bearer {KEY}"}
    with (
        httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as http,
        openai.OpenAI(
            base_url=f"{url}/v1",
            api_key=KEY,
            max_retries=0,
            timeout=60,
            http_client=openai.DefaultHttpxClient(trust_env=False),
            _strict_response_validation=True,
        ) as api,
    ):
        yield Clients(url, http, api)


@contextmanager
def starting(stock, queue=2, window=4, tolerance="auto", max_pixels=64 * 64, **settings):
    """A server that may still be warming up, its thread and its clients."""
    extras = {name: settings.pop(name) for name in ("origins", "store") if name in settings}
    fast = parallelize(stock, window=window, tolerance=tolerance)
    served = ServedModel(fast, Settings(steps=STEPS, **settings), max_pixels, max_frames=21)
    server, sockets = Server(served, queue, KEY, **extras), bind("127.0.0.1", 0)
    thread = threading.Thread(target=server.run, args=[sockets], daemon=True)
    with sockets[0], clients(url_of(sockets[0])) as ours:
        thread.start()
        try:
            yield server, thread, ours
        finally:
            server.should_exit = True
            thread.join(60)


@contextmanager
def running(stock, **settings):
    with starting(stock, **settings) as (server, thread, ours):
        until(lambda: server.started or not thread.is_alive())
        yield ours


def send(service, route="/v1/images/generations", missing=0, steps=50):
    """An open connection that has sent a request, but for its last `missing` bytes."""
    body = json.dumps({"prompt": "a bag", "steps": steps})
    head = f"Host: here\r\nAuthorization: Bearer {KEY}\r\nContent-Length: {len(body) + missing}"
    connection = socket.create_connection(("127.0.0.1", httpx.URL(service.url).port))
    connection.sendall(f"POST {route} HTTP/1.1\r\n{head}\r\n\r\n{body}".encode())
    return connection


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "It never came to pass."
        time.sleep(0.02)


def error_of(answer, status):
    assert answer.status_code == status, answer.text
    assert answer.json()["error"].keys() == {"message", "type", "param", "code"}
    return ErrorObject.model_validate(answer.json()["error"])


def opened(entry):
    return Image.open(io.BytesIO(base64.b64decode(entry.b64_json, validate=True)))


def encoded(image, kind="PNG", **options):
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return stream.getvalue()


def distance(one, other):
    assert one.size == other.size
    return np.abs(np.asarray(one, int) - np.asarray(other, int)).max()
