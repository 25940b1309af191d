"""The rules that the benchmark sets against us: a wrong rival or count would flatter us."""

import diffusers
import numpy as np
import pytest
import torch
from benchmarks.cache_rules import Cache, EasyCache, cached, holding, line, spectrum
from benchmarks.panel import PANEL

EVEN = {"head": 2, "tail": 1, "skew": 0}
PUBLISHED = {"degree": 4, "ridge": 0.1, "blend": 1, "head": 5, "tail": 0, "growth": 0.375}


def run(rule, inputs, outputs, scheduler=None, form=None):
    """The steps that were evaluated, and all answers."""
    cache, evaluated = Cache(rule, scheduler, form), []
    for step, (x, y) in enumerate(zip(inputs, outputs, strict=True)):
        cache.answer(x, lambda step=step, y=y: evaluated.append(step) or y)
    assert cache.calls == len(evaluated)
    return evaluated, torch.stack(cache.outputs)


def count(steps):
    return torch.arange(steps, dtype=torch.float64)


def sample(steps):
    flow = PANEL["flow"]
    return flow.stock("flow Euler")(**flow.arguments([0], steps, 4)).images


@pytest.mark.parametrize("form", [None, "sample"])
def test_a_rule_that_skips_nothing_gives_the_stock_image(form):
    stock, pipe = sample(7), PANEL["flow"].stock("flow Euler")
    rules = holding(7, 7, **EVEN), line(7, 7, **EVEN), spectrum(7, 7, **PUBLISHED)
    for rule in (*rules, EasyCache(7, threshold=0, head=2, tail=1)):
        with cached(pipe, rule, form) as cache:
            assert torch.equal(sample(7), stock)
        assert cache.calls == 7


def test_skipped_calls_do_not_reach_the_network_and_stock_outputs_change_nothing():
    pipe, real = PANEL["flow"].stock("flow Euler"), []
    with cached(pipe, holding(8, 8, **EVEN)) as whole:
        stock = sample(8)
    with pipe.transformer.proj_out.register_forward_hook(lambda *_: real.append(1)):
        with cached(pipe, line(8, 5, **EVEN)) as plain:
            image = sample(8)
        assert len(real) == plain.calls == 5
        with cached(pipe, line(8, 5, **EVEN), stock_outputs=whole.outputs) as spared:
            assert torch.equal(sample(8), image)
        assert (len(real), spared.calls) == (5 + 3, 5)
    assert not torch.equal(image, stock)
    assert torch.equal(sample(8), stock)


def test_holding_and_a_line_on_a_parabola():
    k = count(8)
    evaluated, held = run(holding(8, 4, **EVEN), k, k**2)
    assert evaluated == [0, 1, 4, 7]
    assert held.tolist() == [0, 1, 1, 1, 16, 16, 16, 49]
    _, continued = run(line(8, 4, **EVEN), k, k**2)
    assert continued.tolist() == pytest.approx([0, 1, 2, 3, 16, 21, 26, 49])


@pytest.mark.parametrize("skew", [-1, -0.4, 0.8])
def test_a_skewed_schedule_makes_the_calls_that_it_was_given(skew):
    for calls in range(6, 51):
        assert len(line(50, calls, head=3, tail=2, skew=skew).evaluated) == calls
    gaps = np.diff(sorted(line(50, 12, head=1, tail=1, skew=skew).evaluated))
    assert np.sign(gaps[-1] - gaps[0]) == np.sign(skew)


def test_spectrum_widens_its_gaps_and_is_a_ridge_regression():
    k = count(54)  # The published gaps end here.
    evaluated, answers = run(spectrum(54, 14, **PUBLISHED), k, (k / 9).sin())
    assert np.diff(evaluated).tolist() == [1] * 4 + [int(2 + 0.75 * j) for j in range(9)]

    basis = torch.cos((k[:, None] / 27 - 1).acos() * count(5))
    past = [step for step in evaluated if step < 30]
    rows = torch.cat([basis[past], 0.1**0.5 * torch.eye(5)])
    fit = torch.linalg.lstsq(rows, torch.cat([(k[past] / 9).sin(), torch.zeros(5)])).solution
    assert 30 not in evaluated
    assert answers[30].item() == pytest.approx((basis[30] @ fit).item())


def test_spectrum_blends_its_fit_with_a_line():
    k, setting = count(54), PUBLISHED | {"ridge": 1e-12, "degree": 2, "blend": 0.25}
    _, answers = run(spectrum(54, 14, **setting), k, k**2)
    assert answers[5].item() == pytest.approx(0.25 * 25 + 0.75 * (16 + 7))


def test_easycache_skips_until_the_summed_change_reaches_its_threshold():
    """With y = 3x and x = 10 + step, each step after an evaluation at a adds 1 / (10 + a)."""
    x = 10 + count(12)
    evaluated, answers = run(EasyCache(12, threshold=0.24, head=2, tail=1), x, 3 * x)
    assert evaluated == [0, 1, 4, 8, 11]
    last = [max(a for a in evaluated if a <= step) for step in range(12)]
    assert torch.equal(answers, x + 2 * x[last])


@pytest.mark.parametrize("own", ["epsilon", "v_prediction"])
def test_a_rule_can_see_any_model_as_a_flow_model(own):
    """One clean sample and one noise make a straight path, on which the velocity stays."""
    scheduler = diffusers.DDIMScheduler(prediction_type=own)
    scheduler.set_timesteps(10)
    clean, noise = torch.randn(2, 1, 5, generator=torch.Generator().manual_seed(0)).expand(2, 10, 5)
    x = scheduler.add_noise(clean, noise, scheduler.timesteps)
    y = noise if own == "epsilon" else scheduler.get_velocity(clean, noise, scheduler.timesteps)
    for form in ("flow_prediction", "sample", "epsilon"):
        torch.testing.assert_close(run(holding(10, 3, **EVEN), x, y, scheduler, form)[1], y)

    rule = EasyCache(10, threshold=1, head=2, tail=1)
    evaluated, answers = run(rule, x, y, scheduler, "flow_prediction")
    assert evaluated == [0, 1, 9]
    signal = scheduler.alphas_cumprod[scheduler.timesteps].sqrt()
    spread = (1 - signal**2).sqrt()
    time = spread / (signal + spread)
    velocity = (noise - clean)[5] * (1 + time[5] - time[1])  # x + v[1] - x[1], on the flow's path
    guessed_clean = (x[5] - spread[5] * velocity) / (signal[5] + spread[5])
    guessed_noise = guessed_clean + velocity
    guessed_v = signal[5] * guessed_noise - spread[5] * guessed_clean
    torch.testing.assert_close(answers[5], guessed_noise if own == "epsilon" else guessed_v)
