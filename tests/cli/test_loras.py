"""Several LoRAs, and the two experts of Wan 2.2."""

import copy
from pathlib import Path

import numpy as np
import pytest
import tiny
import torch
import zoo
from front_ends import read_settings
from helpers import slow
from peft import get_peft_model_state_dict
from terminal import EXACT, assert_stock_image, pixels, refusal, run

from picard_diffusion.loading.models import load_pipeline
from picard_diffusion.settings.model import Settings
from picard_diffusion.settings.stored import write_settings


def saved_lora(pipe, network, name):
    """Save a random LoRA, and give what it adds to each weight."""
    tiny.add_lora(twin := copy.deepcopy(network))
    pipe.save_lora_weights(".", get_peft_model_state_dict(twin), weight_name=f"{name}.safetensors")
    layers = ((path, x) for path, x in twin.named_modules() if hasattr(x, "lora_A"))
    return {f"{path}.weight": layer.get_delta_weight("default") for path, layer in layers}


@torch.no_grad()
def add(network, deltas, scale):
    for name, delta in deltas.items():
        network.get_parameter(name).add_(scale * delta)


def test_two_loras_have_their_own_scales_and_come_back_from_the_png(stock, tmp_path, monkeypatch):
    deltas = [saved_lora(stock, stock.unet, name) for name in "ab"]
    flags = "--lora a.safetensors --lora-scale 0.8 --lora b.safetensors --lora-scale -0.3"
    run(f"'a bag' {EXACT} {flags} -o out.png")
    for one, scale in zip(deltas, (0.8, -0.3), strict=True):
        add(stock.unet, one, scale)
    assert_stock_image("out.png", stock)

    monkeypatch.chdir(tmp_path)
    Path("work").rename("moved")
    run("--config moved/out.png --device cpu -o again.png")
    assert np.array_equal(pixels("moved/out.png"), pixels("again.png"))
    write_settings(settings := read_settings(Path("again.png")), Path("again.yaml"), False)
    assert read_settings(Path("again.yaml")) == settings
    assert tmp_path.name not in Path("again.yaml").read_text()


@pytest.mark.parametrize(
    ("expert", "scales"),
    [({}, (0.5, 0.5)), ({"lora_expert": "low"}, (0, 0.5)), slow({"lora_expert": "high"}, (0.5, 0))],
)
@torch.no_grad()
def test_a_lora_reaches_both_experts_or_the_one_that_is_named(expert, scales):
    stock, _ = zoo.RECIPES["WanPipeline:two-transformers"].build("WanPipeline")
    stock.save_pretrained("model")
    deltas = saved_lora(stock, stock.transformer, "a")
    settings = Settings(model="model", lora="a.safetensors", lora_scale=0.5, device="cpu", **expert)
    pipe = load_pipeline(settings, allow_pickle=False)
    config = stock.transformer.config
    call = (
        torch.randn(1, config.in_channels, 1, 4, 4),
        torch.ones(1),
        torch.randn(1, 3, config.text_dim),
    )
    for name, scale in zip(("transformer", "transformer_2"), scales, strict=True):
        plain, loaded = getattr(stock, name)(*call)[0], getattr(pipe, name)(*call)[0]
        add(getattr(stock, name), deltas, scale)
        torch.testing.assert_close(loaded, getattr(stock, name)(*call)[0], atol=1e-4, rtol=0)
        assert torch.allclose(loaded, plain, atol=1e-4) == (scale == 0)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--lora a/b --lora a/c --lora-scale 0.5", "--lora-scale once for each"),
        ("--lora a/b --lora-expert high --lora-expert low", "--lora-expert once for each"),
        ("--lora a/b --lora-scale half", "--lora-scale cannot be 'half'"),
        ("--lora a/b --lora none.safetensors", "none.safetensors: there is no such file"),
        ("--lora a/b --lora-expert low", "no second expert"),
    ],
)
def test_loras_that_are_unclear_are_refused(flags, words):
    assert words in refusal(f"'a bag' {flags}")
