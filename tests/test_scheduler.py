"""PicardScheduler, on data whose score is known in closed form."""

import inspect
import math
import subprocess
import sys
from itertools import pairwise

import diffusers
import numpy as np
import pytest
import torch
from helpers import draw, psnr, quiet, seeded, use
from tiny import BETAS

from picard_diffusion import PicardScheduler, parallelize
from picard_diffusion.solver.grid import paper_grid

MEAN = torch.tensor([1.0, -0.5], dtype=torch.float64)
COVARIANCE = torch.tensor([[1.0, 0.4], [0.4, 0.5]], dtype=torch.float64)
EYE = torch.eye(2, dtype=torch.float64)
TIMES = -diffusers.DDPMScheduler(**BETAS).alphas_cumprod.double().log().numpy()


def marginal(time):
    power = math.exp(-time)
    return math.sqrt(power) * MEAN, power * COVARIANCE + (1 - power) * EYE


def exact_output(x, timestep, prediction_type):
    time = np.interp(float(timestep), np.arange(1000), TIMES)
    signal, spread = math.exp(-time / 2), math.sqrt(-math.expm1(-time))
    mean, covariance = marginal(time)
    noise = spread * (x - mean) @ covariance.inverse()
    clean = (x - spread * noise) / signal
    outputs = {"epsilon": noise, "sample": clean, "v_prediction": signal * noise - spread * clean}
    return outputs[prediction_type]


def integrate(x, steps, **config):
    scheduler, generator = PicardScheduler(**BETAS, **config), seeded(1)
    scheduler.set_timesteps(steps)
    for timestep in scheduler.timesteps:
        output = exact_output(x, timestep, scheduler.config.prediction_type)
        x = scheduler.step(output, timestep, x, generator=generator).prev_sample
    return x


def start(count):
    mean, covariance = marginal(TIMES[-1])
    noise = torch.randn(count, 2, generator=seeded(), dtype=torch.float64)
    return mean + noise @ torch.linalg.cholesky(covariance).T


@pytest.mark.parametrize("probability_flow", [False, True])
@pytest.mark.parametrize("prediction_type", ["epsilon", "v_prediction", "sample"])
def test_mean_and_covariance(prediction_type, probability_flow):
    """The paper's printed coefficient gives a third of this covariance."""
    count = 4000
    x = integrate(
        start(count), 1000, prediction_type=prediction_type, probability_flow=probability_flow
    )
    variances = COVARIANCE.diag()
    assert ((x.mean(0) - MEAN).abs() < 4 * (variances / count).sqrt()).all()
    standard_error = ((variances.outer(variances) + COVARIANCE**2) / count).sqrt()
    assert ((x.T.cov() - COVARIANCE).abs() < 4 * standard_error).all()


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def test_the_flow_converges_at_first_order():
    def root(matrix):
        values, vectors = torch.linalg.eigh(matrix)
        return vectors * values.sqrt() @ vectors.T

    x, steps = start(8), [200, 400, 800, 1600]
    (first_mean, first), (last_mean, last) = marginal(TIMES[-1]), marginal(0.01)
    exact = last_mean + (x - first_mean) @ root(first).inverse() @ root(last)
    config = {"probability_flow": True, "denoise_final": False, "early_stop": 0.01}
    errors = [(integrate(x, n, **config) - exact).norm() for n in steps]
    assert order(steps, errors) == pytest.approx(1, abs=0.1)


def test_the_covariance_of_the_sde_converges_at_first_order():
    """A step is affine, so the law is carried exactly, with no sampling error."""

    def covariance_error(steps):
        scheduler = PicardScheduler(**BETAS, denoise_final=False)
        scheduler.set_timesteps(steps)
        covariance = marginal(TIMES[-1])[1]

        def step(x, timestep, seed):
            output = exact_output(x[None], timestep, "epsilon")
            return scheduler.step(output, timestep, x[None], seeded(seed)).prev_sample[0]

        units = [torch.randn(2, generator=seeded(seed), dtype=torch.float64) for seed in (0, 1)]
        for timestep in scheduler.timesteps:
            origin = step(0 * MEAN, timestep, 0)
            matrix = torch.stack([step(axis, timestep, 0) - origin for axis in EYE], dim=1)
            spread = (step(0 * MEAN, timestep, 1) - origin).norm() / (units[1] - units[0]).norm()
            covariance = matrix @ covariance @ matrix.T + spread**2 * EYE
        return (covariance - marginal(TIMES[0])[1]).norm()

    steps = [150, 300, 600]
    assert order(steps, list(map(covariance_error, steps))) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("steps", "slices"), [(99, 5), (49, 5), (300, 3), (1000, 10), (20, 5)])
