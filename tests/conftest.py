import gc
import os
from contextlib import nullcontext

os.environ.setdefault("HF_HUB_OFFLINE", "1")  # Only `make test-hub` asks the hub for anything.

import pytest
import simulated
import torch
from diffusers import StableDiffusionPipeline
from helpers import quiet

from picard_diffusion import DEMO_MODEL


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PICARD_DIFFUSION_CACHE", str(tmp_path / "timings"))


@pytest.fixture
def stock():
    """The bundled, trained model in the stock pipeline."""
    return quiet(StableDiffusionPipeline.from_pretrained(DEMO_MODEL))


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.cuda)])
def gpu(request):
    """The device "cuda": a simulated one everywhere, and the real one where there is one."""
    with simulated.gpu() if request.param == "simulated" else nullcontext():
        yield "cuda"


def pytest_collection_finish():
    gc.freeze()  # Or each full collection would search all of torch and diffusers.


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs CUDA")
    if item.get_closest_marker("hub") and os.environ["HF_HUB_OFFLINE"] != "0":
        pytest.skip("downloads a model: run make test-hub")
