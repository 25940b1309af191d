"""What Python and diffusers let people do to a pipeline object works on a parallel one too."""

import copy
import inspect
import pickle
import threading
import types
import typing

import diffusers
import pytest
import tiny
import torch
from helpers import assert_same, draw, quiet, seeded

from picard_diffusion import PicardStableDiffusionPipeline, parallelize

FAMILIES = ["StableDiffusion", "StableDiffusionXL", "StableDiffusion3", "Flux"]


@pytest.mark.parametrize("task", ["Text2Image", "Image2Image", "Inpainting"])
@pytest.mark.parametrize("name", FAMILIES)
def test_auto_pipelines_take_it(name, task):
    pipe, _ = tiny.build(name)
    auto = getattr(diffusers, f"AutoPipelineFor{task}")
    other = auto.from_pipe(parallelize(pipe))
    assert type(other) is type(auto.from_pipe(pipe))
    assert other.vae is pipe.vae


@pytest.mark.parametrize("name", [*FAMILIES, "DDPM"])
def test_the_call_shows_the_stock_parameters_and_ours(name):
    pipe, _ = tiny.build(name)
    fast = parallelize(pipe)
    stock, ours = (inspect.signature(one.__call__).parameters for one in (pipe, fast))
    assert [p for p in ours.values() if p.name in stock] == list(stock.values())
    added = "window tolerance depth max_batch_size distributed timeout"
    added += " devices context_parallel fidelity compare"
    assert [name for name in ours if name not in stock] == added.split()
    assert inspect.signature(fast).parameters == ours
    assert fast.__call__.__doc__ == pipe.__call__.__doc__
    assert typing.get_type_hints(fast.__call__) == typing.get_type_hints(pipe.__call__)
    assert repr(fast) == repr(pipe)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda pipe: pickle.loads(pickle.dumps(pipe))]
)
@pytest.mark.parametrize("name", ["StableDiffusion", "StableDiffusionXL"])
def test_copies_keep_their_settings(name, clone):
    pipe, arguments = tiny.build(name)
    fast = parallelize(pipe, window=3)
    expected, output = (one(**arguments, generator=seeded()) for one in (fast, clone(fast)))
    assert torch.equal(output.images, expected.images)
    assert clone(output).report == expected.report


def test_it_is_rebuilt_from_its_components():
    pipe, arguments = tiny.build("StableDiffusionXL")
    fast = parallelize(pipe)
    for other in (type(fast)(**fast.components), type(fast).from_pipe(pipe), parallelize(fast)):
        assert quiet(other)(**arguments, window=4).report.window == 4


def test_wrapping_a_subclass_again_keeps_it(stock):
    class Mine(PicardStableDiffusionPipeline):
        def __call__(self, prompt, **kwargs):
            return super().__call__(f"a blue {prompt}", **kwargs)

    fast = parallelize(quiet(Mine.from_pipe(stock)), window=1)
    assert torch.equal(draw(fast, "bag").images, draw(stock, "a blue bag").images)


def test_methods_patched_before_wrapping_see_the_call(stock):
    def prepare_latents(self, *args, **kwargs):
        latents = type(stock).prepare_latents(self, *args, **kwargs)
        return latents * len(self.scheduler.timesteps) / 21

    stock.prepare_latents = types.MethodType(prepare_latents, stock)
    output = draw(parallelize(stock, window=4, tolerance=0))
    assert_same(output.images, draw(stock).images)


def test_a_scheduler_that_cannot_be_copied(stock):
    stock.scheduler.lock = threading.Lock()
    assert_same(draw(parallelize(stock, window=4, tolerance=0)).images, draw(stock).images)
