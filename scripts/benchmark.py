"""The speed benchmarks behind docs/performance.md. Some need the `bench` extra.

    python scripts/benchmark.py --quick
    python scripts/benchmark.py contest --model stable-diffusion-v1-5/stable-diffusion-v1-5

Tables go to standard output as Markdown, and plots to --output.
"""

import argparse
import importlib
import platform
from pathlib import Path

import torch

SECTIONS = {
    "full_size": "speed and memory on one GPU, with networks of their released sizes",
    "contest": "rounds and time of every sampler at the same error",
    "defaults": "quality and rounds at the default tolerance, on the panel",
    "seeds": "the worst case over 100 seeds of the released model",
    "close": "rounds and likeness with fidelity='close'",
    "caches": "likeness against calls, beside feature caches and fewer steps",
    "fewer_steps": "parallel UniPC against fewer steps of UniPC",
    "auto": "window='auto' against fixed windows and against stock",
    "precision": "the default tolerance in emulated bfloat16",
    "ranks": "the released model on two ranks against stock on one, from a cold start",
    "posterior": "Langevin sampling against a plain loop",
    "load": "the service under 1,000 requests from 16 clients",
    "engine": "the engine's own time and memory, and their growth with the steps",
    "simulation": "2, 4 and 8 GPUs from a cold start, on networks that sleep",
    "forecast": "the projection of tune --gpus against that simulation",
    "tolerance": "the rounds that a looser tolerance saves, and the likeness that it costs",
    "host": "the host's time for a call of a deep network, which threads cannot share",
    "gpus": "speed and fidelity on the ranks of a launcher",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name:12} {text}" for name, text in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("section", nargs="?", choices=SECTIONS, default="contest")
    parser.add_argument("--model", help="a name from the panel, a hub id, a folder or `mixture`")
    parser.add_argument("--quick", action="store_true", help="few seeds and settings")
    parser.add_argument(
        "--rows", nargs="+", help="patterns of the rows of simulation, contest or full_size"
    )
    parser.add_argument("--jobs", type=int, default=1, help="CPU processes for untimed sweeps")
    parser.add_argument("--untimed", action="store_true", help="end the contest before its timings")
    parser.add_argument("--output", type=Path, default=Path("build/benchmark"))
    parser.add_argument("--resume", action="store_true", help="reuse the sweeps in --output")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else platform.machine()
    print(f"{device}, {torch.get_num_threads()} threads, torch {torch.__version__}\n", flush=True)
    importlib.import_module(f"benchmarks.{args.section}").main(args)


if __name__ == "__main__":
    main()
