"""`window="auto"`, against made-up cost curves: no test depends on a real clock."""

import logging

import pytest
import tiny
import torch
from helpers import batch_sizes, draw, seeded

from picard_diffusion import parallelize
from picard_diffusion.execution import tuning
from picard_diffusion.execution.costs import CostCurve, cache_folder
from picard_diffusion.execution.window import choose_window

IMPOSSIBLE = '{"seconds": {"1": NaN, "2": -1}, "windows": {}, "timed_at": 1, "doubted": false}'


def saturated(width):
    return 0.1 * width


def roomy(width):
    return 0.1 + 0.003 * width


@pytest.fixture
def timed(monkeypatch):
    """Replace the clock by a curve, and list the widths that get timed."""

    def install(curve):
        widths = []

        def with_made_up_times(setup, _, unit):
            return CostCurve(setup, lambda width: widths.append(width) or curve(width), unit)

        monkeypatch.setattr(tuning, "CostCurve", with_made_up_times)
        return widths

    return install


@pytest.mark.parametrize(("devices", "unit", "expected"), [(1, 1, 1), (8, 4, 4), (6, 3, 3)])
def test_the_window_fills_saturated_devices(devices, unit, expected):
    assert choose_window(lambda width: 0.05 * -(-2 * width // devices), 50, unit) == expected


def test_one_slow_width_does_not_end_the_search():
    assert choose_window(lambda width: roomy(width) * (5 if width == 2 else 1), 50) >= 8


def test_more_steps_earn_a_wider_window():
    assert 1 == choose_window(roomy, 2) < choose_window(roomy, 50) < choose_window(roomy, 1000)


def test_a_request_keeps_its_window(stock, timed):
    timed(roomy)
    first = draw(parallelize(stock))
    later = timed(saturated)
    second = draw(parallelize(stock))
    assert later == []
    assert first.report.window == second.report.window > 1
    assert torch.equal(first.images, second.images)
    assert draw(parallelize(stock), height=40, width=40).report.window == 1  # Another shape.


def cold(width):
    return roomy(width) + (width > 1)


@pytest.mark.parametrize(("bad", "requests"), [(cold, 2), (saturated, 8)])
def test_a_bad_timing_is_outgrown_and_its_seed_keeps_its_image(timed, bad, requests):
    pipe, arguments = tiny.build("DDIM")

    def sample(seed):
        return parallelize(pipe)(**arguments | {"num_inference_steps": 12}, generator=seeded(seed))

    timed(bad)
    first = sample(0)
    timed(roomy)
    later = [sample(seed).report.window for seed in range(1, requests)]
    assert first.report.window == 1 < later[-1]
    assert (sample(0).images == first.images).all()


def test_an_odd_curve_is_believed_once_it_has_been_timed_twice(timed):
    pipe, arguments = tiny.build("DDIM")
    widths = timed(lambda width: 1e-7 * width**2)  # Steeper than the steps, and never beaten.
    for seed in range(4):
        parallelize(pipe)(**arguments | {"num_inference_steps": 12}, generator=seeded(seed))
    assert widths == [1, 2, 4] * 2


@pytest.mark.parametrize(
    "change",
    [
        lambda pipe: pipe.enable_model_cpu_offload(device="cpu"),
        lambda pipe: pipe.enable_attention_slicing(1),
        lambda pipe: pipe.unet.enable_layerwise_casting(torch.float8_e4m3fn, torch.float32),
    ],
    ids=["offload", "attention", "storage"],
)
def test_what_changes_the_cost_is_timed_anew(timed, change):
    pipe, arguments = tiny.build("StableDiffusion")
    widths = timed(saturated)
    parallelize(pipe)(**arguments, generator=seeded())
    change(pipe)
    parallelize(pipe)(**arguments, generator=seeded())
    assert widths == [1, 2, 4] * 2


def test_where_batching_does_not_pay_it_says_so_once(stock, timed, caplog):
    widths = timed(saturated)
    tuning._explain_once.cache_clear()
    with caplog.at_level(logging.WARNING, "picard_diffusion"):
        outputs = [draw(parallelize(stock)) for _ in range(2)]
    assert widths == [1, 2, 4]
    assert caplog.text.count("one step at a time") == 1
    assert outputs[1].report.rounds == 20
    assert torch.equal(outputs[1].images, draw(stock).images)


def test_a_real_measurement_changes_neither_image_nor_report(stock):
    first = draw(parallelize(stock))
    with batch_sizes(stock.unet) as sizes:
        second = draw(parallelize(stock))
    assert len(sizes) == second.report.rounds
    assert first.report == second.report
    assert torch.equal(first.images, second.images)
    assert torch.equal(first.images, draw(parallelize(stock, window=first.report.window)).images)


@pytest.mark.parametrize("damage", ["", "[1]", '{"seconds": {"1": "x"}}', IMPOSSIBLE])
def test_damaged_timings_are_measured_again(stock, timed, damage):
    timed(roomy)
    window = draw(parallelize(stock), steps=12).report.window
    [stored] = cache_folder().iterdir()
    stored.write_text(damage)
    assert draw(parallelize(stock), steps=12).report.window == window


def test_an_unwritable_cache_still_remembers_within_the_process(stock, timed):
    cache_folder().write_text("a file, where the folder should be")
    widths = timed(roomy)
    for _ in range(2):
        draw(parallelize(stock), steps=12)
    assert len(widths) == len(set(widths)) > 1
