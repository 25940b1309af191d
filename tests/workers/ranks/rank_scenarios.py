"""What each process of `test_ranks.py` runs."""

import os
import signal
import time
import tracemalloc
import warnings
from unittest import mock

import numpy as np
import tiny
import torch
import torch.distributed as dist
from accelerate import Accelerator, PartialState
from diffusers import StableDiffusionPipeline
from helpers import batch_sizes, draw, quiet, seeded, use

from picard_diffusion import DEMO_MODEL, parallelize, serve, speculate
from picard_diffusion.workers.ranks.link import PeerLink
from picard_diffusion.workers.ranks.wire import Packer

RANK, DEVICE = 0, "cpu"


def bundled(**options):
    stock = quiet(StableDiffusionPipeline.from_pretrained(DEMO_MODEL)).to(DEVICE)
    return parallelize(use(stock, "DDPM"), **{"window": 5, "timeout": 120} | options)


def outcome(call):
    try:
        return call()
    except Exception as error:
        return error


def on_call(pipe, number, rank, action):
    calls = []

    def hook(*_):
        calls.append(None)
        if rank == RANK and len(calls) == number:
            action()

    pipe.unet.register_forward_pre_hook(hook)


def shares():
    pipe = bundled()
    with (
        batch_sizes(pipe.unet) as sizes,
        mock.patch.object(PeerLink, "post", autospec=True, side_effect=PeerLink.post) as send,
        mock.patch.object(Packer, "_whole", autospec=True, side_effect=Packer._whole) as pickled,
    ):
        output = draw(pipe, seed=RANK)
    counts = pickled.call_count, send.call_count
    return output.images.cpu(), output.report, sizes, *counts, dist.is_initialized()


def left_behind():
    """What the first call has done to the process."""
    before = dict(os.environ), torch.get_num_threads()
    speculated()
    after = dict(os.environ), torch.get_num_threads()
    return before == after, dist.get_backend(), PartialState(cpu=False).num_processes


def close():
    output = draw(use(bundled(fidelity="close", window=2), "DDIM"), steps=30, seed=RANK)
    return output.images, output.report


def one_step_rounds():
    pipe = bundled(window=1)
    with batch_sizes(pipe.unet) as sizes:
        return draw(pipe, steps=4).images, sizes


def no_seed():
    torch.manual_seed(100 + RANK)
    return draw(bundled(), steps=8, generator=None).images


def controlnet():
    pipe, arguments = tiny.build("StableDiffusionXLControlNetInpaint", in_channels=9)
    fast = parallelize(pipe, window=4, tolerance=0.2)
    return fast(**arguments, guess_mode=True, control_guidance_end=0.6, generator=seeded()).images


def two_calls():
    """Two calls a step."""
    pipe, arguments = tiny.build("Flux")
    # With as many tokens as rows, the positions would pass for rows, and no call would be cut.
    arguments |= {"width": 12, "prompt_embeds": arguments["prompt_embeds"][:, :3]}
    negative = {f"negative_{k}": -v for k, v in arguments.items() if k.endswith("embeds")}
    arguments |= negative | {"true_cfg_scale": 2.0, "generator": seeded(RANK)}
    with batch_sizes(pipe.transformer) as sizes:
        output = parallelize(pipe, window=4)(**arguments)
    return output.images, output.report, sum(sizes)


def speculated():
    network = torch.nn.Linear(6, 6).requires_grad_(False)
    network.load_state_dict({"weight": tiny.noise(6, 6) / 3, "bias": tiny.noise(6)})

    def loop(network):
        x = tiny.noise(2, 6, seed=RANK)
        for _ in range(24):
            x = x - 0.03 * network(x)
        return x

    with batch_sizes(network) as calls:
        result = speculate(loop, network, window=4)
    return result.value, result.report, len(calls), loop(network)


def video():
    """A transposed array, as pipelines give, that is larger than one transfer."""
    frames = None if RANK else np.arange(3 * 2**23, dtype=np.int32).reshape(3, -1).T

    def loop(network):
        return network(network(torch.ones(1, 2))), frames

    tracemalloc.start()  # It sees the memory of NumPy and of pickle.
    _, frames = speculate(loop, torch.nn.Identity(), window=1).value
    copied = tracemalloc.get_traced_memory()[1] / frames.nbytes
    tracemalloc.stop()
    return np.array_equal(frames.T.ravel(), np.arange(3 * 2**23, dtype=np.int32)), copied


