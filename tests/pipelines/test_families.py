"""Video, editing and other pipelines and schedulers, against stock, on random networks."""

import functools
from typing import NamedTuple

import pytest
import zoo
from helpers import slow
from zoo.runs import FEW_STEPS, NEAR, STEPS, WINDOW, Run, altered, run

from picard_diffusion import parallelize

SLOW = {
    *("QwenImageEditPipeline", "WanPipeline:per-token-timesteps", "FluxFillPipeline"),
    *("WanImageToVideoPipeline:two-transformers", "StableDiffusionInstructPix2PixPipeline"),
    *("KDPM2AncestralDiscreteScheduler", "DPMSolverSinglestepScheduler", "TCDScheduler"),
    *("EDMEulerScheduler", "EDMDPMSolverMultistepScheduler", "PixArtSigmaPipeline"),
}
# On these, most guesses beyond the evaluated steps are rejected once. A round then gains one step,
# and the next a whole window, which makes 1 + 2 * 5 rounds.
MOST_ROUNDS = {
    "CogVideoXPipeline": 11,
    "LTXPipeline": 11,
    "SanaPipeline": 11,
    "StableDiffusion3Pipeline:skip-layers": 12,  # Python starts and stops its second call.
    "WanImageToVideoPipeline": 11,
    "WanImageToVideoPipeline:two-transformers": 11,
    "WanPipeline": 11,
    "WanPipeline:per-token-timesteps": 11,
    "WanPipeline:two-transformers": 11,
    "ZImagePipeline": 11,
}
CASES = [slow(name) if name in SLOW else name for name in zoo.REQUIRED]


class Pair(NamedTuple):
    stock: Run
    parallel: Run


built = functools.cache(zoo.build)


@functools.cache
def pair(name, steps=STEPS, **settings):
    pipe, arguments = built(name)
    fast = parallelize(pipe, **{"window": WINDOW} | settings)
    return Pair(run(pipe, arguments, steps), run(fast, arguments, steps))


@pytest.mark.parametrize("name", CASES)
def test_the_stock_run_at_zero_tolerance(name):
    stock, parallel = pair(name, FEW_STEPS, tolerance=0)
    assert parallel.faults(stock) == parallel.warnings == []
    assert parallel.report.evaluations > parallel.report.steps >= FEW_STEPS


@pytest.mark.parametrize("name", CASES)
def test_near_the_stock_run_in_half_the_rounds(name):
    stock, parallel = pair(name)
    assert parallel.faults(stock, NEAR) == parallel.warnings == []
    assert parallel.report.steps == (2 * STEPS - 1 if "KDPM2" in name or "Heun" in name else STEPS)
    assert 2 * parallel.report.rounds <= parallel.report.steps


@pytest.mark.parametrize("name", CASES)
def test_24_steps_in_9_rounds_or_in_the_familys_own_bound(name):
    parallel = pair(name).parallel
    if name in MOST_ROUNDS:
        assert parallel.report.rounds <= MOST_ROUNDS[name]
    else:
        assert parallel.saves_rounds


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.REQUIRED)
def test_the_comparison_would_notice_a_wrong_network(name):
    (pipe, arguments), stock = built(name), pair(name).stock
    with altered(pipe):
        assert run(pipe, arguments).distance(stock) > NEAR


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.REQUIRED)
def test_window_1_is_bit_identical(name):
    stock, parallel = pair(name, FEW_STEPS, window=1)
    assert parallel.faults(stock, 0) == parallel.warnings == []
    assert parallel.report.rounds == parallel.report.steps
