"""What `picard-diffusion serve` says before it serves, and the models that it can serve."""

import io
import socket
import sys

import openai
import pytest
import tiny
import zoo
from click.testing import CliRunner
from fastapi.testclient import TestClient
from helpers import draw, seeded, slow, use
from PIL import Image
from serving import STEPS, distance, encoded, opened, running
from zoo.inputs import photo

from picard_diffusion import parallelize
from picard_diffusion.cli import main
from picard_diffusion.loading.models import load_pipeline
from picard_diffusion.service import server
from picard_diffusion.service.served_model import class_to_serve
from picard_diffusion.settings.model import Settings


def failure(*flags, key=None):
    result = CliRunner().invoke(main, ["serve", *flags], env={"PICARD_DIFFUSION_API_KEY": key})
    assert result.exit_code == 1
    return result.stderr.splitlines()


@pytest.mark.parametrize("module", ["fastapi", "uvicorn", "prometheus_client", "python_multipart"])
def test_a_missing_extra_is_named_in_one_line(monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    (line,) = failure()
    assert 'pip install "picard-diffusion[serve]"' in line


def test_a_taken_port_and_a_default_past_the_limit_are_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        (line,) = failure(f"--port={taken.getsockname()[1]}")
    assert "Choose another --host or --port" in line
    assert "--max-pixels" in failure("--size=64x64", "--max-pixels=1024")[0]


@pytest.mark.parametrize(
    ("host", "key", "warns"),
    [
        ("0.0.0.0", None, True),
        ("0.0.0.0", " ", True),
        ("0.0.0.0", "k", False),
        ("127.0.0.1", None, False),
    ],
)
def test_a_warning_beyond_loopback_without_a_key(tmp_path, host, key, warns):
    """The model is an empty folder, so nothing ever listens."""
    *notes, error = failure(f"--host={host}", "--port=0", f"--model={tmp_path}", key=key)
    assert "Cannot load" in error
    assert any("no API key" in line for line in notes) == warns


def test_bad_flags_of_the_service_are_named_before_the_model_loads(tmp_path):
    (tmp_path / "file").touch()
    for flags, words in [
        ("--cors=localhost:5173", "such as http://localhost:5173"),
        ("--cors=https://example.com/app", "no path"),
        ("--frames=305", "past --max-frames 301"),
        ("--video-gb=nan", "above 0"),
        (f"--video-folder={tmp_path / 'file'}", "Choose another --video-folder"),
    ]:
        (line,) = failure(flags, "--port=0", f"--model={tmp_path}")
        assert words in line
    assert "any web page" in failure("--cors=*", "--port=0", f"--model={tmp_path}")[0]


def test_a_video_model_names_its_missing_extra_before_the_weights_load(tmp_path, monkeypatch):
    (tmp_path / "model_index.json").write_text('{"_class_name": "WanPipeline"}')
    monkeypatch.setitem(sys.modules, "av", None)
    assert "picard-diffusion[video]" in failure("--port=0", f"--model={tmp_path}")[-1]


@pytest.fixture
def app_of(monkeypatch):
    """A client for the app that the command builds from some flags, which then never listens."""

    def build(*flags):
        apps = []
        monkeypatch.setattr(server.Server, "run", lambda self, _: apps.append(self.config.app))
        result = CliRunner().invoke(main, ["serve", "--port=0", "--device=cpu", *flags])
        assert result.exit_code == 0, result.stderr
        return TestClient(apps[0])

    return build


def test_the_flags_scheduler_does_not_leak_into_a_requests(app_of, stock):
    client = app_of("--scheduler=dpm++-karras", "--window=1", "--cors=HTTPS://Example.com:443/")
    order = {"prompt": "a bag", "seed": 1, "steps": 4, "scheduler": "euler"}
    answer = client.post("/generate", json=order, headers={"Origin": "https://example.com"})
    expected = draw(use(stock, "EulerDiscrete"), "a bag", 1, 4, output_type="pil").images[0]
    assert distance(Image.open(io.BytesIO(answer.content)), expected) == 0
    assert answer.headers["Access-Control-Allow-Origin"] == "https://example.com"


def test_a_depth_is_served_with_its_own_schedulers_only(app_of, stock):
    client, order = app_of("--depth=4"), {"prompt": "a bag", "seed": 1, "steps": 4}
    expected = draw(parallelize(use(stock, "Picard"), depth=4), "a bag", 1, 4, output_type="pil")
    answer = client.post("/generate", json=order)
    assert distance(Image.open(io.BytesIO(answer.content)), expected.images[0]) == 0
    assert answer.headers["X-Picard-Rounds"] == str(expected.report.rounds)
    assert "picard-ode" in client.post("/generate", json=order | {"scheduler": "ddim"}).text


def test_both_routes_mean_by_a_field_what_generate_does():
    """Qwen-Image ignores the argument that others call their guidance."""
    stock, _ = zoo.build("QwenImagePipeline")
    fields = {"prompt": "a red bag", "seed": 3, "guidance": 2.5}
    with running(stock, size="32x16") as service:
        answer = service.api.images.generate(prompt="a red bag", extra_body=fields)
        plain = service.http.post("/generate", json=fields)
    arguments = {"width": 32, "height": 16, "true_cfg_scale": 2.5, "negative_prompt": " "}
    expected = stock("a red bag", num_inference_steps=STEPS, generator=seeded(3), **arguments)[0][0]
    assert distance(opened(answer.data[0]), expected) <= 2
    assert distance(Image.open(io.BytesIO(plain.content)), expected) <= 2
    assert int(plain.headers["X-Picard-Rounds"]) < STEPS


def test_a_seed_also_fixes_noise_that_a_loop_draws_globally():
    stock, _ = zoo.build("FluxPipeline")
    stock.scheduler.register_to_config(stochastic_sampling=True)
    with running(stock, size="16x16") as service:
        order = {"prompt": "a bag", "seed": 1}
        assert len({service.http.post("/generate", json=order).content for _ in range(2)}) == 1


@pytest.mark.parametrize(
    "name",
    [
        "StableDiffusionInstructPix2PixPipeline",
        slow("FluxFillPipeline"),
    ],
)
def test_an_editing_model_serves_edits_only(name, tmp_path):
    zoo.build(name)[0].save_pretrained(tmp_path / "model")
    stock = load_pipeline(Settings(model=str(tmp_path / "model")), False, class_to_serve)
    image = encoded(Image.new("RGBA" if "Fill" in name else "RGB", (16, 16)))
    with running(stock, size="16x16") as service:
        assert opened(service.api.images.edit(prompt="a", image=image).data[0]).size == (16, 16)
        with pytest.raises(openai.BadRequestError, match="needs image"):
            service.api.images.generate(prompt="a")


@pytest.mark.slow
def test_a_reference_image_may_be_larger_than_the_limit_on_results():
    stock, _ = zoo.build("QwenImageEditPipeline")
    reference = photo(300)
    with running(stock, size="256x256", max_pixels=256**2) as service:
        answer = service.api.images.edit(
            prompt="a", image=encoded(reference), extra_body={"seed": 1}
        )
    arguments = {"negative_prompt": " ", "width": 256, "height": 256, "num_inference_steps": STEPS}
    expected = stock(reference, "a", generator=seeded(1), **arguments).images[0]
    assert distance(opened(answer.data[0]), expected) <= 2


def test_an_inpainting_model_serves_edits_only():
    stock = tiny.build("StableDiffusion", in_channels=9)[0]
    with running(stock) as service:
        hole = encoded(Image.new("RGBA", (16, 16)))
        assert opened(service.api.images.edit(prompt="a", image=hole).data[0]).size == (16, 16)
        with pytest.raises(openai.BadRequestError, match="needs image and mask"):
            service.api.images.generate(prompt="a")


def test_a_model_with_no_prompt_or_size_takes_its_own_size_and_no_prompt():
    stock = tiny.build("DDPM")[0]
    stock.unet.register_to_config(sample_size=16)
    with running(stock) as service:
        assert opened(service.api.images.generate(prompt="a", size="16x16").data[0]).width == 16
        assert service.http.post("/generate", json={"width": 16, "height": 16}).status_code == 200
        with pytest.raises(openai.BadRequestError, match="its own, 16x16"):
            service.api.images.generate(prompt="a", size="32x32")


def test_a_flagged_image_and_a_fault_each_cost_one_run(stock):
    verdicts = [False, True, True, RuntimeError("broken"), False]

    def check(image, *_):
        if isinstance(verdict := verdicts.pop(0), Exception):
            raise verdict
        return image, [verdict]

    stock.run_safety_checker = check
    with running(stock, window=1) as service:
        images = service.api.with_options(max_retries=2).images
        with pytest.raises(openai.BadRequestError, match="safety checker") as refused:
            images.generate(prompt="a")
        assert refused.value.code == "moderation_blocked"
        flagged = service.http.post("/generate", json={"prompt": "a"})
        assert (flagged.status_code, flagged.headers["X-Picard-Flagged"]) == (200, "true")
        with pytest.raises(openai.InternalServerError):
            images.generate(prompt="a")
        assert (
            "X-Picard-Flagged" not in service.http.post("/generate", json={"prompt": "a"}).headers
        )
        assert service.http.post("/generate", json={}).status_code == 422
