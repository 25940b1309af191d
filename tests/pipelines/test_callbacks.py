"""Callbacks that change a run halfway: what was evaluated ahead must not outlive the change."""

import pytest
import tiny
import torch
from diffusers.callbacks import IPAdapterScaleCutoffCallback, SDCFGCutoffCallback
from helpers import assert_same, draw, psnr, seeded, slow

from picard_diffusion import parallelize


def mirror_latents(pipe, tensors):
    tensors["latents"] = tensors["latents"].flip(-1)


def swap_prompt(pipe, tensors):
    tensors["prompt_embeds"] = torch.cat(pipe.encode_prompt("a blue bag", "cpu", 1, True)[::-1])


def edit_prompt_in_place(pipe, tensors):
    tensors["prompt_embeds"][1:] = pipe.encode_prompt("a blue bag", "cpu", 1, False)[0]


def raise_guidance(pipe, tensors):
    pipe._guidance_scale = 12.0


def enable_freeu(pipe, tensors):
    pipe.enable_freeu(0.5, 0.5, 1.5, 1.5)


def scale_a_weight(pipe, tensors):
    pipe.unet.conv_out.weight.mul_(0.5)


def interrupt(pipe, tensors):
    pipe._interrupt = True


@pytest.mark.parametrize(
    "change",
    [
        slow(mirror_latents),
        slow(swap_prompt),
        edit_prompt_in_place,
        raise_guidance,
        enable_freeu,
        scale_a_weight,
        slow(interrupt),
    ],
)
@pytest.mark.parametrize("by_closure", [slow(False), True])
def test_a_change_midway_gives_the_stock_image(stock, change, by_closure):
    weight = stock.unet.conv_out.weight.detach().clone()

    def run(pipe):
        seen = []

        def callback(given, step, timestep, tensors):
            seen.append(step)
            if step == 12:
                change(pipe if by_closure else given, tensors)
            return tensors

        output = draw(
            pipe,
            steps=30,
            guidance_scale=2,
            callback_on_step_end=callback,
            callback_on_step_end_tensor_inputs=["latents", "prompt_embeds"],
        )
        stock.disable_freeu()
        stock.unet.conv_out.weight.data.copy_(weight)
        return output, seen

    expected, stock_steps = run(stock)
    output, steps = run(parallelize(stock, window=16, tolerance=0.01))
    assert steps == stock_steps
    assert psnr(output.images, expected.images) > 45
    assert psnr(draw(stock, steps=30, guidance_scale=2).images, expected.images) < 35
    assert output.report.rounds < 18


def test_guidance_cut_off_halves_the_rows(stock):
    arguments = {"steps": 30, "callback_on_step_end": SDCFGCutoffCallback(cutoff_step_ratio=0.4)}
    output = draw(parallelize(stock, window=16, tolerance=0.01), **arguments)
    assert psnr(output.images, draw(stock, **arguments).images) > 45


def test_a_round_begins_where_the_ip_adapter_is_cut_off():
    pipe, arguments = tiny.build("StableDiffusion")
    arguments["ip_adapter_image_embeds"] = tiny.add_ip_adapter(pipe)
    arguments["callback_on_step_end"] = IPAdapterScaleCutoffCallback(None, cutoff_step_index=2)
    output = parallelize(pipe, window=8, tolerance=1e6)(**arguments, generator=seeded())
    assert output.report.wavefront[1].stop > 3 == output.report.wavefront[2].start


def test_a_callback_that_rewrites_every_step_costs_little_extra(stock):
    def fade(pipe, step, timestep, tensors):
        return {"prompt_embeds": 0.99 * tensors["prompt_embeds"]}

    arguments = {
        "callback_on_step_end": fade,
        "callback_on_step_end_tensor_inputs": ["prompt_embeds"],
    }
    output = draw(parallelize(stock, window=8), **arguments)
    assert_same(output.images, draw(stock, **arguments).images)
    assert output.report.evaluations < 2 * 20


def test_a_controlnet_scale_that_a_callback_edits():
    pipe, arguments = tiny.build("StableDiffusionControlNet", nets=2)

    def run(pipe, at=5):
        scales = [1.0, 1.0]

        def callback(pipe, step, timestep, tensors):
            scales[0] *= step != at
            return tensors

        changes = {"controlnet_conditioning_scale": scales, "num_inference_steps": 16}
        return pipe(**arguments | changes, callback_on_step_end=callback, generator=seeded())

    expected, output = run(pipe), run(parallelize(pipe, window=4))
    assert_same(output.images, expected.images, 3e-3)
    assert (run(pipe, None).images - expected.images).norm() > 0.02 * expected.images.norm()
    assert output.report.rounds <= 11


def test_a_callback_can_call_the_network(stock):
    def probe(pipe, step, timestep, tensors):
        output = pipe.unet(tensors["latents"], timestep, torch.zeros(1, 24, 32)).sample
        return {"latents": tensors["latents"] - 0.01 * output}

    output = draw(parallelize(stock, window=8, tolerance=0), callback_on_step_end=probe)
    assert_same(output.images, draw(stock, callback_on_step_end=probe).images)
    assert output.report.steps == 20
