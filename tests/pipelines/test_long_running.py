"""What a long-running service needs of one process: threads, faults, memory and compiling."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import tiny
import torch
from helpers import PROMPTS, assert_same, batch_sizes, draw, seeded, slow, use

from picard_diffusion import parallelize


@pytest.mark.slow
def test_eight_threads_get_what_they_would_get_alone(stock):
    tiny.add_lora(stock.unet)  # Its scale is written into the shared modules during a call.
    fast = parallelize(use(stock, "EulerAncestralDiscrete"), window=4)

    def request(k):
        scale = {"scale": k / 100}
        return draw(fast, PROMPTS[k % 5], k, 6 + k, cross_attention_kwargs=scale).images

    alone = list(map(request, range(8)))
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(request, range(8)))
    assert all(map(torch.equal, together, alone))


def snapshot(pipe):
    modules = list(pipe.unet.modules())
    return (
        {name: id(value) for name, value in vars(pipe).items()},
        {name: id(value) for name, value in vars(pipe.scheduler).items()},
        [(weight.dtype, weight.sum().item()) for weight in pipe.unet.parameters()],
        [(set(vars(module)), list(module._forward_hooks)) for module in modules],
    )


def raising(error):
    def callback(pipe, step, timestep, tensors):
        if step == 3:
            raise error
        return tensors

    return {"callback_on_step_end": callback}


@pytest.mark.parametrize(
    ("bad", "error"),
    [
        (raising(ZeroDivisionError), ZeroDivisionError),
        (raising(KeyboardInterrupt), KeyboardInterrupt),
        ({"height": 33, "width": 33}, ValueError),
        ({"latents": torch.zeros(1, 3, 8, 8)}, RuntimeError),
        ({"callback_on_step_end": lambda pipe, *_: pipe("again")}, RuntimeError),
    ],
)
def test_a_failed_call_leaves_both_pipelines_as_they_were(stock, bad, error):
    before = snapshot(use(stock, "UniPCMultistep"))
    fast = parallelize(stock, window=4)
    expected = draw(fast, steps=8).images
    with pytest.raises(error):
        draw(fast, **bad)
    assert fast.unet is stock.unet
    assert torch.equal(draw(fast, steps=8).images, expected)
    assert snapshot(stock) == before


def test_the_callers_dict_is_not_written_to():
    pipe, arguments = tiny.build("StableDiffusion")
    mine = {"scale": 1.0}

    def scribble(pipe, step, timestep, tensors):
        pipe.cross_attention_kwargs["scale"] = 0.0
        return tensors

    parallelize(pipe, window=4)(
        **arguments, cross_attention_kwargs=mine, callback_on_step_end=scribble
    )
    assert mine == {"scale": 1.0}


def out_of_memory_above(rows):
    def hook(module, args):
        if len(args[0]) > rows:
            raise torch.OutOfMemoryError("CUDA out of memory.")

    return hook


@pytest.mark.parametrize("rows", [slow(2), 9])
def test_a_round_too_big_for_memory_is_split(stock, rows):
    fast = parallelize(stock, window=16)
    expected = draw(fast, steps=30)
    stock.unet.register_forward_pre_hook(out_of_memory_above(rows))
    output = draw(fast, steps=30)
    assert_same(output.images, expected.images)
    assert output.report.rounds == expected.report.rounds


def test_a_step_too_big_for_memory_raises(stock):
    stock.unet.register_forward_pre_hook(out_of_memory_above(1))
    with pytest.raises(torch.OutOfMemoryError):
        draw(parallelize(stock, window=16))


@pytest.mark.parametrize("cap", [1, 3, 4])
def test_max_batch_size_caps_every_call(cap):
    pipe, arguments = tiny.build("StableDiffusionControlNetInpaint", in_channels=9)
    arguments |= {"guess_mode": True, "control_guidance_end": 0.6}
    fast = parallelize(pipe, window=4, tolerance=0.2)
    expected = fast(**arguments, generator=seeded()).images
    with batch_sizes(pipe.unet) as sizes:
        assert_same(fast(**arguments, generator=seeded(), max_batch_size=cap).images, expected)
    assert max(sizes) == max(1, cap // 2 * 2)  # A pair is cut only if it must be.


def test_memory_stays_flat():
    pipe, arguments = tiny.build("DDPM")
    fast = parallelize(pipe, window=2)

    def after(calls):
        for _ in range(calls):
            fast(**arguments | {"num_inference_steps": 2})
        gc.collect()
        sys._clear_type_cache()  # It holds on to a few thousand strings, and fills slowly.
        tensors = sum(type(item) is torch.Tensor for item in gc.get_objects())
        return tensors, sys.getallocatedblocks()

    (tensors, blocks), (later_tensors, later_blocks) = after(30), after(150)
    assert later_tensors == tensors
    assert later_blocks - blocks < 150  # Less than one object for each call.


@pytest.mark.slow
def test_a_compiled_network_sees_few_shapes(stock):
    fast = parallelize(stock, window=12)
    expected = draw(fast, steps=50).images
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    block = stock.unet.down_blocks[0]  # Regional compiling, which keeps this test short.
    block.compile(backend=backend, dynamic=False)
    with batch_sizes(stock.unet) as sizes:
        images = [
            draw(fast, seed=seed, steps=steps).images for seed, steps in enumerate((50, 23, 37))
        ]
    assert_same(images[0], expected)
    assert set(sizes) <= {2, 4, 8, 16, 24}
    assert 0 < len(graphs) <= 5


@pytest.mark.slow
def test_a_wholly_compiled_network():
    pipe, arguments = tiny.build("DDPM")
    expected = pipe(**arguments, generator=seeded()).images
    pipe.unet = torch.compile(pipe.unet, backend="eager")
    with batch_sizes(pipe.unet) as sizes:
        output = parallelize(pipe, window=4, tolerance=0)(**arguments, generator=seeded())
    assert_same(output.images, expected)
    assert set(sizes) <= {2, 4, 8}
