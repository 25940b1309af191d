"""OpenAI's video API, through OpenAI's client, on a small Wan."""

import base64
import errno
import io
import os
import shutil
import signal
import threading
import weakref
from contextlib import ExitStack
from types import SimpleNamespace
from typing import get_type_hints

import av
import openai
import pytest
import torch
import zoo
from diffusers import FlowMatchEulerDiscreteScheduler, WanImageToVideoPipeline
from front_ends import frames_encoded_by
from helpers import quiet, seeded, slow
from openai.types import Video, VideoCreateParams
from PIL import Image
from serving import STEPS, distance, encoded, error_of, gated, running, starting, until
from zoo.inputs import photo

from picard_diffusion import parallelize
from picard_diffusion.service import job_store, video_jobs
from picard_diffusion.service import server as server_module
from picard_diffusion.service.job_store import JobStore

pytestmark = pytest.mark.filterwarnings("ignore:The Sora API:DeprecationWarning")

VIDEOS = "/v1/videos"
SMALL = {"size": "32x32", "frames": 5}
QUICK = {"steps": 1, "frames": 1, "size": "16x16"}


@pytest.fixture(scope="module")
def wan():
    return zoo.build("WanPipeline")[0]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("clips")


@pytest.fixture(scope="module")
def service(wan, folder):
    with running(wan, window=3, tolerance=0, store=JobStore(folder), **SMALL) as ours:
        yield ours


@pytest.fixture
def frames(monkeypatch):
    return frames_encoded_by(video_jobs, monkeypatch)


def make(service, image=openai.omit, **fields):
    return service.videos.create_and_poll(
        prompt="a red bag", input_reference=image, extra_body=fields, poll_interval_ms=30
    )


def start(service, **fields):
    return service.videos.create(prompt="a red bag", extra_body=fields).id


def ended(service, name):
    return service.videos.poll(name, poll_interval_ms=30)


def expected(pipe, seed, **arguments):
    arguments = {
        "width": 32,
        "height": 32,
        "num_frames": 5,
        "num_inference_steps": STEPS,
    } | arguments
    return pipe(prompt="a red bag", generator=seeded(seed), output_type="pil", **arguments).frames[
        0
    ]


def clip_distance(one, other):
    return max(distance(*pair) for pair in zip(one, other, strict=True))


def test_a_job_makes_the_stock_pipelines_clip(service, wan, frames, folder):
    before = service.metric("picard_rounds_total"), service.metric("picard_video_bytes")
    ours = {"seed": 3, "guidance": 2, "negative_prompt": "blue", "fps": 8}
    queued = service.videos.create(
        prompt="a red bag", model="sora-2", size="48x32", seconds="1", extra_body=ours
    )
    assert (queued.status, queued.progress, queued.completed_at) == ("queued", 0, None)
    job = ended(service, queued.id)
    assert (job.status, job.progress, job.error, job.seed) == ("completed", 100, None, 3)
    assert (job.size, job.seconds) == (queued.size, queued.seconds) == ("48x32", "1.12")
    assert job.expires_at == job.completed_at + 24 * 3600
    for state in (queued, job):
        Video.model_validate(state.to_dict(warnings=False) | {"size": "1280x720"})
    stock = expected(wan, 3, width=48, num_frames=9, guidance_scale=2, negative_prompt="blue")
    assert clip_distance(frames[0], stock) <= 1

    answer = service.videos.download_content(job.id)
    assert answer.content == (folder / f"{job.id}.mp4").read_bytes()
    with av.open(io.BytesIO(answer.content)) as container:
        [stream] = container.streams
        assert (stream.width, stream.height, stream.frames, stream.average_rate) == (48, 32, 9, 8)
    assert answer.response.headers["Content-Type"] == "video/mp4"
    assert answer.response.headers["X-Picard-Rounds"] == str(job.report["rounds"])
    part = service.http.get(f"{VIDEOS}/{job.id}/content", headers={"Range": "bytes=4-7"})
    assert (part.status_code, part.content) == (206, b"ftyp")
    assert job.report["devices"] == 1
    assert service.metric("picard_rounds_total") == before[0] + job.report["rounds"]
    assert service.metric("picard_video_bytes") == before[1] + len(answer.content)
    with pytest.raises(openai.BadRequestError, match="no thumbnails"):
        service.videos.download_content(job.id, variant="thumbnail")

    deleted = service.api.videos.delete(job.id)
    assert (deleted.id, deleted.deleted) == (job.id, True)
    assert not list(folder.glob(f"{job.id}*"))
    for method in (service.videos.retrieve, service.videos.download_content, service.videos.delete):
        with pytest.raises(openai.NotFoundError, match="no video with that id"):
            method(job.id)


