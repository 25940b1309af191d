"""Every supported pipeline and scheduler against the stock pipeline, on random networks."""

import math

import accelerate
import numpy as np
import pytest
import tiny
import torch
from helpers import assert_same, batch_sizes, seeded, slow, use

from picard_diffusion import parallelize
from picard_diffusion.engine.guesser import Guesser
from picard_diffusion.objects.flat import Flat

SD, XL = "StableDiffusion", "StableDiffusionXL"
TASKS = ("", "Img2Img", "Inpaint", "ControlNet", "ControlNetImg2Img", "ControlNetInpaint")
PIPELINES = [*(f + task for f in (SD, XL) for task in TASKS), f"{SD}3", "Flux", "DDPM", "DDIM"]
CONTROLLED = [name for name in PIPELINES if "ControlNet" in name]
TWO = {"prompt": ["a red sneaker", "a blue dress"]}
DPM, ZERO_SNR = "DPMSolverMultistep", {"rescale_betas_zero_snr": True}
V_TRAILING = {"prediction_type": "v_prediction", "timestep_spacing": "trailing"}
SDE = {"algorithm_type": "sde-dpmsolver++"}


def case(name, label="", *, build=None, scheduler=None, config=None, **arguments):
    """Most variants are left to `make test-all`."""
    is_usual = label in ("", "guess-mode", "two-nets", "several", "eta", "sde", "plms", "refiner")
    is_mixture = "ControlNetI" in name or ("ControlNet" in name and name.startswith(XL))
    marks = [] if is_usual and not (is_mixture or (scheduler and not label)) else [pytest.mark.slow]
    values = (name, build or {}, scheduler, config or {}, arguments)
    return pytest.param(*values, marks=marks, id="-".join(filter(None, (name, scheduler, label))))


def scheduled(scheduler, label="", arguments=None, **config):
    return case(SD, label, scheduler=scheduler, config=config, **arguments or {})


