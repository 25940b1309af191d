"""The worst case: many seeds of the released model, and whether the worst are sensitive anyway.

Each image is stored in --output as soon as it is made, so --resume continues a run that was
stopped. The whole section makes some 9,000 calls of the network.
"""

import functools
import warnings
from pathlib import Path

import numpy as np
import torch

from picard_diffusion import parallelize

from .common import print_table
from .defaults import FAR
from .panel import PANEL, psnr

STEPS = 25
WINDOWS = {"same": (8, 2, 4), "close": (1, 1, 2, 1, 4)}  # The seeds take these in turn.
NUDGE = 1e-3  # About the rounding of float16.
EXAMINED = 3  # The worst seeds of each fidelity, and as many from its middle.


def main(args) -> None:
    folder = args.output / "seeds"
    folder.mkdir(exist_ok=True)
    for path in [] if args.resume else folder.glob("*.pt"):
        path.unlink()
    seeds = range(4 if args.quick else 100)
    scores = {name: np.array([score(folder, name, k) for k in seeds]) for name in WINDOWS}
    rows = []
    for name, values in scores.items():
        runs = [run(folder, name, seed) for seed in seeds]
        figures = np.median(values), np.percentile(values, 5), values.min()
        counts = f"{np.mean(values < FAR):.0%}", sum(one["warned"] for one in runs)
        rows.append([name, *(f"{x:.1f}" for x in figures), *counts])
    header = ["median dB", "fifth percentile", "worst", f"under {FAR} dB", "warnings"]
    print_table(["fidelity", *header], rows)

    rows = []
    for name, values in scores.items():
        order, middle = np.argsort(values).tolist(), len(values) // 2
        for seed in order[:EXAMINED] + order[middle : middle + EXAMINED]:
            rows.append([name, seed, f"{values[seed]:.1f}", f"{score(folder, 'nudged', seed):.1f}"])
    print_table(["fidelity", "seed", "ours, dB", f"stock with its start nudged by {NUDGE}"], rows)


def score(folder: Path, name: str, seed: int) -> float:
    return psnr(run(folder, name, seed)["image"], run(folder, "stock", seed)["image"])[0]


def run(folder: Path, name: str, seed: int) -> dict:
    if not (path := folder / f"{name}-{seed}.pt").exists():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            image = sample(name, seed)
        warned = any(one.category is RuntimeWarning for one in caught)
        torch.save({"image": image, "warned": warned}, path)
    return torch.load(path)


def sample(name: str, seed: int) -> torch.Tensor:
    member = PANEL["cifar"]
    pipe = member.stock("DDIM")
    if name == "nudged":
        pipe = nudged_pipeline()
    elif name in WINDOWS:
        pipe = parallelize(pipe, fidelity=name, window=WINDOWS[name][seed % len(WINDOWS[name])])
    return pipe(**member.arguments([seed], STEPS, 1)).images


@functools.cache
def nudged_pipeline():
    pipe = PANEL["cifar"].load("DDIM")

    def nudge(_, arguments):
        latents, timestep = arguments
        if timestep == pipe.scheduler.timesteps[0]:  # In place, so that the loop keeps it.
            noise = torch.randn(latents.shape, generator=torch.Generator().manual_seed(2**31))
            latents.add_(noise.to(latents), alpha=NUDGE)

    pipe.unet.register_forward_pre_hook(nudge)
    return pipe