def test_json_as_sglang_spells_it_with_another_scheduler(service, wan, frames):
    order = {"prompt": "a red bag", "seed": 1, "seconds": 4, "num_frames": 5, "guidance_scale": 1}
    order |= {"num_inference_steps": 3, "scheduler": "euler"}
    job = ended(service, service.http.post(VIDEOS, json=order).json()["id"])
    assert (job.frames, job.fps, job.seconds) == (5, 16, "0.31")
    euler = FlowMatchEulerDiscreteScheduler(shift=wan.scheduler.config.flow_shift)
    stock = quiet(type(wan)(**wan.components | {"scheduler": euler}))
    assert (
        clip_distance(frames[0], expected(stock, 1, guidance_scale=1, num_inference_steps=3)) <= 1
    )


def test_a_job_may_interpolate(frames):
    wan = zoo.build("WanPipeline")[0]
    # With random weights there, the output would jump from step to step.
    torch.nn.init.zeros_(wan.transformer.condition_embedder.time_embedder.linear_1.weight)
    with running(wan, window=1, **SMALL) as service:
        job = make(service, seed=1, steps=24, guidance=1, fidelity="close")
    close = parallelize(wan, window=1, fidelity="close")
    clip = expected(close, 1, guidance_scale=1, num_inference_steps=24)
    assert clip_distance(frames[0], clip) == 0
    assert job.report["interpolated"] == close.last_report.interpolated > 0


@pytest.mark.parametrize(
    "name", ["WanPipeline:per-token-timesteps", slow("WanImageToVideoPipeline")]
)
def test_a_clip_starts_from_a_file_or_a_data_url(name, frames):
    pipe, image = zoo.build(name)[0], photo(48)
    url = "data:image/png;base64," + base64.b64encode(encoded(image)).decode()
    ours = {"seed": 2, "steps": 2}
    with running(pipe, window=1, **SMALL) as service:
        make(service, encoded(image), **ours)
        make(service, input_reference={"image_url": url}, **ours)
        for reference in (url, {"image_url": url}):
            order = ours | {"prompt": "a red bag", "input_reference": reference}
            ended(service, service.http.post(VIDEOS, json=order).json()["id"])
        if name.startswith("WanPipeline"):  # Wan 2.2's 5B model does both.
            assert make(service, **ours).status == "completed"
            pipe = quiet(WanImageToVideoPipeline(**pipe.components, expand_timesteps=True))
        else:
            with pytest.raises(openai.BadRequestError, match="Send input_reference"):
                make(service)
    first = image.resize((32, 32), Image.Resampling.LANCZOS)
    stock = expected(pipe, 2, image=first, num_inference_steps=2)
    assert [clip_distance(clip, stock) for clip in frames[:4]] == [0] * 4


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("prompt", None, "Missing"),
        ("size", "40x32", "divide by 16"),
        ("size", "1280x720", "4,096 pixels"),
        ("frames", 6, "5 or 9"),
        ("frames", 25, "limit of 21"),
        ("seconds", "4", "65 frames are past"),
        ("seconds", "long", "number"),
        ("scheduler", "ddim", "does not fit"),
        ("fidelity", "high", "'close'"),
        ("frame", 5, "Did you mean 'frames'"),
        ("input_reference", "in.png", "opens no other URLs"),
        ("input_reference", {"file_id": "file-1"}, "opens no other URLs"),
        ("input_reference", "data:image/png;base64,AAAA", "damaged"),
    ],
)
def test_a_bad_field_is_named_at_once_and_makes_no_job(service, name, value, words):
    before = service.http.get(VIDEOS).json()
    error = error_of(service.http.post(VIDEOS, json={"prompt": "a", name: value}), 400)
    assert (error.param, words in error.message) == (name, True)
    assert service.http.get(VIDEOS).json() == before


