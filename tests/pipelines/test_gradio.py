"""Real Gradio apps on loopback. They need the `gradio` extra."""

import os
import re
import threading
import types
from contextlib import contextmanager

import pytest
import tiny
from helpers import ROOT, assert_same, free_port, seeded

from picard_diffusion import parallelize

pytestmark = pytest.mark.slow


@pytest.fixture
def gradio(monkeypatch, tmp_path):
    monkeypatch.setenv("GRADIO_ANALYTICS_ENABLED", "False")
    monkeypatch.setenv("GRADIO_TEMP_DIR", os.fspath(tmp_path))
    monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
    return pytest.importorskip("gradio")


@contextmanager
def client_of(app):
    from gradio_client import Client

    where = {"server_name": "127.0.0.1", "server_port": free_port()}
    app.launch(**where, share=False, ssr_mode=False, prevent_thread_lock=True, quiet=True)
    try:
        client = Client(app.local_url, verbose=False, analytics_enabled=False)
        yield client
        client.close()
    finally:
        app.close()


def test_a_tracked_bar_loses_no_steps(gradio):
    (pipe, arguments), outputs = tiny.build("DDPM"), []
    arguments["num_inference_steps"] = 24
    tracked = gradio.Progress(track_tqdm=True)

    def generate(progress=tracked):
        for one in (pipe, parallelize(pipe, window=4, tolerance=0)):
            outputs.append(one(**arguments, generator=seeded()))

    with gradio.Blocks(analytics_enabled=False) as app:
        gradio.Button().click(generate)
    with client_of(app) as client:
        client.predict(api_name="/generate")
    expected, output = outputs
    assert_same(output.images, expected.images)
    assert output.report.evaluations > output.report.steps == 24


def test_the_manuals_app_previews_and_stops(gradio):
    [source] = re.findall(
        r"^```text\n(.*?)^```", (ROOT / "docs/web-app.md").read_text(), re.M | re.S
    )
    example, previewed, pressed = types.ModuleType("app"), threading.Event(), threading.Event()
    exec(source, vars(example))

    def hold(*_):
        previewed.set()
        pressed.wait(120)

    with client_of(example.app) as client:
        (whole := client.submit("a bag", api_name="/generate")).result(300)
        assert len(whole.outputs()) == 7
        with example.pipe.vae.decoder.register_forward_pre_hook(hold):
            stopped = client.submit("a bag", api_name="/generate")
            assert previewed.wait(120)
            client.predict(api_name="/stop")
            pressed.set()
            stopped.result(300)
        assert len(stopped.outputs()) == 2
