"""Subclasses with their own `__call__`, community pipelines, and pipelines inside pipelines."""

import random

import numpy as np
import pytest
import torch
import zoo
from diffusers import (
    ControlNetModel,
    DiffusionPipeline,
    ImagePipelineOutput,
    StableDiffusionPipeline,
)
from helpers import quiet, seeded, slow
from own_loops import Community, Momentum, build
from PIL import Image
from zoo.inputs import photo
from zoo.runs import NEAR, STEPS, run

from picard_diffusion import parallelize


def assert_parity(make, most_rounds=9):
    """`make()` gives a new pipeline and its arguments, since either may keep state."""
    stock, (pipe, arguments) = run(*make()), make()
    parallel = run(parallelize(pipe, window=4), arguments)
    assert parallel.faults(stock, NEAR) == parallel.warnings == []
    assert parallel.report.rounds <= most_rounds
    return parallel.report


def test_a_community_pipeline():
    assert assert_parity(build).steps == STEPS
    pipe, arguments = build()
    exact = run(parallelize(pipe, window=4, tolerance=0), arguments, 6)
    assert exact.faults(run(pipe, arguments, 6)) == []


class TwoPasses(StableDiffusionPipeline):
    """Draws small, and then again at twice the size from the enlarged latents."""

    def __call__(self, prompt, num_inference_steps, generator, **kwargs):
        same = {"num_inference_steps": num_inference_steps // 2, "generator": generator} | kwargs
        small = super().__call__(prompt, output_type="latent", **same).images
        large = torch.nn.functional.interpolate(small / small.std(), scale_factor=2)
        return super().__call__(prompt, 32, 32, latents=large, output_type="pt", **same)


def test_a_subclass_that_calls_the_stock_loop_twice():
    seen = []

    def make():
        def callback(pipe, step, timestep, tensors):
            seen.append(step)
            return tensors

        pipe = quiet(TwoPasses.from_pipe(zoo.build("StableDiffusionPipeline")[0]))
        return pipe, {"prompt": "a red sneaker", "callback_on_step_end": callback}

    assert assert_parity(make, 14).steps == STEPS
    assert seen == [*range(STEPS // 2)] * 4


def test_a_function_that_gives_nothing_back_sees_the_real_steps():
    pipe, arguments = build()
    seen = []
    arguments |= {"on_step": lambda step, x: seen.append(step)}
    assert run(parallelize(pipe, window=4), arguments).saves_rounds
    assert seen == [*range(STEPS)]


def test_a_function_that_gives_a_value_is_asked_ahead():
    assert_parity(lambda: (build()[0], {"prompt": "a bag", "scale": lambda t: 1 + t / 200}))


@pytest.mark.parametrize("held_by", ["pipeline", "argument"])
def test_an_object_with_state_takes_the_real_steps_only(held_by):
    def make():
        pipe, arguments = build()
        if held_by == "pipeline":
            pipe.momentum = Momentum()
            pipe.__class__ = type("Smooth", (Community,), {"mix": lambda s, p: s.momentum(p)})
        return pipe, arguments | ({"mix": Momentum()} if held_by == "argument" else {})

    assert_parity(make)


class Jittering(Community):
    def advance(self, noise, t, x):
        jitter = (1 + self.dice.random() / 50) * torch.randn(x.shape, generator=self.generator) / 2
        return super().advance(noise, t, x) + 0.1 * jitter


def test_streams_that_the_pipeline_holds():
    def make():
        pipe, arguments = build(Jittering)
        pipe.dice, pipe.generator = random.Random(0), torch.Generator().manual_seed(1)
        return pipe, arguments

    assert_parity(make)


class FromPicture(Community):
    def __call__(self, prompt, num_inference_steps, generator, picture):
        pixels = picture if isinstance(picture, np.ndarray) else np.array(picture, dtype=float)
        pixels /= 64
        scale = float(pixels.mean())
        return super().__call__(prompt, num_inference_steps, generator, scale=lambda t: scale)


@pytest.mark.parametrize("kind", ["unread file", "array"])
def test_a_picture_that_the_call_reads_or_writes_itself(kind, tmp_path):
    photo().save(path := tmp_path / "photo.png")

    def make():
        pipe, arguments = build(FromPicture)
        picture = np.array(photo(), dtype=float) if kind == "array" else Image.open(path)
        return pipe, arguments | {"picture": picture}

    assert_parity(make)


def test_a_large_array_is_written_to_once():
    (pipe, arguments), picture = build(FromPicture), np.full((1025, 1024), 128.0)
    parallel = run(parallelize(pipe, window=4), arguments, 6, picture=picture)
    assert (picture == 2).all()
    assert parallel.faults(run(pipe, arguments, 6, picture=64 * picture), NEAR) == []


class Delegating(Community):
    """Makes a stock pipeline from its components for each call."""

    def __call__(self, prompt, num_inference_steps, generator):
        absent = {"safety_checker": None, "feature_extractor": None}
        inner = StableDiffusionPipeline(**self.components, **absent, requires_safety_checker=False)
        return quiet(inner)(
            prompt, num_inference_steps=num_inference_steps, generator=generator, output_type="pt"
        )


def test_a_pipeline_that_is_made_during_the_call():
    assert_parity(lambda: build(Delegating))


class Previewing(Community):
    def advance(self, noise, t, x):
        self.preview = self.vae.decode(x).sample
        return super().advance(noise, t, x)


def test_a_loop_that_decodes_at_every_step_gains_and_decodes_once():
    assert_parity(lambda: build(Previewing))


@pytest.mark.parametrize(
    "name",
    ["KandinskyV22CombinedPipeline", slow("VisualClozePipeline")],
)
def test_a_combined_pipeline_runs_each_of_its_loops_in_parallel(name):
    (pipe, arguments), seen = zoo.build(name), []
    arguments["callback_on_step_end"] = lambda pipe, step, t, tensors: seen.append(step) or tensors
    stock, stock_steps = run(pipe, arguments), seen.copy()
    parallel = run(parallelize(pipe, window=4), arguments)
    assert parallel.faults(stock, NEAR) == parallel.warnings == []
    assert seen == 2 * stock_steps
    report = parallel.report
    assert report.wavefront[-1].stop == report.steps > STEPS
    assert 2 * report.rounds <= report.steps
    assert run(parallelize(pipe, window=1), arguments).report.rounds == report.steps


class Chain(DiffusionPipeline):
    """Holds a pipeline, and no network of its own."""

    def __init__(self, inner):
        self.register_to_config()
        self.inner = inner

    def __call__(self, prompt, num_inference_steps, generator):
        images = [self.inner(text, num_inference_steps, generator)[0] for text in (prompt, "a bag")]
        return ImagePipelineOutput(torch.cat(images))


def test_a_pipeline_that_only_holds_another():
    def make():
        pipe, arguments = build()
        return Chain(pipe), arguments

    assert assert_parity(make, 18).steps == 2 * STEPS


class Patching(Community):
    def __call__(self, *args, **kwargs):
        layer = self.unet.conv_out
        layer.forward = lambda x: 0.98 * type(layer).forward(layer, x)
        return super().__call__(*args, **kwargs)


def test_a_pipeline_that_leaves_its_patch_on_behaves_the_same_twice():
    pipe, arguments = build(Patching)
    fast, arguments = parallelize(pipe, window=4), arguments | {"num_inference_steps": 4}
    first, second = (run(fast, arguments | {"generator": seeded()}) for _ in range(2))
    assert second.faults(first, 0) == []
    assert first.warnings == second.warnings
    assert "replaced forward of Conv2d" in first.warnings[0]


class Inverting(Community):
    def invert(self, x, texts):
        for t in self.scheduler.timesteps[:2]:
            x = self.advance(self.predict(x, t, texts)[0], t, x)
        return x


def test_a_loop_in_another_method_is_named():
    pipe, _ = build(Inverting)
    fast = parallelize(pipe)
    given = torch.ones(1, 4, 8, 8), [torch.ones(1, 3, pipe.unet.config.cross_attention_dim)]
    for one in (pipe, fast):
        one.scheduler.set_timesteps(4)
    with pytest.warns(RuntimeWarning, match="this loop is in `invert`"):
        assert torch.equal(fast.invert(*given), pipe.invert(*given))


class Joining(Community):
    """Its ControlNet takes part from the sixth step on."""

    def predict(self, x, t, texts):
        down = mid = None
        if t < self.scheduler.timesteps[4]:
            down, mid = self.controlnet(x, t, texts[1], self.hint, return_dict=False)
        more = {"down_block_additional_residuals": down, "mid_block_additional_residual": mid}
        return [self.unet(x, t, texts[1], **more).sample] * 2


def test_a_controlnet_that_joins_after_some_steps():
    def make():
        pipe, arguments = build(Joining)
        torch.manual_seed(0)
        control = ControlNetModel.from_unet(pipe.unet, conditioning_embedding_out_channels=(4, 4))
        pipe.controlnet, pipe.hint = control.eval(), torch.ones(1, 3, 16, 16)
        return pipe, arguments

    assert_parity(make, 12)