def test_every_published_field_is_known(service):
    for name in get_type_hints(VideoCreateParams).keys() - {"prompt"}:
        answer = service.http.post(VIDEOS, json={name: "?", "prompt": "a", "frames": 6})
        assert error_of(answer, 400).code != "unknown_parameter"


def test_a_text_to_video_model_says_what_it_does_not_do(service):
    with pytest.raises(openai.BadRequestError, match="Leave out input_reference"):
        make(service, encoded(photo(16)))
    with pytest.raises(openai.BadRequestError, match="makes video: POST /v1/videos"):
        service.api.images.generate(prompt="a")
    with pytest.raises(openai.BadRequestError, match="makes video"):
        service.api.images.edit(prompt="a", image=encoded(photo(16)))
    assert "makes video" in service.http.post("/generate", json={"prompt": "a"}).json()["detail"]
    assert VIDEOS in service.http.get("/openapi.json").json()["paths"]


def test_the_key_guards_every_route(service):
    one = f"{VIDEOS}/{make(service, **QUICK).id}"
    routes = [("POST", VIDEOS), ("GET", VIDEOS), ("GET", one), ("GET", f"{one}/content")]
    for method, route in [*routes, ("DELETE", one)]:
        error_of(service.http.request(method, route, headers={"Authorization": ""}), 401)


def test_the_list_has_pages_in_both_orders_even_while_it_is_emptied(service):
    names = [make(service, **QUICK).id for _ in range(3)]
    rising = [job.id for job in service.videos.list(limit=2, order="asc")]
    assert rising[-3:] == names
    assert [service.videos.delete(job.id).id for job in service.videos.list(limit=2)] == rising[
        ::-1
    ]
    assert list(service.videos.list()) == []
    assert error_of(service.http.get(VIDEOS, params={"limit": 0}), 400).param == "limit"


def test_jobs_share_the_queues_limit_and_can_be_cancelled(wan, tmp_path, caplog):
    with (
        running(wan, queue=1, window=1, store=JobStore(tmp_path), **SMALL) as service,
        gated(wan.transformer) as gate,
    ):
        gate.shut()
        first = start(service)
        until(lambda: gate.calls)
        second = start(service)
        assert [job.status for job in service.videos.list()] == ["queued", "in_progress"]
        with pytest.raises(openai.RateLimitError):
            start(service)
        with pytest.raises(openai.NotFoundError, match="not ready"):
            service.videos.download_content(first)

        service.videos.delete(second)
        third = start(service, steps=1, guidance=1)
        service.videos.delete(first)
        gate.open.set()
        assert ended(service, third).status == "completed"
        assert gate.calls == 2
        assert [job.id for job in service.videos.list()] == [third]
        assert service.metric("picard_video_jobs_total", status="cancelled") == 2
        assert service.metric("picard_video_jobs_total") == 3
    assert {path.stem for path in tmp_path.glob("video_*")} == {third}
    assert "Traceback" not in caplog.text


