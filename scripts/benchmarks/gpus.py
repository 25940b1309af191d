"""Speed and likeness on several GPUs, for `make gpu-check`.

Under a launcher it uses the ranks, first alone and then in pairs, and times how long a video takes
to reach them all. Without one it uses `devices`.
"""

import statistics
from functools import partial

import numpy as np
import torch
from diffusers import DiffusionPipeline

from picard_diffusion import DEMO_MODEL, parallelize, serve
from picard_diffusion.internals import context_plan_of
from picard_diffusion.loading.devices import claim_device
from picard_diffusion.options import Options
from picard_diffusion.pipelines.likeness import worst_psnr
from picard_diffusion.workers.dispatch import run_on_workers
from picard_diffusion.workers.evaluation import Networks
from picard_diffusion.workers.ranks.world import world_size

from .common import now, print_table
from .panel import GARMENTS

SETTINGS = [
    *(("same", window) for window in ("auto", 1, 2, 4, 8)),
    *(("close", window) for window in ("auto", 1, 2, 4)),
]
VIDEO = (121, 704, 1280, 3)  # What the preset `wan22` makes.


def main(args) -> None:
    ranks, device = world_size(), claim_device(None)
    dtype = torch.bfloat16 if args.model and device.type == "cuda" else torch.float32
    stock = DiffusionPipeline.from_pretrained(args.model or DEMO_MODEL, dtype=dtype).to(device)
    stock.set_progress_bar_config(disable=True)
    ways = [{"devices": "all"} if ranks == 1 else {}]
    if ranks % 2 == 0 and context_plan_of(getattr(stock, "transformer", None)):
        ways.append({"context_parallel": 2})
    settings = [one for one in SETTINGS if one[1] == "auto" or not args.quick]
    for way in ways:
        fast = parallelize(stock, timeout=3600, **way)
        serve(fast, partial(compare, stock, fast, range(1 if args.quick else 3), way, settings))
    if ranks > 1:
        time_a_video((VIDEO[0] // 10, *VIDEO[1:]) if args.quick else VIDEO, device)


def compare(stock, fast, seeds: range, way: dict, settings: list) -> None:
    print(", ".join(f"{name}={value!r}" for name, value in way.items()), flush=True)

    def run(pipe, seed, **options):
        generator, start = torch.Generator().manual_seed(seed), now()
        prompt = GARMENTS[seed % len(GARMENTS)]
        output = pipe(prompt=prompt, generator=generator, output_type="np", **options)
        return now() - start, output

    def runs(pipe, **options):
        first, _ = run(pipe, len(seeds), **options)  # The very first copies the weights too.
        times, outputs = zip(*(run(pipe, seed, **options) for seed in seeds), strict=True)
        return first, statistics.median(times), outputs

    first, sequential, references = runs(stock)
    rows = [["stock", "", 1, "", f"{first:.2f}", f"{sequential:.2f}", "1.00x", ""]]
    for fidelity, window in settings:
        first, seconds, outputs = runs(fast, fidelity=fidelity, window=window)
        report, worst = outputs[-1].report, min(map(worst_psnr, outputs, references))
        name = f"auto: {report.window}" if window == "auto" else window
        counts = report.devices, f"{report.rounds} of {report.steps}"
        figures = f"{first:.2f}", f"{seconds:.2f}", f"{sequential / seconds:.2f}x", f"{worst:.0f}"
        rows.append([fidelity, name, *counts, *figures])
    heads = "fidelity", "window", "devices", "rounds", "first request, s", "later ones, s"
    print_table([*heads, "speed-up", "worst dB"], rows)


def time_a_video(shape: tuple[int, ...], device: torch.device) -> None:
    """Print the time from the end of the main rank's work until its call returns."""
    ends = []

    def make(runner):
        frames = np.ones(shape, np.float32)
        ends.append(now())
        return frames

    size = run_on_workers(Networks({}), [], device, Options(), {}, make, None).nbytes
    for end in ends:  # On the main rank.
        seconds = now() - end
        print(f"A result of {size / 1e9:.2f} GB reached {world_size()} ranks in {seconds:.2f} s.")