def test_the_grid_follows_the_papers_scheme(steps, slices):
    grid = paper_grid(5.37, 0.00085, steps, slices)
    lengths = [before - after for before, after in pairwise(grid.times)]
    last, e = grid.slice_starts[-1], lengths[0]
    assert len(lengths) == steps
    assert (grid.times[0], grid.times[-1]) == pytest.approx((5.37, 0.00085))
    edges = [5.37 * (1 - n / slices) for n in range(slices)]
    assert [grid.times[k] for k in grid.slice_starts] == pytest.approx(edges)
    assert lengths[:last] == pytest.approx([e] * last)
    assert all(0 < lengths[k] <= e * min(1, grid.times[k + 1]) for k in range(last, steps))


@pytest.mark.parametrize("denoise_final", [True, False])
@pytest.mark.parametrize("steps", [1, 2, 3, 10, 5000])
def test_any_step_count_is_met(steps, denoise_final):
    scheduler = PicardScheduler(**BETAS, denoise_final=denoise_final)
    scheduler.set_timesteps(steps)
    assert len(scheduler.timesteps) == steps
    assert scheduler.timesteps[0] == 999
    assert (scheduler.timesteps.diff() < 0).all()


SOURCES = [
    kind
    for kind in diffusers.DDIMScheduler().compatibles
    if "beta_end" in inspect.signature(kind.__init__).parameters
]


@pytest.mark.parametrize(
    "source", sorted([*SOURCES, diffusers.LCMScheduler], key=str), ids=lambda kind: kind.__name__
)
def test_from_config_keeps_the_noise_schedule(source):
    expected = source()
    scheduler = PicardScheduler.from_config(expected.config, num_slices=3)
    assert scheduler.config.num_slices == 3
    torch.testing.assert_close(scheduler.alphas_cumprod, expected.alphas_cumprod)


@pytest.mark.parametrize(
    "config", [{"num_slices": 0}, {"early_stop": 0.0}, {"early_stop": 99}, {"prediction_type": "x"}]
)
def test_bad_settings_are_named(config):
    with pytest.raises(ValueError, match=next(iter(config))):
        PicardScheduler(**config)


def test_a_flow_model_is_refused():
    with pytest.raises(ValueError, match="flow-matching"):
        PicardScheduler.from_config(diffusers.FlowMatchEulerDiscreteScheduler().config)


def test_add_noise_matches_ddpm_on_the_training_grid():
    clean, noise = torch.randn(2, 3, 4, 8, 8, generator=seeded())
    timesteps = torch.tensor([0, 400, 999])
    expected = diffusers.DDPMScheduler(**BETAS).add_noise(clean, noise, timesteps)
    torch.testing.assert_close(
        PicardScheduler(**BETAS).add_noise(clean, noise, timesteps), expected
    )


@pytest.mark.slow
def test_in_stock_pipelines(stock):
    reference = draw(use(stock, "DDIM", timestep_spacing="trailing"), steps=100).images
    image = draw(use(stock, "Picard", probability_flow=True), steps=150).images
    assert psnr(image, reference) > 25  # Both solve the same ODE.

    img2img = quiet(diffusers.StableDiffusionImg2ImgPipeline.from_pipe(stock))
    weak, strong = (draw(img2img, image=image, strength=s, steps=40).images for s in (0.3, 1.0))
    assert psnr(weak, image) > 25 > psnr(strong, image)


def test_a_saved_pipeline_loads_in_a_new_process(stock, tmp_path):
    parallelize(use(stock, "Picard", num_slices=3)).save_pretrained(tmp_path)
    program = (
        "import sys, picard_diffusion, diffusers;"
        "pipe = diffusers.DiffusionPipeline.from_pretrained(sys.argv[1]);"
        "scheduler = pipe.scheduler;"
        "print(type(pipe).__name__, type(scheduler).__name__, scheduler.config.num_slices)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True)
    assert printed.split() == ["StableDiffusionPipeline", "PicardScheduler", "3"]
