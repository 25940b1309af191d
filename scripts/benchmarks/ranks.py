"""The released model in two real processes, against stock on one, as a new user would run it."""

import json
import os
import statistics
import subprocess
import sys
import tempfile

import torch

from .common import print_table
from .panel import RELEASED

GENERATE = "-m picard_diffusion generate --scheduler ddim --steps 25 --compare --json --count 2"


def main(args) -> None:
    runs = [launch(args.model or RELEASED, 2 * k) for k in range(1 if args.quick else 3)]
    rows = []
    for name, outcomes in zip(("first", "second"), zip(*runs, strict=True), strict=True):
        speedups = [one["speedup"] for one in outcomes]
        rows.append(
            [
                name,
                f"{statistics.median(speedups):.2f}x ({min(speedups):.2f}-{max(speedups):.2f})",
                f"{statistics.mean(one['rounds'] for one in outcomes):.1f}",
                f"{min(one['psnr'] for one in outcomes):.0f}",
            ]
        )
    print_table(["request", "speed-up, median (range)", "rounds", "worst dB"], rows)


def launch(model: str, seed: int) -> list[dict]:
    """Two images from new processes with no stored timings."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--model", model, "--seed", str(seed), "--output", f"{folder}/"]
        flags += ["--devices", "0,1" if torch.cuda.device_count() > 1 else "cpu,cpu"]
        printed = subprocess.run(
            [sys.executable, *GENERATE.split(), *flags],
            env=os.environ | {"PICARD_DIFFUSION_CACHE": folder, "OMP_NUM_THREADS": "1"},
            check=True,
            capture_output=True,
        ).stdout
    return [*map(json.loads, printed.splitlines())]
