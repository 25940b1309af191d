"""The swap-in class and `parallelize`: loading, saving, outputs and refusals."""

import inspect
import math

import pytest
import tiny
import torch
from diffusers import DiffusionPipeline, StableDiffusionPipeline
from helpers import batch_sizes, draw, psnr, quiet, use

import picard_diffusion
from picard_diffusion import DEMO_MODEL, PicardStableDiffusionPipeline, parallelize


def test_the_swap_in_class(stock):
    pipe = quiet(PicardStableDiffusionPipeline.from_pretrained(DEMO_MODEL))
    output, expected = draw(pipe, steps=50, window=16), draw(stock, steps=50)
    assert isinstance(pipe, StableDiffusionPipeline)
    assert type(output) is type(expected)
    assert list(output) == list(expected)
    assert psnr(output.images, expected.images) > 35
    assert (output.report.steps, output.report.window) == (50, 16)
    images, flagged = pipe("a bag", 40, 48, 3, window=2, return_dict=False)
    assert (images[0].size, flagged) == ((48, 40), None)


def test_the_bundled_model_draws_what_it_is_asked(stock):
    sneaker, dress = draw(stock, ["a red sneaker", "a blue dress"]).images
    assert (sneaker.mean((1, 2)).argmax(), dress.mean((1, 2)).argmax()) == (0, 2)
    extents = [[(i.amax(0) > 0.3).any(axis).sum() for axis in (0, 1)] for i in (sneaker, dress)]
    assert extents[0][0] > extents[0][1]
    assert extents[1][0] < extents[1][1]


def test_the_safety_checker_runs(stock):
    from transformers import CLIPImageProcessor

    class FlagEverything(torch.nn.Module):
        device = torch.device("cpu")

        def forward(self, images, clip_input):
            return 0 * images, [True] * len(images)

    stock.register_modules(safety_checker=FlagEverything(), feature_extractor=CLIPImageProcessor())
    output = draw(parallelize(stock, window=4), steps=4)
    assert output.nsfw_content_detected == [True]
    assert not output.images.any()


@pytest.mark.parametrize(
    "bad",
    [
        {"window": 0},
        {"window": 2.5},
        {"window": True},
        {"window": "fast"},
        {"tolerance": -0.1},
        {"tolerance": math.nan},
        {"tolerance": math.inf},
        {"depth": 0},
        {"depth": 5},
        {"max_batch_size": 0},
        {"timeout": 0},
        {"distributed": "no"},
    ],
    ids=str,
)
def test_impossible_settings_are_refused_before_any_work(stock, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        parallelize(stock, **bad)
    with batch_sizes(stock.text_encoder) as calls, pytest.raises(ValueError, match=next(iter(bad))):
        draw(parallelize(stock), **bad)
    assert not calls


def test_a_call_overrides_the_defaults_for_itself_only(stock):
    fast = parallelize(use(stock, "Picard"), window=4, depth=20)
    assert draw(fast, depth=None, window=2).report.window == 2
    assert draw(fast, depth=None).report.window == 4
    assert draw(fast).report.rounds == 25


def test_from_pipe_keeps_float16_on_shared_weights(stock):
    stock.to(torch.float16).vae.float()
    fast = PicardStableDiffusionPipeline.from_pipe(stock)
    assert fast.unet is stock.unet
    assert (stock.unet.dtype, stock.vae.dtype) == (torch.float16, torch.float32)
    assert fast.scheduler is not stock.scheduler
    assert fast.config.requires_safety_checker is False


@pytest.mark.parametrize("name", ["StableDiffusion", "StableDiffusionXLInpaint", "DDPM"])
def test_saved_folders_load_with_and_without_this_package(name, tmp_path):
    pipe, _ = tiny.build(name)
    parallelize(pipe).save_pretrained(tmp_path)
    loaded = [DiffusionPipeline.from_pretrained(tmp_path)]
    assert type(loaded[0]) is type(pipe)
    if name == "StableDiffusion":
        loaded.append(PicardStableDiffusionPipeline.from_pretrained(tmp_path))
    for other in loaded:
        assert all(map(torch.equal, other.unet.parameters(), pipe.unet.parameters()))


def test_a_subclass_that_keeps_the_stock_loop_saves_rounds(stock):
    class Renamed(StableDiffusionPipeline):
        pass

    assert draw(parallelize(quiet(Renamed.from_pipe(stock)), window=8)).report.rounds <= 12


def test_what_has_no_denoising_loop_is_refused_by_name(stock):
    class Decoding(DiffusionPipeline):
        def __init__(self, vae):
            self.register_modules(vae=vae)

    with pytest.raises(TypeError, match="Decoding has no denoising network"):
        parallelize(Decoding(stock.vae))
    with pytest.raises(TypeError, match=r"UNet2DConditionModel.*speculate"):
        parallelize(stock.unet)


def test_the_public_surface():
    """Released names and arguments: this list may only grow."""
    names = """DEMO_MODEL PicardScheduler PicardStableDiffusionPipeline Report calibrate langevin
        parallelize serve speculate"""
    assert all(hasattr(picard_diffusion, name) for name in names.split())
    assert picard_diffusion.__all__ == names.split()
    arguments = "pipe window tolerance depth max_batch_size distributed timeout"
    arguments += " devices context_parallel fidelity"
    assert list(inspect.signature(parallelize).parameters) == arguments.split()
