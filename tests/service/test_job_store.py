"""The limits of the folder of clips, and what a new service makes of it."""

import json
from contextlib import closing
from types import SimpleNamespace

import pytest

from picard_diffusion.service import job_store
from picard_diffusion.service.errors import Refusal
from picard_diffusion.service.job_store import Job, JobStore

NAME = "video_18e6d1c0a1b2c3d40123456789abcdef01234567"
VERSION_1 = """{"version": 1, "job": {"id": "video_18e6d1c0a1b2c3d40123456789abcdef01234567",
"object": "video", "status": "completed", "progress": 100, "created_at": 1800000000,
"completed_at": 1800000090, "expires_at": 1800086490, "remixed_from_video_id": null, "error": null,
"model": "wan", "prompt": "a red bag", "size": "832x480", "seconds": "5.06", "seed": 1,
"frames": 81, "fps": 16.0, "report": {"steps": 50, "rounds": 20, "evaluations": 70,
"interpolated": 0, "window": 4, "ranks": 4, "seed": 1, "seconds": 88.5}}}"""


def opened(folder, **limits):
    store = JobStore(folder, **limits)
    store.open()
    return closing(store)


def added(store, clip=None):
    job = Job(model="m", prompt="a", size="16x16", seconds="1", seed=0, frames=1, fps=1)
    store.add(job, 0)
    if clip is not None:
        store.complete(job, clip)
    return job


def clips(folder):
    return [path.read_bytes() for path in sorted(folder.glob("*.mp4"))]


def test_the_oldest_clips_give_way_and_one_past_the_limit_costs_none(tmp_path):
    with opened(tmp_path, max_bytes=6) as store:
        first, *_ = (added(store, clip) for clip in (b"aa", b"bb", b"cc", b"ddd"))
        assert (clips(tmp_path), store.clip_bytes, store.get(first.id)) == (
            [b"cc", b"ddd"],
            5,
            None,
        )
        with pytest.raises(Refusal, match="keeps at most 6"):
            added(store, b"e" * 7)
        assert clips(tmp_path) == [b"cc", b"ddd"]
    with opened(tmp_path, max_bytes=4):
        assert clips(tmp_path) == [b"ddd"]


def test_a_job_that_was_deleted_leaves_nothing_when_it_ends(tmp_path):
    with opened(tmp_path) as store:
        store.remove((job := added(store)).id)
        assert not store.complete(job, b"a")
        assert not store.fail(job, job_store.STOPPED)
        assert (store.oldest_first(), list(tmp_path.glob("video_*"))) == ([], [])


def test_after_a_crash_a_job_has_completed_if_its_clip_is_there(tmp_path):
    with opened(tmp_path) as store:
        store.clip_path(added(store)).write_bytes(b"a")
        added(store)
    with opened(tmp_path) as store:
        saved, lost = store.oldest_first()
    assert (saved.status, lost.status) == ("completed", "failed")
    assert lost.error["code"] == "service_unavailable"


def test_a_stored_job_opens_whole_and_expires_by_the_present_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(job_store, "time", SimpleNamespace(time=lambda: 1800003690))
    (tmp_path / f"{NAME}.json").write_text(VERSION_1)
    (tmp_path / f"{NAME}.mp4").write_bytes(b"a")
    with opened(tmp_path) as store:
        assert store.get(NAME).model_dump() == json.loads(VERSION_1)["job"]
    with opened(tmp_path, lifetime=3600):
        assert not list(tmp_path.glob("video_*"))


@pytest.mark.parametrize("record", ["", "[]", VERSION_1.replace('"version": 1', '"version": 2')])
def test_files_that_are_not_understood_are_left_alone(tmp_path, caplog, record):
    files = {f"{NAME}.json": record, f"{NAME}.mp4": "a", "video_1.mp4": "a", "video_1.json": "a"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with opened(tmp_path, max_bytes=0, lifetime=0) as store:
        assert store.oldest_first() == []
    assert {path.name: path.read_text() for path in tmp_path.glob("video_*")} == files
    assert NAME in caplog.text


def test_two_services_cannot_share_a_folder(tmp_path):
    with opened(tmp_path), pytest.raises(ValueError, match="Another service"):
        opened(tmp_path)
