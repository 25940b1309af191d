"""The adaptive wavefront on trained and closed-form networks: quality, rounds and faults."""

import gc
import math

import diffusers
import pytest
import tiny
import torch
from helpers import PROMPTS, assert_same, batch_sizes, draw, psnr, quiet, seeded, slow, use

from picard_diffusion import parallelize
from picard_diffusion.solver.levels import Level


def survey(stock, seeds, window, **arguments):
    """PSNR against the stock image, and the report, for each seed."""
    prompts = [PROMPTS[seed % len(PROMPTS)] for seed in seeds]
    references = draw(stock, prompts, generator=list(map(seeded, seeds)), **arguments).images
    fast = parallelize(stock, window=window)
    outputs = [draw(fast, *pair, **arguments) for pair in zip(prompts, seeds, strict=True)]
    images = torch.cat([output.images for output in outputs])
    return psnr(images, references), [output.report for output in outputs]


@pytest.mark.parametrize(
    ("scheduler", "config"),
    [
        ("DDIM", {}),
        slow("DDPM", {}),
        slow("Picard", {}),
        slow("Picard", {"probability_flow": True}),
        slow("PNDM", {"skip_prk_steps": True}),
        slow("EulerDiscrete", {}),
        ("EulerAncestralDiscrete", {}),
        slow("HeunDiscrete", {}),
        slow("LMSDiscrete", {}),
        slow("DPMSolverMultistep", {}),
        slow("DPMSolverMultistep", {"use_karras_sigmas": True}),
        slow("DPMSolverMultistep", {"algorithm_type": "sde-dpmsolver++"}),
        slow(
            "DPMSolverMultistep", {"algorithm_type": "sde-dpmsolver++", "use_karras_sigmas": True}
        ),
        ("UniPCMultistep", {}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_scheduler_needs_a_third_of_its_calls(stock, scheduler, config):
    guidance = 3 if scheduler in ("LMSDiscrete", "PNDM") else 5  # See the next test.
    use(stock, scheduler, **config)
    quality, reports = survey(stock, range(2), 16, steps=50, guidance_scale=guidance)
    assert quality.min() >= 45
    assert sum(report.rounds for report in reports) <= sum(report.steps for report in reports) / 3


@pytest.mark.parametrize(
    ("scheduler", "config"), [("PNDM", {"skip_prk_steps": True}), slow("LMSDiscrete", {})]
)
def test_an_unstable_scheduler_is_not_silent(stock, scheduler, config, recwarn):
    """At guidance 7.5 these fourth-order samplers diverge on this model, with or without us."""
    fast = parallelize(use(stock, scheduler, **config), window=16)
    with pytest.warns(RuntimeWarning, match="unstable.*Lower the guidance"):
        draw(fast, steps=50, guidance_scale=7.5)
    recwarn.clear()
    draw(fast, steps=50, guidance_scale=3)
    assert not [warning for warning in recwarn if "unstable" in str(warning.message)]


@pytest.mark.slow
@pytest.mark.parametrize("task", ["Img2Img", "Inpaint"])
def test_editing_needs_about_the_rounds_of_text_to_image(stock, task):
    def rounds(pipe, **arguments):
        surveys = [survey(pipe, [seed], 16, steps=50, **arguments) for seed in range(3)]
        assert torch.cat([quality for quality, _ in surveys]).mean() >= 40
        return sum(report.rounds for _, [report] in surveys)

    editor = quiet(getattr(diffusers, f"StableDiffusion{task}Pipeline").from_pipe(stock))
    image = diffusers.utils.pt_to_pil(2 * draw(stock).images - 1)[0]
    mask = {"mask_image": tiny.half_mask()} if task == "Inpaint" else {}
    assert rounds(editor, image=image, strength=1.0, **mask) <= 1.5 * rounds(stock)


@pytest.mark.parametrize("name", ["StableDiffusion3", "Flux"])
def test_flow_matching_on_a_closed_form_velocity(name):
    pipe, arguments = tiny.build(name)

    def velocity(module, args, kwargs, output):
        """For data that is, in each coordinate, an even mix of N(1, 0.25) and N(-1, 0.25)."""
        x = args[0] if args else kwargs["hidden_states"]
        sigma = kwargs["timestep"].view(-1, *[1] * (x.ndim - 1)) / (1 if name == "Flux" else 1000)
        signal, variance = 1 - sigma, 0.25 * (1 - sigma) ** 2 + sigma**2
        centre = torch.tanh(signal * x / variance)
        clean = centre + 0.25 * signal / variance * (x - signal * centre)
        return ((x - clean) / sigma,)

    pipe.transformer.register_forward_hook(velocity, with_kwargs=True)
    arguments["num_inference_steps"] = 50
    expected = pipe(**arguments, generator=seeded()).images
    output = parallelize(pipe, window=16)(**arguments, generator=seeded())
    assert psnr(output.images / 4, expected / 4).mean() >= 40
    assert output.report.rounds <= 50 / 3


@pytest.mark.parametrize("scheduler", [slow("DDIM"), "DDPM", slow("Picard")])
@pytest.mark.parametrize("options", [{"window": 1}, {"tolerance": 0}], ids=str)
def test_sequential_settings_are_bit_identical(stock, scheduler, options):
    use(stock, scheduler, timestep_spacing="trailing", set_alpha_to_one=False)
    generators = seeded(), seeded()
    expected = draw(stock, generator=generators[0]).images
    assert torch.equal(
        draw(parallelize(stock), generator=generators[1], **options).images, expected
    )
    assert torch.equal(*(generator.get_state() for generator in generators))


def test_four_generators_give_the_stock_four_images(stock):
    use(stock, "EulerAncestralDiscrete")

    def four(pipe):
        generators = list(map(seeded, range(4)))
        return draw(pipe, PROMPTS[:2], steps=30, num_images_per_prompt=2, generator=generators)

    output = four(parallelize(stock, window=8, tolerance=0.01))
    assert psnr(output.images, four(stock).images).min() > 40
    assert output.report.rounds < 20


def test_the_global_random_stream_is_followed_and_left_stock(stock):
    outputs, states = [], []
    for pipe in (use(stock, "DDPM"), parallelize(stock, window=16)):
        torch.manual_seed(3)
        outputs.append(draw(pipe, steps=50, generator=None))
        states.append(torch.get_rng_state())
    assert psnr(outputs[1].images, outputs[0].images) > 45
    assert outputs[1].report.rounds <= 17
    assert torch.equal(*states)


def test_euler_at_zero_terminal_snr_in_float16():
    pipe, arguments = tiny.build("StableDiffusion")
    config = {"prediction_type": "v_prediction", "timestep_spacing": "trailing"}
    use(pipe.to(torch.float16), "EulerDiscrete", rescale_betas_zero_snr=True, **config)
    expected = pipe(**arguments, generator=seeded()).images
    assert pipe.scheduler.sigmas[0] > 4000
    for tolerance in (0, 0.01):
        output = parallelize(pipe, window=4, tolerance=tolerance)(**arguments, generator=seeded())
        assert_same(output.images, expected, 0.01)


@pytest.mark.parametrize(
    ("device", "dtype"),
    [
        slow("cpu", torch.bfloat16),
        pytest.param("cuda", torch.float32, marks=pytest.mark.cuda),
        pytest.param("cuda", torch.float16, marks=pytest.mark.cuda),
    ],
)
def test_other_devices_and_precisions_still_look_ahead(stock, device, dtype):
    use(stock.to(device, dtype), "DDPM")
    outputs = [
        draw(pipe, steps=50, guidance_scale=3, generator=torch.Generator(device).manual_seed(0))
        for pipe in (stock, parallelize(stock, window=16))
    ]
    assert psnr(outputs[1].images, outputs[0].images) > 33
    assert outputs[1].report.rounds <= 16


@pytest.mark.parametrize("window", [1, 8])
def test_noise_prediction_at_zero_terminal_snr_is_a_clear_error(stock, window):
    config = {"prediction_type": "epsilon", "timestep_spacing": "trailing"}
    with pytest.raises(ValueError, match=r"zero terminal SNR.*v_prediction"):
        draw(parallelize(use(stock, "DDIM", rescale_betas_zero_snr=True, **config), window=window))


@pytest.mark.parametrize("window", [1, 8])
def test_a_nan_at_a_verified_step_names_it(stock, window):
    def poison(module, args, kwargs, output):
        timesteps = kwargs.get("timestep", args[-1]).expand(len(output[0]))
        output[0][timesteps == 601] = math.nan

    stock.unet.register_forward_hook(poison, with_kwargs=True)
    with pytest.raises(FloatingPointError, match="step 7 of 20"):
        draw(parallelize(stock, window=window))


def test_a_nan_in_a_guess_is_thrown_away(stock):
    expected = draw(stock).images

    def poison(module, args, output):
        output[0][4:] = math.nan

    stock.unet.register_forward_hook(poison)
    output = draw(parallelize(stock, window=8))
    assert psnr(output.images, expected) > 40
    assert output.report.rounds >= 10


@pytest.mark.slow
def test_memory_follows_the_window_not_the_steps(stock):
    def held_bytes(steps):
        def measure(pipe, step, timestep, tensors):
            if step == steps - 2:
                live = (item for item in gc.get_objects() if type(item) is torch.Tensor)
                storages = {t.untyped_storage().data_ptr(): t.untyped_storage() for t in live}
                sizes.append(sum(storage.nbytes() for storage in storages.values()))
            return tensors

        gc.collect()
        with batch_sizes(stock.unet) as rows:
            draw(parallelize(stock, window=8), steps=steps, callback_on_step_end=measure)
        assert max(rows) == 16
        return sizes[-1]

    sizes = []
    few, many = held_bytes(40), held_bytes(400)
    assert many - few < 360 * 1024 / 5  # One latent of this model is 1 KiB.


@pytest.mark.parametrize("kind", ["epsilon", "v_prediction", "sample"])
def test_output_conversions(kind):
    clean, noise = tiny.noise(2, 5).double()
    signal, spread = 0.6, 0.8
    x = signal * clean + spread * noise
    output = {
        "epsilon": noise,
        "v_prediction": signal * noise - spread * clean,
        "sample": clean,
    }[kind]
    level = Level.of(kind, signal, spread)
    torch.testing.assert_close(level.score(x, output), -noise / spread)
    torch.testing.assert_close(
        level.score(x + 1, output + level.slope_at_fixed_score), -noise / spread
    )
