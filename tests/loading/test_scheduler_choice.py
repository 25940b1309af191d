"""Schedulers by name, on each kind of model."""

from types import SimpleNamespace

import diffusers
import pytest
import torch
from diffusers import DDIMScheduler
from helpers import draw, slow

from picard_diffusion import DEMO_MODEL
from picard_diffusion.loading.scheduler_choice import check_steps, scheduler_for
from picard_diffusion.settings.model import Settings
from picard_diffusion.settings.scheduler_names import NAMES, SCHEDULERS

BUNDLED = DDIMScheduler.from_pretrained(DEMO_MODEL, subfolder="scheduler")
EDM = diffusers.EDMDPMSolverMultistepScheduler(sigma_max=60.0, sigma_data=0.4)
FLOW = diffusers.FlowMatchEulerDiscreteScheduler(shift=3.0)
FLOW_UNIPC = diffusers.UniPCMultistepScheduler(
    use_flow_sigmas=True, flow_shift=3.0, prediction_type="flow_prediction"
)


def chosen(name, current=BUNDLED, pipeline="StableDiffusionPipeline"):
    pipe = type(pipeline, (), {"scheduler": current})()
    return scheduler_for(pipe, Settings(scheduler=name))


@pytest.mark.parametrize(
    ("typed", "ours"),
    [
        ("Euler a", "euler-a"),
        ("euler_ancestral", "euler-a"),
        ("EulerAncestralDiscreteScheduler", "euler-a"),
        ("DPM++ 2M Karras", "dpm++-karras"),
        ("DPMSolverMultistepScheduler", "dpm++"),
        ("dpmpp_2m_sde_gpu", "dpm++-sde"),
        ("DPM++ 3M SDE Exponential", "dpm++-3m-sde-exponential"),
        ("DPM++ SDE Karras", "dpm++-2s-sde-karras"),
        ("DPM++-SDE", "dpm++-sde"),
        ("dpm_2_ancestral", "kdpm2-a"),
        ("DPM2 Karras", "kdpm2-karras"),
        ("uni_pc", "unipc"),
        ("sa_solver", "sa-solver"),
        ("PLMS", "pndm"),
    ],
)
def test_spellings(typed, ours):
    assert Settings(scheduler=typed).scheduler == ours


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "name",
    [
        name if name in (*NAMES, "dpm++-karras") else slow(name)
        for name in SCHEDULERS
        if not name.startswith(("flow-", "edm-"))
    ],
)
def test_every_name_keeps_the_noise_schedule(name):
    source = diffusers.DPMSolverMultistepScheduler.from_config(BUNDLED.config)
    scheduler = chosen(name, source)
    scheduler.set_timesteps(6)
    assert torch.allclose(scheduler.alphas_cumprod, BUNDLED.alphas_cumprod)
    assert scheduler.config.prediction_type == "v_prediction"
    assert scheduler.config.get("use_karras_sigmas", False) == name.endswith("karras")


def test_an_edm_model_keeps_its_noise_levels():
    scheduler = chosen("euler", EDM)
    assert type(scheduler) is diffusers.EDMEulerScheduler
    assert (scheduler.config.sigma_max, scheduler.config.sigma_data) == (60, 0.4)
    assert type(chosen("DPM++ 2M Karras", scheduler)) is type(EDM)


@pytest.mark.parametrize("current", [FLOW, FLOW_UNIPC], ids=["euler", "unipc"])
@pytest.mark.parametrize("name", ["euler", "heun", "unipc", "dpm++", "deis", "sa-solver"])
def test_a_flow_model_keeps_its_shift(name, current):
    scheduler = chosen(name, current, "WanPipeline")
    scheduler.set_timesteps(50)
    assert scheduler.sigmas.median() == pytest.approx(0.75, abs=0.02)  # 3s / (1 + 2s) at s = 1/2


@pytest.mark.parametrize(
    ("name", "current", "pipeline"),
    [
        ("ddim", EDM, "StableDiffusionXLPipeline"),
        ("picard", EDM, "StableDiffusionXLPipeline"),
        ("edm-euler", BUNDLED, "StableDiffusionPipeline"),
        ("euler-a", FLOW_UNIPC, "WanPipeline"),
        ("flow-heun", FLOW, "FluxPipeline"),
        ("euler", diffusers.CogVideoXDDIMScheduler(), "CogVideoXPipeline"),
        ("ddim", diffusers.EulerDiscreteScheduler(timestep_type="continuous"), "StableVideo"),
        ("euler", diffusers.SCMScheduler(), "SanaSprintPipeline"),
        ("euler", BUNDLED, "DDPMPipeline"),
    ],
)
def test_a_scheduler_of_another_kind_is_refused(name, current, pipeline):
    with pytest.raises(ValueError, match=f"--scheduler {name} "):
        chosen(name, current, pipeline)


def test_a_lost_zero_snr_gets_a_warning():
    with pytest.warns(UserWarning, match="noise schedule"):
        chosen("heun", DDIMScheduler.from_config(BUNDLED.config, rescale_betas_zero_snr=True))


@pytest.mark.parametrize(
    ("name", "limit"), [("ddim", 999), ("pndm", 999), ("euler", 1000), ("dpm++", 998), ("lcm", 50)]
)
def test_the_limit_on_steps_is_named(name, limit):
    check_steps(chosen(name), limit)
    with pytest.raises(ValueError, match=f"at most {limit}\\."):
        check_steps(chosen(name), 2000)


def test_fractional_timesteps_have_no_limit():
    evenly = DDIMScheduler.from_config(BUNDLED.config, timestep_spacing="linspace")
    for name in ("picard", "euler-karras"):
        check_steps(chosen(name, evenly), 1200)


def test_past_its_limit_the_stock_pipeline_draws_nothing(stock):
    """The first two of these noise levels are equal."""
    stock.scheduler = chosen("dpm++")

    def stop(pipe, step, _, tensors):
        pipe._interrupt = step == 2
        return tensors

    latents = draw(stock, steps=999, callback_on_step_end=stop, output_type="latent").images
    assert not latents.isfinite().all()


@pytest.mark.parametrize(
    "scheduler",
    [
        diffusers.FlowMatchEulerDiscreteScheduler(use_dynamic_shifting=True),
        diffusers.UniPCMultistepScheduler(use_flow_sigmas=True, prediction_type="flow_prediction"),
    ],
    ids=["flux", "wan"],
)
def test_a_shift_moves_the_middle_step(scheduler):
    """A shift of s takes the noise level 1/2 to s / (1 + s)."""
    shifted = scheduler_for(SimpleNamespace(scheduler=scheduler), Settings(shift=4))
    shifted.set_timesteps(100)
    assert float(shifted.sigmas[50]) == pytest.approx(0.8, abs=0.01)


def test_a_shift_that_would_be_ignored_is_refused():
    scheduler = diffusers.UniPCMultistepScheduler(use_flow_sigmas=True, use_karras_sigmas=True)
    with pytest.raises(ValueError, match="ignores --shift"):
        scheduler_for(SimpleNamespace(scheduler=scheduler), Settings(shift=4))
