"""`picard-diffusion serve` under 16 clients, who abandon a fifth of their requests."""

import base64
import io
import json
import os
import random
import re
import socket
import statistics
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection

import numpy as np
import psutil
import torch
from PIL import Image

from picard_diffusion import DEMO_MODEL, parallelize
from picard_diffusion.loading.models import load_pipeline
from picard_diffusion.settings.model import Settings

from .common import print_table
from .panel import GARMENTS

CLIENTS = 16
STEPS, GUIDANCE, WINDOW = 12, 3.0, 4  # A short request shows the service's own time most.
ORDERS = 61  # Distinct images: more than are ever pending, so that a mix-up shows.


def main(args) -> None:
    model = args.model or DEMO_MODEL
    pipe = parallelize(load_pipeline(Settings(model=model), False), window=WINDOW)
    pipe.set_progress_bar_config(disable=True)
    orders = [{"prompt": GARMENTS[k % len(GARMENTS)], "seed": k} for k in range(ORDERS)]
    with tempfile.TemporaryFile("w+") as log:
        with service(model, log) as (process, port):
            references, own = alone(pipe, port, orders)
            crowded(process, port, orders, references, own, 100 if args.quick else 1000)
        log.seek(0)
        print(f"Exit status {process.wait()}, {log.read().count('Traceback')} tracebacks.")


@contextmanager
def service(model: str, log):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    flags = [f"--model={model}", f"--port={port}", f"--steps={STEPS}", f"--window={WINDOW}"]
    flags.append(f"--guidance={GUIDANCE}")
    command = [sys.executable, "-m", "picard_diffusion", "serve", *flags]
    environment = os.environ | {"PICARD_DIFFUSION_API_KEY": ""}
    with psutil.Popen(command, stdout=log, stderr=log, env=environment) as process:
        try:
            while process.poll() is None:
                with suppress(ConnectionError):
                    get(port, "/health")
                    break
                time.sleep(0.2)
            else:
                log.seek(0)
                raise SystemExit(log.read())
            yield process, port
        finally:
            with suppress(psutil.NoSuchProcess):
                process.terminate()


def alone(pipe, port: int, orders: list[dict]) -> tuple[list[np.ndarray], float]:
    """Each order as a plain call in this process, and then over HTTP."""

    def call(order: dict):
        generator = torch.Generator().manual_seed(order["seed"])
        arguments = {"num_inference_steps": STEPS, "guidance_scale": GUIDANCE}
        return pipe(order["prompt"], generator=generator, **arguments).images[0]

    call(orders[0])
    references, direct, served, outside = [], [], [], []
    for order in orders:
        start = time.perf_counter()
        references.append(np.asarray(call(order), int))
        middle = time.perf_counter()
        answer, _ = post(port, order)
        direct.append(middle - start)
        served.append(time.perf_counter() - middle)
        outside.append(served[-1] - float(answer.headers["X-Picard-Seconds"]))
    added = statistics.median(np.divide(served, direct)) - 1
    medians = [f"{1000 * statistics.median(times):.1f}" for times in (direct, served, outside)]
    print_table(
        ["plain call, ms", "one client, ms", "of which outside the pipeline, ms", "added"],
        [[*medians, f"{added:.1%}"]],
    )
    return references, statistics.mean(direct)


def crowded(process, port: int, orders, references, own: float, requests: int) -> None:
    memory = []

    def client(k: int) -> str:
        if k % (requests // 10) == 0:
            memory.append(process.memory_info().rss / 2**20)
        if k % 5 == 4:  # Some leave the queue, and some a running request.
            post(port, orders[k % ORDERS], random.Random(k).uniform(0, CLIENTS * own))
            return "abandoned"
        answer, body = post(port, orders[k % ORDERS])
        if answer.status != 200:
            return "5xx" if answer.status >= 500 else "4xx"
        image = Image.open(io.BytesIO(base64.b64decode(json.loads(body)["data"][0]["b64_json"])))
        return "right" if np.abs(image - references[k % ORDERS]).max() <= 1 else "wrong"

    before, start = images_made(port), time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        counts = Counter(pool.map(client, range(requests)))
    seconds, made = time.perf_counter() - start, images_made(port) - before
    memory.append(process.memory_info().rss / 2**20)
    kinds = ["right", "wrong", "abandoned", "4xx", "5xx"]
    added = f"{seconds / made / own - 1:.1%}"
    print_table(
        [*kinds, "images made", "seconds", "added to each"],
        [[*(counts[kind] for kind in kinds), made, f"{seconds:.0f}", added]],
    )
    print("MiB at each tenth of the run:", *(f"{mib:.1f}" for mib in memory))


def post(port: int, order: dict, patience: float | None = None):
    """The answer and its body, unless the client hangs up after `patience` seconds."""
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("POST", "/v1/images/generations", json.dumps(order).encode())
        if patience is not None:
            return time.sleep(patience)
        answer = connection.getresponse()
        return answer, answer.read()


def get(port: int, route: str) -> str:
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", route)
        return connection.getresponse().read().decode()


def images_made(port: int) -> int:
    return int(re.search(r"picard_sampling_seconds_count (\d+)", get(port, "/metrics"))[1])
