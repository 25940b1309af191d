"""The default dtype, on cards that compute in bfloat16 and on those that only emulate it."""

import json
from contextlib import nullcontext

import pytest
import simulated
import torch

from picard_diffusion.loading import models
from picard_diffusion.settings.model import Settings

T4, A100 = (7, 5), (8, 0)


class Asked(BaseException):
    """Ends the loading where the weights would be read, with the dtype that was asked for."""


@pytest.fixture
def dtype_of(tmp_path, monkeypatch):
    def load_folder(*_, torch_dtype, **__):
        raise Asked(torch_dtype["default"])

    def dtype_of(name, load=models.load_pipeline, **settings):
        network = "unet" if name == "StableDiffusion" else "transformer"
        index = {"_class_name": f"{name}Pipeline", network: ["diffusers", "Any"]}
        (tmp_path / "model_index.json").write_text(json.dumps(index))
        with pytest.raises(Asked) as asked:
            load(Settings(model=str(tmp_path), **settings), False)
        return asked.value.args[0]

    monkeypatch.setattr(models, "load_folder", load_folder)
    return dtype_of


@pytest.fixture
def old_and_new(monkeypatch):
    monkeypatch.setattr("torch.version.cuda", None)
    with simulated.gpu(count=3, capabilities=[A100, T4, A100]), monkeypatch.context() as patch:
        patch.setattr("torch.cuda.is_available", lambda: True)
        yield
        torch.cuda.set_device("cuda:0")


@pytest.mark.parametrize(
    ("name", "settings", "expected", "is_said"),
    [
        ("Flux", {"device": "cuda:0"}, torch.bfloat16, False),
        ("Flux", {"device": "cuda:1"}, torch.float16, True),
        ("QwenImage", {"device": "cuda:1"}, torch.float32, True),
        ("Flux", {"device": "cuda:1", "dtype": "bfloat16"}, torch.bfloat16, False),
        ("StableDiffusion", {"device": "cuda:1"}, torch.float16, False),
        ("Flux", {"device": "cpu"}, torch.float32, False),
    ],
)
def test_bfloat16_needs_a_card_that_has_it(
    old_and_new, dtype_of, capsys, name, settings, expected, is_said
):
    assert dtype_of(name, **settings) is expected
    assert ("cuda:1 only emulates bfloat16" in capsys.readouterr().err) == is_said


@pytest.mark.parametrize(("devices", "expected"), [("0,1", torch.float16), ("0,2", torch.bfloat16)])
def test_all_the_commands_devices_get_one_dtype(
    old_and_new, dtype_of, monkeypatch, devices, expected
):
    loads = []
    monkeypatch.setattr(models, "starting_workers", lambda _, f: nullcontext(loads.append(f)))
    assert dtype_of("Flux", models.load_parallel, devices=devices) is expected
    assert dtype_of("Flux", lambda settings, _: loads[0](settings), device="cuda:0") is expected


@pytest.mark.cuda
def test_the_default_on_this_card_agrees_with_torch(dtype_of):
    dtype = dtype_of("Flux", device="cuda:0")
    assert (dtype is torch.bfloat16) == torch.cuda.is_bf16_supported(including_emulation=False)
