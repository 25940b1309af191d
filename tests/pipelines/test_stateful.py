"""A network with a memory, or a second way out, is refused by name or runs in turn with a word."""

import pytest
import torch
import zoo
from diffusers import FirstBlockCacheConfig, PyramidAttentionBroadcastConfig
from helpers import batch_sizes
from own_loops import Community, build
from zoo.runs import NEAR, run

from picard_diffusion import parallelize

STEPS = 8


def assert_refused(make, culprit):
    pipe, arguments = make()
    with pytest.raises(ValueError, match=f"{culprit}.*window=1"):
        run(parallelize(pipe, window=4), arguments, STEPS)
    pipe, arguments = make()
    plain = run(parallelize(pipe, window=1), arguments, STEPS)
    assert plain.faults(run(*make(), STEPS), 0) == []


def assert_runs_in_turn(pipe, arguments, reason):
    parallel = run(parallelize(pipe, window=4, tolerance=1e-3), arguments, STEPS)
    assert parallel.faults(run(pipe, arguments, STEPS)) == []
    (warning,) = parallel.warnings
    assert "sequentially" in warning
    assert reason in warning


@pytest.mark.parametrize("culprit", ["FBC", "PyramidAttentionBroadcast"])
def test_a_feature_cache_is_refused(culprit):
    def make():
        pipe, arguments = zoo.build("WanPipeline")
        pipe.transformer.blocks.append(zoo.build("WanPipeline")[0].transformer.blocks[0])
        broadcast = PyramidAttentionBroadcastConfig(2, current_timestep_callback=lambda: 500)
        pipe.transformer.enable_cache(FirstBlockCacheConfig() if culprit == "FBC" else broadcast)
        return pipe, arguments

    assert_refused(make, culprit)


def make_remember(network):
    """Its answer leans on the one before."""

    class Remembering(type(network)):
        def forward(self, *args, **kwargs):
            first, *others = super().forward(*args, **kwargs)
            now = first[0] if isinstance(first, list | tuple) else first
            now += 0.1 * getattr(self, "last", 0 * now).mean()
            self.last = now.clone()
            return first, *others

    network.__class__ = Remembering


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("WanPipeline:two-transformers", "transformer"),
        ("WanPipeline:two-transformers", "transformer_2"),
        ("FluxControlNetPipeline", "controlnet"),
    ],
)
def test_any_network_that_remembers_is_refused(name, part):
    def make():
        pipe, arguments = zoo.build(name)
        make_remember(getattr(pipe, part))
        return pipe, arguments

    assert_refused(make, "Remembering")


class Unknown(torch.nn.Module):
    def __init__(self, inner, noise):
        super().__init__()
        self.inner, self.noise = inner, noise

    def forward(self, x, t, text):
        return self.inner(x + self.noise * torch.randn_like(x) if self.noise else x, t, text)


def with_unknown_network(noise):
    pipe, arguments = build()
    pipe.unet = Unknown(pipe.unet, noise)
    return pipe, arguments


def test_an_unknown_network_that_answers_in_two_ways_is_refused():
    assert_refused(lambda: with_unknown_network(0.1), "Unknown.*two ways")


def test_an_unknown_network_is_tested_once():
    pipe, arguments = with_unknown_network(0)
    fast, calls = parallelize(pipe, window=4), []
    for _ in range(2):
        with batch_sizes(pipe.unet) as sizes:
            parallel = run(fast, arguments)
        calls.append(len(sizes))
    assert calls[0] >= calls[1] + 2
    assert parallel.faults(run(pipe, arguments), NEAR) == parallel.warnings == []
    assert parallel.saves_rounds


@pytest.mark.slow
def test_a_key_value_cache_runs_in_turn():
    assert_runs_in_turn(*zoo.build("AnyFlowFARPipeline"), "key-value cache")


@pytest.mark.slow
def test_attention_maps_for_the_loop_run_in_turn():
    pipe, arguments = zoo.build("LEditsPPPipelineStableDiffusion")
    assert_runs_in_turn(pipe, arguments, "LEDITSCrossAttnProcessor")


class Peeking(Community):
    """Steers by a feature from inside the network."""

    def keep(self, module, inputs, output):
        self.feature = output

    def mix(self, push):
        return push * self.feature.std()


class HookedForTheCall(Peeking):
    def __call__(self, prompt, num_inference_steps, generator):
        with self.unet.mid_block.register_forward_hook(self.keep):
            return super().__call__(prompt, num_inference_steps, generator)


def test_a_loop_that_hooks_into_its_network_runs_in_turn():
    assert_runs_in_turn(*build(HookedForTheCall), "forward hook on UNetMidBlock")


def test_a_hook_that_reports_to_the_pipeline_is_refused():
    def make():
        pipe, arguments = build(Peeking)
        pipe.unet.mid_block.register_forward_hook(pipe.keep)
        return pipe, arguments

    assert_refused(make, "forward hook on UNetMidBlock")


class Toggling(Community):
    """From the middle on, its first call of a step runs with a block switched off by a hook."""

    def predict(self, x, t, texts):
        if t > 500:
            return super().predict(x, t, texts)
        hook = self.unet.mid_block.register_forward_hook(lambda module, inputs, output: 0 * output)
        weak = self.unet(x, t, texts[0]).sample
        hook.remove()
        return weak, self.unet(x, t, texts[1]).sample


def test_a_hook_around_some_calls_runs_in_turn():
    pipe, arguments = build(Toggling)
    assert_runs_in_turn(pipe, arguments, "forward hook on UNetMidBlock")
    assert not pipe.unet.mid_block._forward_hooks
