"""The command and scripts/serve.py as real processes: one test for each slow start-up."""

import io
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import av
import httpx
import numpy as np
import psutil
import pytest
import zoo
from helpers import PROMPTS, ROOT, draw, free_port, rank_environments, seeded, use
from PIL import Image
from serving import KEY, clients, distance, encoded, opened, send, until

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


@contextmanager
def launched(arguments, environments):
    """The clients of a service that is ready, and its ranks."""
    port = free_port()
    command = [sys.executable, *arguments, f"--port={port}"]
    ranks = [psutil.Popen(command, env=env) for env in environments]

    def is_ready():
        assert all(rank.poll() is None for rank in ranks)
        with suppress(httpx.TransportError):
            return service.http.get("/health").is_success

    try:
        with clients(f"http://127.0.0.1:{port}") as service:
            until(is_ready)
            yield service, ranks
    finally:
        for rank in ranks:
            if rank.poll() is None:
                for process in (*rank.children(), rank):
                    process.kill()
            rank.wait()


@pytest.fixture
def script():
    with launched([ROOT / "scripts/serve.py", "--window=4", f"--queue={QUEUE}"], [None]) as started:
        yield started


@pytest.fixture
def two_ranks(tmp_path, capfd):
    config = tmp_path / "settings.yaml"
    config.write_text("scheduler: euler\nsteps: 9\nwindow: 2\nprompt: unused\nseed: 3\n")
    arguments = ["-m", "picard_diffusion", "serve", f"--config={config}", "--window=4"]
    environments = [env | {"PICARD_DIFFUSION_API_KEY": KEY} for env in rank_environments(2)]
    with launched(arguments, environments) as started:
        yield started


@pytest.mark.slow
def test_a_day_in_the_life_of_two_ranks(two_ranks, stock, capfd):
    service, ranks = two_ranks
    generate = service.api.images.with_raw_response.generate
    assert service.http.get("/v1/models", headers={"Authorization": ""}).status_code == 401

    with send(service, steps=900):
        service.until_started(1)
    service.until_pending(0)
    assert service.metric("picard_rounds_total") == 0

    edit = service.api.images.with_raw_response.edit
    answer = edit(prompt="a bag", image=encoded(Image.new("RGBA", (32, 32))))
    assert answer.headers["X-Picard-Ranks"] == "2"

    with ThreadPoolExecutor(1) as pool:
        last = pool.submit(generate, prompt="a red bag", n=3, extra_body={"seed": 2})
        service.until_started(3)
        for rank in ranks:
            rank.send_signal(signal.SIGTERM)
    fast = parallelize(use(stock, "EulerDiscrete"), window=4)
    expected = draw(fast, "a red bag", 4, 9, output_type="pil")
    assert distance(opened(last.result().parse().data[2]), expected.images[0]) <= 1
    assert [last.result().headers[f"X-Picard-{name}"] for name in ("Ranks", "Window")] == ["2", "4"]
    assert [rank.wait(timeout=60) for rank in ranks] == [0, 0]
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.slow
def test_two_ranks_under_torchrun_with_two_calls_a_step(tmp_path, capfd):
    stock, _ = zoo.build("QwenImagePipeline")
    stock.save_pretrained(tmp_path / "model")
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    flags = [f"--model={tmp_path / 'model'}", "--size=32", "--steps=12", "--window=2"]
    arguments = [
        *launcher,
        f"--master-port={free_port()}",
        "-m",
        "picard_diffusion",
        "serve",
        *flags,
    ]
    with launched(arguments, rank_environments(1)) as (service, [torchrun]):
        with send(service, steps=1000):
            service.until_started(1)
        service.until_pending(0)
        assert service.metric("picard_rounds_total") == 0

        with ThreadPoolExecutor(1) as pool:
            generate = service.api.images.with_raw_response.generate
            last = pool.submit(generate, prompt="a red bag", n=10, extra_body={"seed": 0})
            service.until_started(2)
            torchrun.terminate()
        torchrun.wait(timeout=60)
    arguments = {"negative_prompt": " ", "width": 32, "height": 32, "num_inference_steps": 12}
    expected = stock("a red bag", generator=seeded(9), **arguments).images[0]
    assert distance(opened(last.result().parse().data[9]), expected) <= 2
    assert last.result().headers["X-Picard-Ranks"] == "2"
    assert int(last.result().headers["X-Picard-Rounds"]) < 10 * 12
    assert "Finishing the running request" in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Sora API:DeprecationWarning")
def test_video_jobs_on_two_devices_and_after_a_restart(tmp_path, capfd):
    stock, _ = zoo.build("WanPipeline")
    stock.save_pretrained(tmp_path / "model")
    flags = ["--size=32", "--frames=5", "--steps=8", "--window=2", "--tolerance=0"]
    flags += [f"--model={tmp_path / 'model'}", f"--video-folder={tmp_path / 'clips'}"]
    arguments = ["-m", "picard_diffusion", "serve", *flags]
    with launched([*arguments, "--devices=cpu,cpu"], [None]) as (service, [process]):
        endless = service.videos.create(prompt="a coat", extra_body={"steps": 1000})
        job = service.videos.create(prompt="a red bag", extra_body={"seed": 1})
        until(lambda: service.videos.retrieve(endless.id).progress)
        service.videos.delete(endless.id)
        service.until_started(2)
        process.send_signal(signal.SIGTERM)
        assert process.wait(timeout=120) == 0
    with launched(arguments, [None]) as (service, _):
        [kept] = service.videos.list()
        clip = service.videos.download_content(job.id).content
    assert (kept.status, kept.report["ranks"]) == ("completed", 2)
    sizes = {"width": 32, "height": 32, "num_frames": 5, "num_inference_steps": 8}

    def error(seed):
        """Against the stock frames, which the MP4 only approaches."""
        frames = stock("a red bag", generator=seeded(seed), **sizes).frames[0]
        with av.open(io.BytesIO(clip)) as container:
            ours = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
        return np.abs((np.stack(ours) - 255 * frames) @ [0.299, 0.587, 0.114]).mean()

    assert error(1) < error(2) / 3
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.slow
def test_a_day_in_the_life_of_the_script(script, stock):
    service, ranks = script
    client = service.http

    def order(k, steps=10):
        return client.post("/generate", json={"prompt": PROMPTS[k % 5], "seed": k, "steps": steps})

    for body in (b"not json", b'{"prompt": "a bag", "guidance": NaN}', b'{"prompt": "\\ud800"}'):
        assert client.post("/generate", content=body).status_code == 422
    assert client.post("/generate", content=iter([b" " * 20_000] * 2)).status_code == 413

    with ThreadPoolExecutor(12) as pool:
        answers = list(pool.map(order, range(QUEUE + 1)))
        flood = {answer.status_code for answer in pool.map(order, range(12), [30] * 12)}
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


def test_the_scripts_app_answers_with_the_pipelines_image(stock):
    from fastapi.testclient import TestClient
    from serve import create_app

    client = TestClient(create_app(parallelize(stock, window=1), QUEUE))
    answer = client.post("/generate", json={"prompt": "a bag", "seed": 2, "steps": 3})
    expected = draw(stock, "a bag", 2, 3, output_type="pil").images[0]
    assert distance(Image.open(io.BytesIO(answer.content)), expected) == 0
    for bad in BAD_ORDERS:
        assert client.post("/generate", json=bad).status_code == 422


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
