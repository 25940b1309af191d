"""The default tolerance on each trained model of the panel."""

import statistics
from itertools import pairwise

import pytest
import torch
from benchmarks.defaults import Setting, survey
from benchmarks.panel import PANEL, psnr
from helpers import seeded, slow

from picard_diffusion import parallelize, speculate
from picard_diffusion.engine.window.costs import expected_rounds


@pytest.mark.parametrize("model", ["bundled", slow("bundled-128"), "shapes", "flow"])
def test_the_default_gives_the_stock_image(model):
    seeds = range(1 if "128" in model else 3)
    runs = survey(Setting(model, PANEL[model].schedulers[0], 20, 7.5, seeds, windows=(8,)))
    assert min(run.psnr for run in runs) >= 45
    assert not any(run.warned for run in runs)


@pytest.mark.parametrize("model", [slow("bundled"), "shapes", "flow"])
def test_the_rounds_of_fifty_steps(model):
    runs = survey(Setting(model, PANEL[model].schedulers[0], 50, 3, range(2), windows=(4, 8)))
    for window, most in ((4, 16.5), (8, 13)):
        rounds = statistics.mean(run.rounds for run in runs if run.window == window)
        assert rounds <= most
        assert rounds == pytest.approx(expected_rounds(50, window), rel=0.25)


@pytest.mark.parametrize(("model", "name"), [slow("bundled", "PNDM"), ("flow", "flow UniPC")])
def test_no_far_image_is_silent(model, name):
    runs = survey(Setting(model, name, 25, 7.5, range(5), windows=(8,)))
    assert any(run.warned for run in runs)
    assert all(run.warned or run.psnr > 35 for run in runs)


@pytest.mark.hub
def test_the_released_model():
    """Its latents hardly move at first, so a miss that is small against them can be large."""
    [run] = survey(Setting("cifar", "DDIM", 12, 1, range(1), windows=(2,)))
    assert run.psnr >= 50
    assert run.rounds <= 11


@pytest.mark.filterwarnings("ignore:The sampler is unstable")
@torch.no_grad()
def test_a_multistep_sampler_at_the_edge_of_stability(stock):
    """DPM++ 2M down to timestep 0 magnifies an error along the guidance 200 times."""
    times = torch.linspace(999, 0, 20).round().long()
    sigmas = [*(1 / stock.scheduler.alphas_cumprod - 1).sqrt()[times], torch.tensor(0.0)]
    text = torch.cat(stock.encode_prompt("a red sneaker", "cpu", 1, True))

    def loop(unet):
        x, last = (
            torch.randn(1, 4, 8, 8, generator=seeded(3)) * sigmas[0].hypot(torch.ones(())),
            None,
        )
        for k, (sigma, after) in enumerate(pairwise(sigmas)):
            scale = (1 + sigma**2).rsqrt()
            prompted, plain = unet(torch.cat([x, x]) * scale, times[k], text).sample.chunk(2)
            lead = clean = x * scale**2 - sigma * scale * plain.lerp(prompted, 7)
            if last is not None and after:
                ratio = (sigma / after).log() / (sigmas[k - 1] / sigma).log()
                lead = clean + ratio / 2 * (clean - last)
            x, last = lead.lerp(x, after / sigma), clean
        return (stock.vae.decode(x / stock.vae.config.scaling_factor).sample / 2 + 0.5).clamp(0, 1)

    assert psnr(speculate(loop, stock.unet, window=4).value, loop(stock.unet))[0] >= 45


@pytest.mark.parametrize(
    ("seed", "dtype"), [(0, torch.float32), (1000, torch.float32), (1, torch.bfloat16)], ids=str
)
def test_eight_bit_activations_are_allowed_for_as_half_precision_is(seed, dtype):
    member = PANEL["flow"]
    stock = member.load().to(dtype)

    def rounded(layer, inputs):
        unit = inputs[0].abs().amax(-1, keepdim=True).clamp(min=1e-8) / 127
        return (inputs[0] / unit).round() * unit

    for layer in stock.transformer.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.register_forward_pre_hook(rounded)
    report = parallelize(stock, window=4)(**member.arguments([seed], 24, 4), compare=True).report
    assert report.rounds <= 16
    assert report.psnr >= 45


def test_batch_mates_leave_an_image_as_close_to_stock():
    member = PANEL["bundled"]
    stock = member.stock("DDIM")
    alone, together = (
        parallelize(stock, window=8)(**member.arguments(seeds, 30, 7.5)).images[:1]
        for seeds in ([0], [0, 1, 2])
    )
    expected = stock(**member.arguments([0], 30, 7.5)).images
    assert min(psnr(alone, expected) + psnr(together, expected) + psnr(alone, together)) > 50