SD_SCHEDULERS = [
    *("Picard", "DDIM", "DDPM", "PNDM", "LCM", "EulerDiscrete", "EulerAncestralDiscrete"),
    *("HeunDiscrete", "LMSDiscrete", DPM, "UniPCMultistep"),
]
WINDOWED = {
    "control_guidance_start": [0.0, 0.3],
    "control_guidance_end": [0.6, 0.9],
    "controlnet_conditioning_scale": [0.5, 1.2],
}
CASES = [
    *(case(name) for name in PIPELINES),
    *(case(name, "9-channels", build={"in_channels": 9}) for name in PIPELINES if "Inp" in name),
    *(case(name, "guess-mode", guess_mode=True) for name in CONTROLLED),
    *(case(name, "two-nets", build={"nets": 2}, **WINDOWED) for name in CONTROLLED),
    case(f"{SD}ControlNet", "start-end", control_guidance_start=0.3, control_guidance_end=0.7),
    case(f"{SD}ControlNet", "guess-two-prompts", guess_mode=True, **TWO),
    *(case(name, "unguided", guidance_scale=1.0) for name in (SD, XL, f"{SD}3", f"{SD}Inpaint")),
    *(case(name, "rescale", guidance_rescale=0.7, **TWO) for name in (SD, XL)),
    *(case(name, "several", num_images_per_prompt=2, **TWO) for name in (SD, XL, f"{SD}3")),
    case(SD, "guidance-embedding", build={"time_cond_proj_dim": 4}, scheduler="LCM"),
    case(SD, "2.x", build={"use_linear_projection": True}, scheduler="DDIM", config=V_TRAILING),
    case(XL, "base", denoising_end=0.6),
    case(f"{XL}Img2Img", "refiner", denoising_start=0.4, image=tiny.noise(1, 4, 8, 8)),
    case("DDIM", "eta", eta=0.7, use_clipped_model_output=True),
    case("DDPM", "thresholding", build={"thresholding": True, "sample_max_value": 2.0}),
    case("DDPM", "learned", build={"out_channels": 6, "variance_type": "learned_range"}),
    case("Flux", "sigmas", sigmas=[1.0, 0.9, 0.7, 0.5, 0.3, 0.1]),
    case(f"{SD}3", "sde", scheduler="FlowMatchEulerDiscrete", config={"stochastic_sampling": True}),
    *(scheduled(name, "v-trailing", **V_TRAILING) for name in SD_SCHEDULERS),
    *(scheduled(name, "linspace", timestep_spacing="linspace") for name in SD_SCHEDULERS),
    *(
        case(f"{SD}Inpaint", scheduler=name, config={"timestep_spacing": "leading"})
        for name in SD_SCHEDULERS
    ),
    *(
        scheduled(name, "sample", prediction_type="sample")
        for name in SD_SCHEDULERS
        if name not in ("PNDM", "EulerAncestralDiscrete")  # diffusers has none for these.
    ),
    *(
        scheduled(name, "zero-snr", **V_TRAILING, **ZERO_SNR)
        for name in ("Picard", "DDIM", "DDPM", "EulerDiscrete", DPM, "UniPCMultistep")
    ),
    *(
        scheduled(name, "timesteps", {"timesteps": [999, 800, 610, 420, 230, 40]})
        for name in ("DDPM", "EulerDiscrete", "HeunDiscrete", DPM, "LCM")
    ),
    scheduled("EulerDiscrete", "sigmas", {"sigmas": [14.6, 6.3, 3.0, 1.4, 0.6, 0.1, 0.0]}),
    scheduled("DDIM", "eta-1", {"eta": 1.0}),
    scheduled("DDPM", "linspace-6", {"num_inference_steps": 6}, timestep_spacing="linspace"),
    scheduled("DDPM", "clipping", clip_sample=True),
    scheduled("PNDM", "plms", skip_prk_steps=True),
    scheduled("Picard", "ode", probability_flow=True),
    scheduled(DPM, "two-prompts", TWO | {"num_inference_steps": 16}),
    scheduled(DPM, "sde", **SDE),
    scheduled(DPM, "sde-karras", **SDE, use_karras_sigmas=True),
    scheduled(DPM, "karras-order-3", use_karras_sigmas=True, solver_order=3),
]
every_case = pytest.mark.parametrize(("name", "build", "scheduler", "config", "extra"), CASES)


def run(pipe, arguments, **options):
    torch.manual_seed(5)  # SD3 and Flux draw a step's noise from the global stream.
    generator = seeded()
    output = pipe(**arguments, generator=generator, **options)
    return output, torch.cat([generator.get_state(), torch.get_rng_state()])


def prepared(name, build, scheduler, config, extra):
    pipe, arguments = tiny.build(name, **build)
    return use(pipe, scheduler, **config) if scheduler else pipe, arguments | extra


def denoiser(pipe):
    return getattr(pipe, "unet", None) or pipe.transformer


@every_case
def test_the_stock_image_at_zero_tolerance(name, build, scheduler, config, extra):
    pipe, arguments = prepared(name, build, scheduler, config, extra)
    with batch_sizes(denoiser(pipe)) as stock_sizes:
        expected, expected_state = run(pipe, arguments)
    with batch_sizes(denoiser(pipe)) as sizes:
        output, state = run(parallelize(pipe, window=5, tolerance=0), arguments)

    assert_same(output.images, expected.images)
    assert torch.equal(state, expected_state)
    assert max(sizes) > stock_sizes[0]
    assert output.report.steps == len(stock_sizes)
    has_scales = "control_guidance_end" in extra  # Each scale of a ControlNet has its own batch.
    assert output.report.rounds == len(sizes) or has_scales
    assert sum(sizes) == stock_sizes[0] * output.report.evaluations


