"""What each process of `test_ranks.py` runs: `python rank_scenarios.py FOLDER SCENARIO...`."""

import os
import signal
import sys
import time
from pathlib import Path
from unittest import mock

import tiny
import torch
import torch.distributed as dist
from diffusers import StableDiffusionPipeline
from helpers import batch_sizes, draw, quiet, seeded, use

from picard_diffusion import DEMO_MODEL, parallelize, serve
from picard_diffusion.execution.ranks.wire import Packer

RANK = int(os.environ.get("RANK", 0))
DEVICE = os.environ.get("TEST_DEVICE", "cpu")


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
        mock.patch.object(dist, "isend", wraps=dist.isend) as send,
        mock.patch.object(Packer, "_pickle", autospec=True, side_effect=Packer._pickle) as pickled,
    ):
        output = draw(pipe, seed=RANK)
    counts = pickled.call_count, send.call_count
    return output.images.cpu(), output.report, sizes, *counts, dist.is_initialized()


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


def service():
    pipe, results = bundled(timeout=1), []

    def main():
        results.append(outcome(lambda: draw(pipe, height=33, width=33)))
        time.sleep(2.5)  # Idle for longer than a worker would wait within a request.
        results.append(draw(pipe).images)

    with batch_sizes(pipe.unet) as sizes:
        serve(pipe, main)
    return results, sum(sizes)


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


if __name__ == "__main__":
    results = {}
    for name in sys.argv[2:]:
        results[name] = globals()[name]()
        torch.save(results, Path(sys.argv[1], f"{RANK}.pt"))
