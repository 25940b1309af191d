"""The host's time for one call of a large network, which threads must take in turns.

The networks have the real count of layers, but are so thin that a call is all Python and dispatch.
That is about what the host spends while a GPU does the arithmetic. With `devices`, a round can be
no shorter than the host time of all its calls, whereas each rank of a launcher has its own Python.
"""

import resource
import time
from collections.abc import Callable
from concurrent.futures import wait

import numpy as np
import torch
from diffusers import FluxTransformer2DModel, WanTransformer3DModel

from picard_diffusion.rounds.call import flattened
from picard_diffusion.workers.batch import Batch
from picard_diffusion.workers.evaluation import Networks
from picard_diffusion.workers.threads.copies import Replicas
from picard_diffusion.workers.threads.runner import ThreadRunner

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
    rows = [
        [name, work, *figures]
        for name, make in NETWORKS.items()
        for work, figures in measure(*make(), 2 if args.quick else 15).items()
    ]
    print_table(["network", "work", "ms", "CPU ms", "context switches"], rows)


def measure(network, arguments, repeats: int) -> dict[str, list[str]]:
    """A round of one call for each thread, against the same calls one after another."""
    arguments |= {"encoder_hidden_states": torch.randn(1, 4, WIDTH), "timestep": torch.ones(1)}
    networks, copies = Networks({"network": network.eval()}), Replicas()
    batch = Batch.whole(flattened("network", (), arguments))

    def follow() -> None:
        copies.follow(networks, CPU, [CPU] * (THREADS - 1))

    def rebuild() -> None:
        copies.invalidate()
        follow()

    def at_once() -> None:
        jobs = [one.submit(CPU, one.networks, [batch]) for one in copies.replicas]
        networks([batch])
        wait(jobs)

    follow()
    runner = ThreadRunner(networks, [network], CPU, copies)
    return medians(
        {
            f"{THREADS} calls on one thread": lambda: networks([batch] * THREADS),
            f"{THREADS} threads that take turns": lambda: runner.run([[batch]] * THREADS),
            f"{THREADS} threads that do not": at_once,
        },
        repeats,
    ) | medians({"check of the copies": follow, "update of the copies": rebuild}, repeats // 3 + 1)


def medians(tasks: dict[str, Callable[[], object]], repeats: int) -> dict[str, list[str]]:
    """The tasks alternate, so that a slow spell hits all of them alike. The first pass warms up."""
    costs = {name: [] for name in tasks}
    for _ in range(repeats + 1):
        for name, task in tasks.items():
            before = counters()
            task()
            costs[name].append(counters() - before)
    return {name: [f"{x:.0f}" for x in np.median(rows[1:], 0)] for name, rows in costs.items()}


def counters() -> np.ndarray:
    usage = resource.getrusage(resource.RUSAGE_SELF)
    switches = usage.ru_nvcsw + usage.ru_nivcsw
    return np.array([1000 * time.perf_counter(), 1000 * time.process_time(), switches])
