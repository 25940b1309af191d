"""The host's time for one call of a large network, which threads must take in turns.

The networks have the real count of layers, but are so thin that a call is all Python and dispatch.
That is about what the host spends while a GPU does the arithmetic. With `devices`, a round can be
no shorter than the host time of all its calls, whereas each rank of a launcher has its own Python.
"""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from diffusers import FluxTransformer2DModel, WanTransformer3DModel

from picard_diffusion.workers.threads.blueprint import Blueprint
from picard_diffusion.workers.threads.builder import Builder

from .common import print_table

CPU, WIDTH, THREADS = torch.device("cpu"), 8, 4


def flux():
    network = FluxTransformer2DModel(
        in_channels=4,
        num_layers=19,
        num_single_layers=38,
        attention_head_dim=8,
        num_attention_heads=1,
        joint_attention_dim=WIDTH,
        pooled_projection_dim=WIDTH,
        axes_dims_rope=(2, 2, 4),
    )
    return network, {
        "hidden_states": torch.randn(1, 4, 4),
        "pooled_projections": torch.randn(1, WIDTH),
        "img_ids": torch.zeros(4, 3),
        "txt_ids": torch.zeros(4, 3),
    }


def wan(layers: int):
    network = WanTransformer3DModel(
        num_attention_heads=1,
        attention_head_dim=12,
        in_channels=4,
        out_channels=4,
        text_dim=WIDTH,
        freq_dim=WIDTH,
        ffn_dim=WIDTH,
        num_layers=layers,
        rope_max_seq_len=32,
    )
    return network, {"hidden_states": torch.randn(1, 4, 1, 4, 4)}


NETWORKS = {
    "Flux, 57 blocks": flux,
    "Wan 1.3B, 30 blocks": lambda: wan(30),
    "Wan 14B, 40 blocks": lambda: wan(40),
}


def main(args) -> None:
    torch.set_num_threads(1)
    rows = [[name, *measure(*make(), 2 if args.quick else 15)] for name, make in NETWORKS.items()]
    print_table(["network", "one call, ms", f"{THREADS} threads, ms", "check of copies, ms"], rows)


def measure(network, arguments, repeats: int) -> list[str]:
    """One call, a call on each of several threads at once, and each request's test for edits."""
    arguments |= {"encoder_hidden_states": torch.randn(1, 4, WIDTH), "timestep": torch.ones(1)}
    plan = Blueprint(network.eval())
    copies = [Builder(plan, CPU, CPU, {}).build() for _ in range(THREADS)]

    @torch.no_grad()
    def call(module) -> None:
        module(**arguments)

    with ThreadPoolExecutor(THREADS) as pool:
        tasks = (
            lambda: call(network),
            lambda: [*pool.map(call, copies)],
            lambda: Blueprint(network).nodes == plan.nodes,
        )
        return [f"{1000 * median_seconds(task, repeats):.0f}" for task in tasks]


def median_seconds(task: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])  # The first one warms up.