def test_progress_follows_the_steps(wan):
    seen, meeting = [], threading.Barrier(2, timeout=60)

    def pause(*_):
        meeting.wait()
        meeting.wait()

    with running(wan, window=1, **SMALL) as service, wan.transformer.register_forward_hook(pause):
        name = start(service, steps=5, guidance=5)
        for _ in range(10):  # Guidance makes two calls a step.
            meeting.wait()
            seen.append(service.http.get(VIDEOS).json()["data"][0]["progress"])
            meeting.wait()
        assert ended(service, name).progress == 100
    assert seen == sorted(seen)
    assert sorted(set(seen))[:5] == [0, 19, 38, 57, 76]


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (torch.OutOfMemoryError("CUDA out of memory"), "out_of_memory"),
        (RuntimeError("Broken in /home/ann/model"), "server_error"),
        (ValueError("Cannot use /home/ann/model"), "invalid_value"),
    ],
)
def test_a_failed_job_says_why_and_the_service_goes_on(service, wan, error, code):
    tensors = []

    def fail(*_):
        tensors.append(weakref.ref(tensor := torch.zeros(1)))  # noqa: F841
        raise error

    with wan.text_encoder.register_forward_pre_hook(fail):
        job = make(service, **QUICK)
    Video.model_validate(job.to_dict(warnings=False) | {"size": "1280x720"})
    assert (job.status, job.error.code) == ("failed", code)
    assert tensors[0]() is None  # Though the error lives on.
    assert "ann" not in job.error.message.split("/")
    with pytest.raises(openai.NotFoundError, match="This video failed"):
        service.videos.download_content(job.id)
    assert make(service, **QUICK).status == "completed"


def test_a_full_disk_refuses_a_new_job_and_fails_a_running_one(
    service, wan, folder, monkeypatch, caplog
):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
        assert error_of(service.http.post(VIDEOS, json={"prompt": "a"}), 507).code == "storage_full"
    with monkeypatch.context() as patch:
        with gated(wan.text_encoder) as gate:
            gate.shut()
            name = start(service, **QUICK)
            patch.setattr(os, "fsync", full)
        assert ended(service, name).error.code == "storage_full"
    assert str(folder / f"{name}.mp4") in caplog.text
    assert not [*folder.glob(f"{name}.mp4"), *folder.glob("*.tmp")]
    assert make(service, **QUICK).status == "completed"


def test_an_idle_service_deletes_a_clip_that_has_expired(service, folder, monkeypatch):
    job = make(service, **QUICK)
    monkeypatch.setattr(server_module, "_TICKS_BETWEEN_SWEEPS", 1)
    monkeypatch.setattr(job_store, "time", SimpleNamespace(time=lambda: job.expires_at))
    until(lambda: not list(folder.glob("video_*")))
    error_of(service.http.get(f"{VIDEOS}/{job.id}"), 404)


@pytest.mark.parametrize("twice", [False, True], ids=["SIGTERM", "Ctrl-C twice"])
def test_stopping_finishes_the_running_job_and_a_restart_has_them_all(
    wan, tmp_path, monkeypatch, twice
):
    monkeypatch.setattr(server_module, "GRACE_SECONDS", 60)
    settings = {"window": 1, "size": "16x16", "frames": 1}
    with ExitStack() as stack:
        server, thread, service = stack.enter_context(
            starting(wan, store=JobStore(tmp_path), **settings)
        )
        until(lambda: server.started)
        gate = stack.enter_context(gated(wan.transformer))
        gate.shut()
        first, second = start(service), start(service)
        until(lambda: gate.calls)
        server.handle_exit(signal.SIGTERM, None)
        assert ended(service, second).error.code == "service_unavailable"
        error_of(service.http.post(VIDEOS, json={"prompt": "a"}), 503)
        if not twice:
            gate.open.set()
            assert ended(service, first).status == "completed"
            clip = service.videos.download_content(first).content
        server.handle_exit(signal.SIGINT, None)
        until(lambda: not server.server_state.connections)
        gate.open.set()
        until(lambda: not thread.is_alive())
    with running(wan, store=JobStore(tmp_path), **settings) as service:
        statuses = [job.status for job in service.videos.list(order="asc")]
        assert statuses == ["failed" if twice else "completed", "failed"]
        assert twice or service.videos.download_content(first).content == clip
