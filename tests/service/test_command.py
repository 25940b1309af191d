"""What `picard-diffusion serve` says before it serves, and the models that it can serve."""

import socket
import sys

import openai
import pytest
import tiny
from click.testing import CliRunner
from PIL import Image
from serving import encoded, opened, running

from picard_diffusion.cli import main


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


def test_an_inpainting_model_serves_edits_only():
    stock = tiny.build("StableDiffusion", in_channels=9)[0]
    with running(stock) as service:
        hole = encoded(Image.new("RGBA", (16, 16)))
        assert opened(service.api.images.edit(prompt="a", image=hole).data[0]).size == (16, 16)
        with pytest.raises(openai.BadRequestError, match="needs image and mask"):
            service.api.images.generate(prompt="a")
