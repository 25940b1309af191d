"""scripts/serve.py over real HTTP, on loopback."""

import io
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import numpy as np
import pytest
from helpers import PROMPTS, ROOT, draw, free_port, rank_environments
from PIL import Image

from picard_diffusion import parallelize

QUEUE = 3
BAD_ORDERS = [
    {},
    {"prompt": 5},
    {"prompt": "a" * 1001},
    {"prompt": "a bag", "steps": 0},
    {"prompt": "a bag", "steps": 251},
    {"prompt": "a bag", "width": 2048, "height": 32},
    {"prompt": "a bag", "width": 33, "height": 32},
    {"prompt": "a bag", "width": 32},
    {"prompt": "a bag", "seed": -1},
    {"prompt": "a bag", "stepz": 3},
]


@pytest.fixture(params=[1, 2], ids=["one-rank", "two-ranks"])
def service(request):
    port = free_port()
    command = [sys.executable, ROOT / "scripts/serve.py", f"--port={port}", "--window=4"]
    environments = rank_environments(2) if request.param == 2 else [None]
    ranks = [subprocess.Popen([*command, f"--queue={QUEUE}"], env=env) for env in environments]
    try:
        with httpx.Client(
            base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False
        ) as client:
            for _ in range(600):
                with suppress(httpx.TransportError):
                    if ranks[0].poll() is not None or client.get("/health").is_success:
                        break
                time.sleep(0.2)
            yield client, ranks
    finally:
        for rank in ranks:
            rank.kill()
            rank.wait()


def test_a_day_in_the_life_of_the_service(service, stock):
    """One test for each start-up, which is the slow part."""
    client, ranks = service

    def order(k, steps=10):
        return client.post("/generate", json={"prompt": PROMPTS[k % 5], "seed": k, "steps": steps})

    for bad in BAD_ORDERS:
        assert client.post("/generate", json=bad).status_code == 422
    for body in (b"not json", b'{"prompt": "a bag", "guidance": NaN}', b'{"prompt": "\\ud800"}'):
        assert client.post("/generate", content=body).status_code == 422
    assert client.post("/generate", content=iter([b" " * 20_000] * 2)).status_code == 413

    with ThreadPoolExecutor(12) as pool:
        answers = list(pool.map(order, range(QUEUE + 1)))
        flood = {answer.status_code for answer in pool.map(order, range(12), [100] * 12)}
    for k, answer in enumerate(answers):
        expected = draw(parallelize(stock, window=4), PROMPTS[k], k, 10, output_type="pil")
        image = np.asarray(Image.open(io.BytesIO(answer.content)), int)
        assert np.abs(image - np.asarray(expected.images[0])).max() <= 1
        assert answer.headers["X-Picard-Rounds"] == str(expected.report.rounds)
        assert answer.headers["X-Picard-Ranks"] == str(len(ranks))
    assert flood == {200, 429}
    assert client.get("/health").json() == {"status": "ok", "pending": 0}

    for rank in ranks:
        rank.send_signal(signal.SIGTERM)
    assert [rank.wait(timeout=30) for rank in ranks] == [0] * len(ranks)


def test_a_lost_rank_turns_the_health_route_red():
    from fastapi.testclient import TestClient
    from serve import create_app

    def pipe(**_):
        raise ConnectionError("Rank 1 is gone.")

    client = TestClient(create_app(pipe, QUEUE))
    assert client.get("/health").status_code == 200
    assert client.post("/generate", json={"prompt": "a bag"}).status_code == 503
    assert (client.get("/health").status_code, client.get("/health").json()) == (
        503,
        {"detail": "Rank 1 is gone."},
    )
