"""Speed and fidelity on several GPUs, for `make gpu-check`.

Under a launcher it uses the ranks, first alone and then in pairs. Without one it uses `devices`.
"""

import os
import statistics
from functools import partial

import torch
from diffusers import DiffusionPipeline

from picard_diffusion import DEMO_MODEL, parallelize, serve
from picard_diffusion.pipelines.likeness import worst_psnr

from .common import now, print_table
from .panel import GARMENTS


def main(args) -> None:
    ranks, index = int(os.environ.get("WORLD_SIZE", 1)), int(os.environ.get("LOCAL_RANK", 0))
    device = torch.device("cuda", index) if torch.cuda.is_available() else torch.device("cpu")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dtype = torch.bfloat16 if args.model and device.type == "cuda" else torch.float32
    stock = DiffusionPipeline.from_pretrained(args.model or DEMO_MODEL, dtype=dtype).to(device)
    stock.set_progress_bar_config(disable=True)
    ways = [{"devices": "all"} if ranks == 1 else {}]
    if ranks % 2 == 0 and getattr(getattr(stock, "transformer", None), "_cp_plan", None):
        ways.append({"context_parallel": 2})
    for way in ways:
        fast = parallelize(stock, timeout=3600, **way)
        serve(fast, partial(compare, stock, fast, range(1 if args.quick else 3), way))


def compare(stock, fast, seeds: range, way: dict) -> None:
    print(", ".join(f"{name}={value!r}" for name, value in way.items()), flush=True)

    def run(pipe, seed, **settings):
        generator, start = torch.Generator().manual_seed(seed), now()
        prompt = GARMENTS[seed % len(GARMENTS)]
        output = pipe(prompt=prompt, generator=generator, output_type="np", **settings)
        return now() - start, output

    def runs(pipe, **settings):
        run(pipe, len(seeds), **settings)  # To warm up.
        times, outputs = zip(*(run(pipe, seed, **settings) for seed in seeds), strict=True)
        return statistics.median(times), outputs

    sequential, references = runs(stock)
    rows = [["stock", 1, "", f"{sequential:.2f}", "1.00x", ""]]
    for window in ("auto", 1, 2, 4, 8):
        seconds, outputs = runs(fast, window=window)
        report, worst = outputs[-1].report, min(map(worst_psnr, outputs, references))
        name = f"auto: {report.window}" if window == "auto" else window
        figures = f"{seconds:.2f}", f"{sequential / seconds:.2f}x", f"{worst:.0f}"
        rows.append([name, report.ranks, f"{report.rounds} of {report.steps}", *figures])
    print_table(["window", "ranks", "rounds", "seconds", "speed-up", "worst dB"], rows)
