"""Small things that many tests share."""

import os
import socket
from contextlib import contextmanager
from pathlib import Path

import diffusers
import pytest
import torch

from picard_diffusion import PicardScheduler

ROOT = Path(__file__).parent.parent
PROMPTS = ["a red sneaker", "a blue dress", "a green bag", "a yellow coat", "white trousers"]


def quiet(pipe):
    pipe.set_progress_bar_config(disable=True)
    return pipe


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def use(pipe, name, **config):
    """Give the pipeline another scheduler on the same noise schedule."""
    if name == "Picard":
        scheduler_class = PicardScheduler
    else:
        scheduler_class = getattr(diffusers, f"{name}Scheduler")
    pipe.scheduler = scheduler_class.from_config(pipe.scheduler.config, **config)
    return pipe


def draw(pipe, prompt="a red sneaker", seed=0, steps=20, **arguments):
    arguments = {"output_type": "pt", "generator": seeded(seed)} | arguments
    return pipe(prompt, num_inference_steps=steps, **arguments)


def psnr(images, references):
    """For each image, with values in [0, 1]. Equal images count as 80 dB."""
    error = (images.float() - references.float()).square().flatten(1).mean(1)
    return -10 * error.clamp(min=1e-8).log10()


def assert_same(actual, expected, relative=2e-4):
    """Equal but for the rounding that a different batch size brings."""
    actual, expected = torch.as_tensor(actual).float(), torch.as_tensor(expected).float()
    assert actual.shape == expected.shape
    assert (actual - expected).norm() <= relative * expected.norm()


@contextmanager
def batch_sizes(module):
    """The rows of each call of the module, seen from outside."""
    sizes = []
    hook = module.register_forward_hook(lambda _, __, output: sizes.append(len(output[0])))
    try:
        yield sizes
    finally:
        hook.remove()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def rank_environments(size):
    """What a launcher sets for each of `size` processes, on loopback."""
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "WORLD_SIZE": str(size),
        "LOCAL_WORLD_SIZE": str(size),
        "GLOO_SOCKET_IFNAME": socket.if_indextoname(1),
        "OMP_NUM_THREADS": "1",
    }
    return [os.environ | shared | {"RANK": str(r), "LOCAL_RANK": str(r)} for r in range(size)]


def slow(*values):
    """A case that is left to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow)
