"""Guards refuse what evaluating steps out of turn would break, and nothing else."""

import functools

import diffusers
import pytest
import tiny
import torch
from diffusers.hooks import FirstBlockCacheConfig, HookRegistry, ModelHook
from diffusers.models.attention_processor import (
    AttnProcessor,
    AttnProcessor2_0,
    PAGCFGIdentitySelfAttnProcessor2_0,
)
from helpers import assert_same, batch_sizes, draw, psnr, quiet, seeded, use

from picard_diffusion import PicardStableDiffusionPipeline, parallelize

SD = "StableDiffusion"


class OtherKernel(AttnProcessor2_0):
    def __call__(self, attn, hidden_states, encoder_hidden_states=None, attention_mask=None):
        return AttnProcessor()(attn, hidden_states, encoder_hidden_states, attention_mask)


class SharedAttention(AttnProcessor2_0):
    """Keeps its inputs for the loop, or for another image."""

    def __init__(self):
        self.store = {"inputs": []}

    def __call__(self, attn, hidden_states, encoder_hidden_states=None, attention_mask=None):
        self.store["inputs"].append(hidden_states)
        return super().__call__(attn, hidden_states, encoder_hidden_states, attention_mask)


def first_block(pipe):
    return pipe.unet.mid_block.attentions[0].transformer_blocks[0]


def with_processor(processor):
    return lambda pipe: first_block(pipe).attn1.set_processor(processor)


def with_replaced_forward(pipe):
    forward = pipe.unet.mid_block.forward
    pipe.unet.mid_block.forward = lambda *args, **kwargs: forward(*args, **kwargs)


def with_replaced_forward_under_a_hook(pipe):
    with_replaced_forward(pipe)
    HookRegistry.check_if_exists_or_initialize(pipe.unet.mid_block).register_hook(ModelHook(), "a")


def with_disguised_cache(pipe):
    forward, outputs = pipe.unet.mid_block.forward, []

    @functools.wraps(forward)
    def every_other(*args, **kwargs):
        outputs.append(outputs[-1] if len(outputs) % 2 else forward(*args, **kwargs))
        return outputs[-1]

    pipe.unet.mid_block.forward = every_other


def with_remembering_class(pipe):
    """As TeaCache does, which computes its first steps afresh."""

    class Remembering(type(pipe.unet)):
        def forward(self, sample, *args, **kwargs):
            self.previous = sample
            return super().forward(sample, *args, **kwargs)

    pipe.unet.__class__ = Remembering


def with_dropout(pipe):
    first_block(pipe).ff.net[1].p = 0.5


def with_token_merging(pipe):
    """What tomesd leaves on a block."""
    block = first_block(pipe)
    block.__class__ = type("ToMeBlock", (type(block),), {"_parent": type(block)})
    block._tome_info = pipe.unet._tome_info = {}


def with_feature_cache(pipe):
    pipe.transformer.enable_cache(FirstBlockCacheConfig(threshold=0.1))


@pytest.mark.parametrize(
    ("name", "change", "extra", "culprit"),
    [
        (SD, with_processor(SharedAttention()), {}, "SharedAttention"),
        (SD, with_replaced_forward, {}, "replaced forward of UNetMidBlock"),
        (SD, with_replaced_forward_under_a_hook, {}, "replaced forward of UNetMidBlock"),
        (SD, with_disguised_cache, {}, "UNetMidBlock.*two ways"),
        (SD, with_remembering_class, {}, "Remembering.*keeps tensors"),
        (SD, with_dropout, {}, "Dropout"),
        (SD, with_token_merging, {}, "token merging"),
        ("Flux", with_feature_cache, {}, "FBC"),
    ],
)
def test_what_batching_would_break_is_refused_and_runs_at_window_1(name, change, extra, culprit):
    outputs = []
    for wrap in (lambda pipe: pipe, functools.partial(parallelize, window=1)):
        pipe, arguments = tiny.build(name)
        change(pipe)
        outputs.append(wrap(pipe)(**arguments | extra, generator=seeded()).images)
    assert torch.equal(*outputs)
    with pytest.raises(ValueError, match=f"{culprit}.*window=1"):
        parallelize(pipe, window=4)(**arguments | extra)


