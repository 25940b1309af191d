"""Algorithm 2."""

import warnings

import pytest
import tiny
import torch
from helpers import assert_same, batch_sizes, draw, psnr, seeded, use

from picard_diffusion import parallelize


def plain_sweeps(pipe, steps, depth):
    """The paper's start, then whole-grid Picard sweeps, one network call at a time."""
    scheduler, generator = pipe.scheduler, seeded()
    scheduler.set_timesteps(steps)
    times, starts = torch.tensor(scheduler._grid.times), scheduler._grid.slice_starts
    start = torch.randn(1, 4, 8, 8, generator=generator)
    noises = [torch.randn(1, 4, 8, 8, generator=generator) for _ in range(steps)]
    embedding = pipe.encode_prompt("a red sneaker", "cpu", 1, False)[0]

    def advance(k, x, scored_at):
        v = pipe.unet(scored_at, scheduler.timesteps[k], embedding).sample
        power, e = (-times[k]).exp(), times[k] - times[k + 1]
        score = -(power.sqrt() * v + (1 - power).sqrt() * scored_at) / (1 - power).sqrt()
        return (e / 2).exp() * x + 2 * (e / 2).expm1() * score + e.expm1().sqrt() * noises[k]

    points = [start]
    for k in range(steps):
        points.append(advance(k, points[k], points[max(s for s in starts if s <= k)]))
    for _ in range(depth):
        old, points = points, [start]
        for k in range(steps):
            points.append(advance(k, points[k], old[k]))
    return points[-1]


@pytest.mark.filterwarnings("ignore:depth")
@pytest.mark.parametrize("depth", [1, 2, 5])
@torch.no_grad()
def test_the_diagonal_equals_plain_sweeps(stock, depth):
    use(stock, "Picard", num_slices=4, early_stop=0.2, denoise_final=False)
    with batch_sizes(stock.unet) as sizes:
        output = draw(parallelize(stock), depth=depth, guidance_scale=1, output_type="latent")
    assert_same(output.images, plain_sweeps(stock, 20, depth), 1e-3)
    assert len(sizes) == output.report.rounds == 1 + 4 + depth  # The first step makes the tape.
    assert sum(sizes) == output.report.evaluations == 1 + 19 * (depth + 1)


def test_depth_reaches_the_sequential_image_and_warns_until_then(stock):
    expected = draw(use(stock, "Picard"), steps=40, guidance_scale=3).images
    qualities = []
    for depth, converges in [(4, False), (14, False), (28, True), (40, True)]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            image = draw(parallelize(stock), steps=40, guidance_scale=3, depth=depth).images
        qualities.append(psnr(image, expected).item())
        assert any("did not converge" in str(w.message) for w in caught) != converges
        assert (qualities[-1] > 40) == converges
    assert qualities[-1] > 70


@pytest.mark.slow
@pytest.mark.parametrize("task", ["Img2Img", "Inpaint", "ControlNet"])
def test_depth_on_other_tasks(task):
    pipe, arguments = tiny.build(f"StableDiffusion{task}")
    arguments["num_inference_steps"] = 16
    expected = use(pipe, "Picard")(**arguments, generator=seeded()).images
    assert_same(parallelize(pipe, depth=17)(**arguments, generator=seeded()).images, expected, 1e-3)


def test_depth_with_a_controlnet_that_stops():
    pipe, arguments = tiny.build("StableDiffusionControlNet")
    arguments |= {"num_inference_steps": 8, "control_guidance_end": 0.5}
    expected = use(pipe, "Picard")(**arguments, generator=seeded()).images
    assert_same(parallelize(pipe, depth=9)(**arguments, generator=seeded()).images, expected, 1e-3)


def test_a_callback_that_changes_the_prompt_is_refused(stock):
    def blank(pipe, step, timestep, tensors):
        return {"prompt_embeds": (step < 1) * tensors["prompt_embeds"]}

    with pytest.raises(ValueError, match="Omit depth"):
        draw(
            parallelize(use(stock, "Picard"), depth=4),
            steps=4,
            callback_on_step_end=blank,
            callback_on_step_end_tensor_inputs=["prompt_embeds"],
        )
