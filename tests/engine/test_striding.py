"""`fidelity="close"`, against plain loops and stock pipelines."""

import math
import warnings
from itertools import chain

import pytest
import torch
from benchmarks.engine import Clip, PeakMemory, Pointwise
from benchmarks.panel import PANEL
from helpers import batch_sizes, draw, psnr, seeded, slow, use

from picard_diffusion import parallelize, speculate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

STEPS = 40
WEIGHTS = torch.randn(32, 32, generator=seeded(1)) / 32**0.5


def smooth(x, t, prompt):
    return (x @ WEIGHTS.to(x)).tanh() * t[:, None] + prompt - 0.3 * x


def euler(prompt_at=lambda step: 0.5, guidance=None, device="cpu"):
    def loop(network):
        x = torch.randn(1, 32, generator=seeded()).to(device)
        for step in range(STEPS):
            t = torch.full((1,), 1 - step / STEPS, device=device)
            y = network(x, t, torch.full_like(x, prompt_at(step)))
            if guidance and guidance(step):
                y = network(x, t, torch.zeros_like(x)).lerp(y, 3.0)
            x = x + y / STEPS
        return x

    return loop


def closely(loop, network=smooth, **settings):
    """The report, and the error as a share of the plain loop's value."""
    result, expected = speculate(loop, network, fidelity="close", **settings), loop(network)
    return result.report, float((result.value - expected).norm() / expected.norm())


def evaluated(report):
    return set(chain(*report.wavefront))


@pytest.mark.parametrize(("window", "most"), [(1, 14), (2, 10), (4, 8)])
def test_a_smooth_loop_takes_few_rounds(window, most):
    report, error = closely(euler(), window=window)
    assert error < 2e-3
    assert report.rounds <= most
    assert report.steps == STEPS
    assert report.interpolated == STEPS - len(evaluated(report)) >= 20
    assert max(map(len, report.wavefront)) == window
    assert {0, STEPS - 1} <= evaluated(report)


def test_the_default_evaluates_every_step():
    report = speculate(euler(), smooth, window=4).report
    assert report.interpolated == 0
    assert all(type(steps) is range for steps in report.wavefront)
    assert evaluated(report) == set(range(STEPS))


def test_tolerance_scales_the_error():
    (tight, small), (loose, large) = (closely(euler(), window=1, tolerance=t) for t in (2e-4, 0.1))
    assert small < large / 5
    assert tight.rounds > loose.rounds
    assert closely(euler(), window=1, tolerance=0)[1] == 0


@pytest.mark.parametrize("window", [1, 4])
@pytest.mark.parametrize("first", [17, 18, 22])
@pytest.mark.parametrize("kind", ["prompt", "guidance ends", "guidance begins"])
@pytest.mark.parametrize("asks_a_tensor", [True, False])
def test_no_curve_crosses_a_change(kind, first, window, asks_a_tensor):
    """The other prompt is so near the first that no error would give it away."""

    def is_early(step):
        return bool((torch.tensor(step) if asks_a_tensor else step) < first)

    loops = {
        "prompt": euler(lambda step: 0.5 if is_early(step) else 0.501),
        "guidance ends": euler(guidance=is_early),
        "guidance begins": euler(guidance=lambda step: not is_early(step)),
    }
    report, error = closely(loops[kind], window=window)
    is_seen_early = asks_a_tensor and kind != "guidance begins"  # That asks inside the step.
    is_seen_late = not asks_a_tensor and kind == "guidance ends"  # Its one call is as before.
    assert {*range(first - is_seen_early + is_seen_late, first + 2)} <= evaluated(report)
    assert report.interpolated >= 12
    assert error < 5e-3


def test_another_prompt_in_one_step_is_not_passed_over():
    report, error = closely(euler(lambda step: 5.0 if step == 21 else 0.5), window=2)
    assert {21, 22} <= evaluated(report)
    assert error < 2e-3


@pytest.mark.parametrize("window", [1, 4])
def test_a_network_that_is_rough_in_time_shortens_the_stride(window):
    def rough(x, t, prompt):
        return smooth(x, t, prompt) + 0.1 * torch.sin(1e4 * t[:, None] ** 2 * WEIGHTS[:1])

    with pytest.warns(RuntimeWarning, match="No step could be skipped"):
        _, error = closely(euler(), rough, window=window)
    assert error < 2e-3


def test_a_guess_that_leads_to_nan_is_dropped():
    path = {}
    euler()(lambda x, t, prompt: smooth(path.setdefault(float(t), x), t, prompt))

    def brittle(x, t, prompt):
        is_off = (x - path[float(t)]).norm() > 1e-3 and 0.4 < t < 0.6
        return smooth(x, t, prompt) * (math.nan if is_off else 1)

    assert closely(euler(), brittle, window=1, tolerance=1e-3)[1] < 1e-3