@pytest.mark.parametrize("processor", [OtherKernel, type("Renamed", (AttnProcessor2_0,), {})])
def test_a_processor_that_keeps_no_state_runs_in_batches(stock, processor):
    expected = draw(stock, steps=30, guidance_scale=3).images
    stock.unet.set_attn_processor(processor())
    with batch_sizes(stock.unet) as sizes:
        output = draw(parallelize(stock, window=4), steps=30, guidance_scale=3)
    assert psnr(output.images, expected) > 50
    assert output.report.rounds <= 13
    assert sizes.count(8) >= 8


def test_a_processor_that_goes_by_the_place_of_a_row_is_never_given_a_batch():
    pipe, arguments = tiny.build(SD)
    with_processor(PAGCFGIdentitySelfAttnProcessor2_0())(pipe)
    arguments |= {"guidance_scale": 1, "num_images_per_prompt": 3}
    with batch_sizes(pipe.unet) as sizes:
        output = parallelize(pipe, window=4, tolerance=0)(**arguments, generator=seeded())
    assert set(sizes) == {3}
    assert_same(output.images, pipe(**arguments, generator=seeded()).images)


def enable_cache_that_reads_its_pipeline(pipe):
    """As DeepCache does: it finds the step among the timesteps of the pipeline it was given."""
    forward, outputs = pipe.unet.forward, {}

    def cached(*args, **kwargs):
        step = list(pipe.scheduler.timesteps).index(args[1].item())
        if step % 3 == 0:
            outputs["last"] = forward(*args, **kwargs)
        return outputs["last"]

    pipe.unet.forward = cached


@pytest.mark.parametrize(
    "wrap",
    [
        parallelize,
        lambda pipe: parallelize(parallelize(pipe)),
        lambda pipe: quiet(PicardStableDiffusionPipeline.from_pipe(pipe)),
    ],
)
def test_a_cache_enabled_before_wrapping_gives_its_stock_image_at_window_1(stock, wrap):
    enable_cache_that_reads_its_pipeline(stock)
    scheduler = stock.scheduler
    output = draw(wrap(stock), window=1)
    assert stock.scheduler is scheduler
    assert torch.equal(output.images, draw(stock).images)


def test_token_merging_that_was_removed_is_accepted(stock):
    with_token_merging(stock)
    first_block(stock).__class__ = first_block(stock)._parent
    assert draw(parallelize(stock, window=4), guidance_scale=3).report.rounds < 12


def test_a_harmless_subclass_of_the_network_is_tested_once(stock):
    class Counting(type(stock.unet)):
        calls = 0

        def forward(self, *args, **kwargs):
            self.calls += 1
            return super().forward(*args, **kwargs)

    stock.unet.__class__ = Counting
    fast = parallelize(stock, window=4)
    first = draw(fast, guidance_scale=3)
    with batch_sizes(stock.unet) as sizes:
        assert torch.equal(draw(fast, guidance_scale=3).images, first.images)
    assert len(sizes) == first.report.rounds < 12


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        ("Flux", {"true_cfg_scale": 3.0}),
        (f"{SD}3", {"skip_guidance_layers": [0], "guidance_scale": 1.0}),
    ],
)
def test_an_argument_that_adds_no_call_is_accepted(name, extra):
    pipe, arguments = tiny.build(name)
    arguments |= extra
    output = parallelize(pipe, window=4, tolerance=0)(**arguments, generator=seeded())
    assert_same(output.images, pipe(**arguments, generator=seeded()).images)
    assert output.report.evaluations > output.report.steps == 8


@pytest.mark.parametrize("patch", ["subclass", "instance"])
@pytest.mark.parametrize("name", ["DDIM", "EulerAncestralDiscrete"])
def test_a_scheduler_that_logs_sees_real_steps_only(stock, name, patch):
    expected, seen = draw(use(stock, name)).images, []

    class Logging(getattr(diffusers, f"{name}Scheduler")):
        def step(self, output, timestep, sample, generator=None, **kwargs):
            seen.append(float(timestep))
            return super().step(output, timestep, sample, generator=generator, **kwargs)

    def logging_step(output, timestep, sample, generator=None, **kwargs):
        seen.append(float(timestep))
        return step(output, timestep, sample, generator=generator, **kwargs)

    step = stock.scheduler.step
    if patch == "subclass":
        stock.scheduler = Logging.from_config(stock.scheduler.config)
    else:
        stock.scheduler.step = logging_step
    fast = parallelize(stock, window=8)
    output = draw(fast)
    assert seen == fast.scheduler.timesteps.tolist()
    assert psnr(output.images, expected) > 40
    assert output.report.rounds < 17
