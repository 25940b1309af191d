"""We take exactly the calls that the stock network takes, however a callback has left them."""

import pytest
import tiny
import torch
from diffusers.callbacks import SDXLCFGCutoffCallback
from helpers import assert_same, seeded

from picard_diffusion import parallelize

SD, XL = "StableDiffusion", "StableDiffusionXL"
TWO = {"prompt": ["a red sneaker", "a blue dress"]}


def at_step_2(**changes):
    def callback(pipe, step, timestep, tensors):
        return {name: change(tensors[name]) for name, change in changes.items() if step == 2}

    return {"callback_on_step_end": callback, "callback_on_step_end_tensor_inputs": list(changes)}


def outcomes(name, extra):
    pipe, arguments = tiny.build(name)
    return [
        lambda one=one: one(**arguments | extra, generator=seeded())
        for one in (pipe, parallelize(pipe, window=4, tolerance=0))
    ]


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        (XL, TWO | {"callback_on_step_end": SDXLCFGCutoffCallback(cutoff_step_ratio=0.4)}),
        (SD, TWO | at_step_2(prompt_embeds=lambda rows: rows[:1])),
        (SD, TWO | at_step_2(latents=lambda rows: rows[:1])),
        (
            f"{SD}ControlNet",
            {"controlnet_conditioning_scale": 0.0, "latents": tiny.noise(1, 4, 4, 4)},
        ),
    ],
)
def test_what_stock_refuses_is_refused(name, extra):
    stock, fast = outcomes(name, extra)
    with pytest.raises(RuntimeError) as refusal:
        stock()
    with pytest.raises(type(refusal.value)):
        fast()


@pytest.mark.parametrize(
    ("name", "extra"),
    [
        (SD, {"cross_attention_kwargs": {"regions": torch.ones(2)}}),
        (f"{SD}ControlNet", {"guess_mode": True, "cross_attention_kwargs": {"a": torch.ones(2)}}),
        (f"{SD}ControlNet", TWO | at_step_2(image=lambda rows: rows[:1])),
    ],
)
def test_arguments_whose_rows_are_unknown_give_the_stock_image(name, extra):
    stock, fast = outcomes(name, extra)
    output = fast()
    assert_same(output.images, stock().images)
    assert output.report.steps == 8 < output.report.evaluations


@pytest.mark.parametrize(
    "changes",
    [
        {"latents": lambda x: torch.nn.functional.interpolate(x, scale_factor=2)},
        {"latents": lambda x: x[:1], "prompt_embeds": lambda rows: rows[::2]},
        {"prompt_embeds": lambda rows: rows[:, :5]},
    ],
    ids=["larger", "fewer", "shorter"],
)
def test_a_callback_may_change_shapes(changes):
    stock, fast = outcomes(SD, TWO | at_step_2(**changes))
    output = fast()
    assert_same(output.images, stock().images)
    assert len(output.report.wavefront[4]) > 1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("name", [SD, XL, f"{SD}3", "Flux"])
def test_autocast_keeps_the_saving(name, dtype):
    pipe, arguments = tiny.build(name)
    arguments["num_inference_steps"] = 24
    fast = parallelize(pipe, window=8)
    plain = fast(**arguments, generator=seeded())
    with torch.autocast("cpu", dtype):
        output, expected = (one(**arguments, generator=seeded()) for one in (fast, pipe))
    assert output.images.dtype == expected.images.dtype
    assert_same(output.images, expected.images, 8 * torch.finfo(dtype).eps + 0.01)
    assert output.report.rounds <= plain.report.rounds + 2
