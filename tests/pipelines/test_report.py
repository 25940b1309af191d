"""The report, and the settings and turns of a parallel pipeline."""

import json
import threading
import time
import warnings

import pytest
import torch
from helpers import draw, seeded
from peft import LoraConfig

from picard_diffusion import parallelize, speculate


def test_a_report_is_plain_data_and_counts_its_devices(stock):
    start = time.perf_counter()
    pair = draw(parallelize(stock, devices=["cpu"] * 2, window=1), steps=4).report
    elapsed = time.perf_counter() - start
    alone = draw(parallelize(stock, window=1), steps=4, compare=True).report
    assert (pair.devices, alone.devices) == (2, 1)
    assert 0 < pair.seconds < elapsed
    assert pair == draw(parallelize(stock, window=1), steps=4).report
    data = json.loads(json.dumps(alone.to_dict(), allow_nan=False))
    assert data["wavefront"] == [[0], [1], [2], [3]]
    assert (data["steps"], data["devices"], data["psnr"]) == (4, 1, None)


def test_settings_that_are_not_given_carry_over(stock):
    fast = parallelize(stock, devices=["cpu"] * 2, window=3)
    report = draw(parallelize(fast, tolerance=0.1), steps=4).report
    assert (report.devices, report.window) == (2, 3)
    assert draw(parallelize(fast, devices=None), steps=4).report.devices == 1


def test_switching_a_lora_waits_for_the_running_call(stock):
    stock.unet.add_adapter(LoraConfig(r=2, target_modules=["to_q"], init_lora_weights=False))
    fast = parallelize(stock, window=2)
    expected, switch = draw(fast, steps=6).images, threading.Thread(target=fast.disable_lora)

    def start_switching(pipe, step, t, values):
        if step == 0:
            switch.start()
            switch.join(0.5)
        return values

    assert torch.equal(draw(fast, steps=6, callback_on_step_end=start_switching).images, expected)
    switch.join()
    assert not torch.equal(draw(fast, steps=6).images, expected)


@pytest.mark.parametrize(("inside", "outside"), [(1, 0), (0, 1)], ids=["the network", "the loop"])
def test_a_step_whose_output_is_zero_is_still_a_step(inside, outside):
    def network(x, t):
        return t**inside * x

    def loop(network):
        x = torch.randn(1, 8, generator=seeded())
        for t in torch.arange(20) / 20:
            x = x - t**outside * network(x, t) / 20
        return x

    result = speculate(loop, network, window=4)
    assert result.report.steps == 20
    assert torch.allclose(result.value, loop(network), atol=0.01)


def test_a_loose_tolerance_is_no_unstable_sampler(stock):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        output = draw(parallelize(stock, window=8, tolerance=0.5), steps=30, guidance_scale=3)
    assert output.report.rounds <= 8