def test_on_a_gpu(gpu):
    report, error = closely(euler(device=gpu), window=2)
    assert report.interpolated >= 20
    assert error < 2e-3


@pytest.mark.parametrize(
    ("model", "scheduler", "guidance", "window", "most"),
    [
        ("flow", "flow Euler", 1, 1, 14),
        ("flow", "flow UniPC", 4, 4, 13.5),
        ("bundled", "DDIM", 3, 2, 14),
        ("shapes", "DPM++", 3, 1, 21),
    ],
)
def test_trained_models(model, scheduler, guidance, window, most):
    member = PANEL[model]
    stock, runs = member.stock(scheduler), []
    fast = parallelize(stock, fidelity="close", window=window)
    for seed in range(2):
        output = fast(**member.arguments([seed], 28, guidance))
        expected = stock(**member.arguments([seed], 28, guidance)).images
        runs.append((psnr(output.images, expected).item(), output.report.rounds))
    score, rounds = torch.tensor(runs).mean(0)
    assert score >= 45
    assert rounds <= most


def test_one_device_makes_one_call_a_round_and_callbacks_see_every_step(stock):
    fast, seen = parallelize(stock, window=1), []

    def note(pipe, step, t, values):
        seen.append(step)
        return values

    settings = {"steps": 30, "guidance_scale": 3, "fidelity": "close"}
    with batch_sizes(stock.unet) as sizes:
        output = draw(fast, callback_on_step_end=note, **settings)
    assert seen == [*range(30)]
    assert sizes == [2] * output.report.rounds
    assert output.report.rounds <= 20
    assert torch.equal(output.images, draw(fast, **settings).images)


@pytest.mark.parametrize("edit", ["latents", "prompt", "network"])
def test_the_step_after_a_callbacks_change_is_evaluated(stock, edit):
    settings = {"steps": 40, "guidance_scale": 3}
    fast = parallelize(stock, window=2, fidelity="close")
    skipped = set(range(40)) - evaluated(draw(fast, **settings).report)
    first = min(step for step in skipped if step > 15)
    bias = stock.unet.conv_out.bias.clone()

    def change(pipe, step, t, values):
        if step == 0:
            pipe.unet.conv_out.bias.copy_(bias)
        if step == first - 1 and edit == "network":
            pipe.unet.conv_out.bias.add_(0.05)
        elif step == first - 1:
            name = "latents" if edit == "latents" else "prompt_embeds"
            values[name] = values[name].flip(-1) if edit == "latents" else 0.9 * values[name]
        return values

    settings["callback_on_step_end"] = change
    settings["callback_on_step_end_tensor_inputs"] = ["latents", "prompt_embeds"]
    output = draw(fast, **settings)
    assert first in evaluated(output.report)
    assert psnr(output.images, draw(stock, **settings).images) >= 45


@pytest.mark.parametrize("scheduler", ["EulerAncestralDiscrete", slow("DDPM"), "HeunDiscrete"])
def test_where_nothing_can_be_skipped_it_says_so_once(stock, scheduler):
    use(stock, scheduler)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        output = draw(parallelize(stock, fidelity="close", window=1), steps=12)
    said = [str(one.message) for one in caught if one.category is RuntimeWarning]
    assert [text[:24] for text in said] == ["No step could be skipped"]
    assert output.report.rounds == output.report.steps
    assert torch.equal(output.images, draw(stock, steps=12).images)


def test_threads_give_the_image_of_one_device(stock):
    settings = {"steps": 30, "guidance_scale": 3, "fidelity": "close", "window": 2}
    output = draw(parallelize(stock, devices=["cpu"] * 4), **settings)
    assert output.report.interpolated >= 8
    assert psnr(output.images, draw(parallelize(stock), **settings).images) >= 60


def test_memory_follows_neither_the_stride_nor_the_steps(monkeypatch):
    monkeypatch.setattr("benchmarks.engine.WAN", (1, 8, 256, 256))
    fast, peaks = parallelize(Clip(Pointwise()), fidelity="close", window=1), []
    for steps in (2, 30, 70):  # The first run tests the network.
        with PeakMemory() as memory:
            fast(steps)
        peaks.append(memory.peak)
    assert fast.last_report.interpolated >= 50
    assert peaks[2] <= 1.15 * peaks[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"fidelity": "near"}, '"same" or "close"'), ({"fidelity": "close", "depth": 3}, "Omit one")],
)
def test_bad_settings(stock, settings, message):
    with pytest.raises(ValueError, match=message):
        parallelize(use(stock, "Picard"), **settings)