@every_case
def test_true_outputs_foresee_the_stock_inputs(name, build, scheduler, config, extra, monkeypatch):
    """With a perfect predictor, every step that was evaluated ahead is the one the loop asks for.

    So this also checks the rows of a batch beyond its first step, which zero tolerance discards.
    """
    pipe, arguments = prepared(name, build, scheduler, config, extra)
    truth = []
    with denoiser(pipe).register_forward_hook(lambda _, __, output: truth.append(Flat.of(output))):
        expected, _ = run(pipe, arguments)

    monkeypatch.setattr(Guesser, "__call__", lambda self, call: truth[call.step])
    output, _ = run(parallelize(pipe, window=4, tolerance=1e-2), arguments)

    # No tensor shows where a ControlNet starts or stops, so each such change may cost a round.
    changes = np.size(extra.get("control_guidance_end", [])) * 2
    assert 0 <= output.report.rounds - 1 - math.ceil((len(truth) - 1) / 4) <= changes
    assert_same(output.images, expected.images)


@pytest.mark.parametrize(
    "options", [{"window": 1}, slow({"window": "auto", "tolerance": 0})], ids=str
)
@pytest.mark.parametrize("name", PIPELINES)
def test_sequential_settings_are_bit_identical(name, options):
    pipe, arguments = tiny.build(name)
    expected, expected_state = run(pipe, arguments)
    output, state = run(parallelize(pipe, **options), arguments)
    assert torch.equal(torch.as_tensor(output.images), torch.as_tensor(expected.images))
    assert torch.equal(state, expected_state)


def assert_parity(pipe, arguments, relative=2e-4):
    expected = run(pipe, arguments)[0].images
    assert_same(
        run(parallelize(pipe, window=4, tolerance=0), arguments)[0].images, expected, relative
    )
    return expected


@pytest.mark.parametrize("name", [SD, XL, f"{SD}3", "Flux"])
def test_lora_at_half_scale(name):
    pipe, arguments = tiny.build(name)
    tiny.add_lora(denoiser(pipe))
    key = "cross_attention_kwargs" if name in (SD, XL) else "joint_attention_kwargs"
    scale = {"scale": 0.5}
    half = assert_parity(pipe, arguments | {key: scale})
    assert not torch.allclose(half, run(pipe, arguments)[0].images, atol=1e-3)
    assert scale == {"scale": 0.5}


@pytest.mark.parametrize("name", [SD, XL, f"{XL}ControlNet"])
def test_ip_adapter(name):
    pipe, arguments = tiny.build(name)
    arguments["ip_adapter_image_embeds"] = tiny.add_ip_adapter(pipe)
    with_image = assert_parity(pipe, arguments)
    pipe.set_ip_adapter_scale(0.0)
    assert not torch.allclose(with_image, run(pipe, arguments)[0].images, atol=1e-3)


@pytest.mark.parametrize(("dtype", "relative"), [(torch.float16, 0.01), (torch.bfloat16, 0.05)])
@pytest.mark.parametrize("name", [SD, f"{XL}Inpaint", f"{SD}3"])
def test_half_precision(name, dtype, relative):
    pipe, arguments = tiny.build(name)
    assert assert_parity(pipe.to(dtype), arguments, relative).dtype == dtype


@pytest.mark.parametrize("offload", ["model", slow("layer")])
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_cpu_offload(offload, device):
    pipe, arguments = tiny.build(f"{SD}ControlNet")
    if offload == "model":
        pipe.enable_model_cpu_offload(device=device)
    else:  # diffusers' index on the CPU, "cpu:0", trips accelerate, so this goes to accelerate.
        for model in filter(
            lambda part: isinstance(part, torch.nn.Module), pipe.components.values()
        ):
            accelerate.cpu_offload(model, torch.device(device))
    first = assert_parity(pipe, arguments)
    assert hasattr(pipe.unet, "_hf_hook")
    assert torch.equal(assert_parity(pipe, arguments), first)


def test_base_hands_over_to_refiner():
    base, base_arguments = tiny.build(XL)
    refiner, arguments = tiny.build(f"{XL}Img2Img")

    def hand_over(base, refiner):
        latents = run(base, base_arguments, denoising_end=0.5)[0].images
        return run(refiner, arguments | {"image": latents}, denoising_start=0.5)[0].images

    fast = [parallelize(pipe, window=3, tolerance=0) for pipe in (base, refiner)]
    assert_same(hand_over(*fast), hand_over(base, refiner))
