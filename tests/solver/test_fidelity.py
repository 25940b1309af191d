"""The default tolerance on each trained model of the panel."""

import statistics

import pytest
from benchmarks.defaults import Setting, survey
from benchmarks.panel import PANEL, psnr

from picard_diffusion import parallelize
from picard_diffusion.execution.window import expected_rounds


@pytest.mark.parametrize("model", PANEL)
def test_the_default_gives_the_stock_image(model):
    seeds = range(1 if "128" in model else 3)
    runs = survey(Setting(model, PANEL[model].schedulers[0], 20, 7.5, seeds, windows=(8,)))
    assert min(run.psnr for run in runs) >= 45
    assert not any(run.warned for run in runs)


@pytest.mark.parametrize("model", ["bundled", "shapes", "flow"])
def test_the_rounds_of_fifty_steps(model):
    runs = survey(Setting(model, PANEL[model].schedulers[0], 50, 3, range(2), windows=(4, 8)))
    for window, most in ((4, 16.5), (8, 12)):
        rounds = statistics.mean(run.rounds for run in runs if run.window == window)
        assert rounds <= most
        assert rounds == pytest.approx(expected_rounds(50, window), rel=0.25)


@pytest.mark.parametrize(("model", "name"), [("bundled", "PNDM"), ("flow", "flow UniPC")])
def test_no_far_image_is_silent(model, name):
    runs = survey(Setting(model, name, 25, 7.5, range(5), windows=(8,)))
    assert any(run.warned for run in runs)
    assert all(run.warned or run.psnr > 35 for run in runs)


def test_batch_mates_leave_an_image_as_close_to_stock():
    member = PANEL["bundled"]
    stock = member.stock("DDIM")
    alone, together = (
        parallelize(stock, window=8)(**member.arguments(seeds, 30, 7.5)).images[:1]
        for seeds in ([0], [0, 1, 2])
    )
    expected = stock(**member.arguments([0], 30, 7.5)).images
    assert min(psnr(alone, expected) + psnr(together, expected) + psnr(alone, together)) > 50