def code_in_calls_and_results():
    """A function as an argument and as a value, and then a request that works."""

    def loop(network):
        x = torch.ones(2, 3)
        for _ in range(6):
            x = x - 0.1 * network(x, torch.tanh)
        return x

    def network(x, activation):
        return activation(x)

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        value = speculate(loop, network, window=4).value
    error = outcome(lambda: speculate(lambda _: outcome, network, window=1))
    image = draw(bundled(), steps=2, output_type="pil").images[0]
    return value, loop(network), [str(one.message) for one in said], error, image


def automatic():
    output = draw(bundled(window="auto"), steps=10)
    return output.images, output.report


def mismatches():
    pipe = bundled()
    errors = [
        outcome(lambda: draw(pipe, f"a bag {RANK}")),
        outcome(lambda: draw(pipe, height=32, width=32 + 8 * RANK)),
        outcome(lambda: draw(pipe, None, prompt_embeds=tiny.noise(1, 24, 32, seed=RANK))),
    ]
    if RANK:
        tiny.add_lora(pipe.unet)
    return [*errors, outcome(lambda: draw(pipe))]


def one_prompt_each():
    output = draw(bundled(distributed=False), seed=RANK, steps=4)
    return output.images, output.report.ranks


def faults():
    pipe = bundled()
    errors = [outcome(lambda: draw(pipe, height=33, width=33))]
    for rank in (0, 1):
        on_call(pipe, 2, rank, lambda: 1 / 0)
        errors.append(outcome(lambda: draw(pipe)))
    return errors, draw(pipe).images


def busy():
    """Workers wait twice as long as the main rank."""
    pipe = bundled()
    on_call(pipe, 1, 1, lambda: time.sleep(1.5))
    on_call(pipe, 2, 0, lambda: time.sleep(2.5))
    dist.barrier()
    return draw(pipe, steps=6, timeout=1).images


def service():
    pipe, results = bundled(timeout=1), []

    def main():
        results.append(outcome(lambda: draw(pipe, height=33, width=33)))
        time.sleep(2.5)  # Idle for longer than a worker would wait within a request.
        results.append(draw(pipe).images)

    with batch_sizes(pipe.unet) as sizes:
        serve(pipe, main)
    return results, sum(sizes)


def lora_scales():
    """diffusers multiplies PEFT's factor by a call's scale and divides it again, or resets it."""
    pipe, results = bundled(window=1), []
    torch.manual_seed(0)
    tiny.add_lora(pipe.unet)
    pipe.unet.set_adapters("default", 0.7)

    def scaled(scale):
        return outcome(lambda: draw(pipe, steps=2, cross_attention_kwargs={"scale": scale}).images)

    def main():
        results.extend(scaled(scale) for scale in (1.0, 0.8, 0.3, 1.0, 0.0, 1.0))
        pipe.unet.set_adapters("default", 0.7)
        results.append(scaled(1.0))

    serve(pipe, main)
    return results


def own_accelerator():
    """Its group is bound to a GPU, so a rank outside any new group would start a split of NCCL."""
    accelerator = Accelerator(cpu=True)
    dist.group.WORLD.bound_device_id = torch.device("cuda", RANK)
    with (
        mock.patch.object(dist.distributed_c10d, "_get_split_source") as nccl,
        mock.patch.object(PartialState, "_prepare_backend") as second_state,
    ):
        value, report, _, plain = speculated()
    dist.group.WORLD.bound_device_id = None
    calls = nccl.return_value.perform_nocolor_split.call_count, second_state.call_count
    return value, plain, report.ranks, calls, accelerator.gather(torch.tensor([RANK])).tolist()


def own_nccl_group():
    """As a script that never calls `set_device`."""
    global DEVICE
    dist.init_process_group("nccl")
    DEVICE = RANK


def whereabouts():
    draw(pipe := bundled(), steps=2)
    return str(pipe.device)


def lose(rank, number):
    pipe = bundled()
    draw(pipe, steps=2)
    on_call(pipe, 2, rank, lambda: os.kill(os.getpid(), number))
    return outcome(lambda: draw(pipe, timeout=3)), outcome(lambda: draw(pipe, timeout=3))


def last_rank_dies():
    return lose(int(os.environ["WORLD_SIZE"]) - 1, signal.SIGKILL)


def last_rank_hangs():
    return lose(int(os.environ["WORLD_SIZE"]) - 1, signal.SIGSTOP)


def main_rank_dies():
    return lose(0, signal.SIGKILL)


def play(environment, scenarios, folder, device, book=None):
    global RANK, DEVICE
    os.environ.update(environment, PICARD_DIFFUSION_CACHE=str(folder))
    RANK, DEVICE, results = int(environment["RANK"]), device, {}
    torch.set_num_threads(1)
    for name in scenarios:
        results[name] = (book or globals())[name]()
        torch.save(results, folder / f"{RANK}.pt")
