"""A simulation of several GPUs: real processes, and networks that sleep as a large model would.

Each call of a panel model's network waits until a set time a row has passed. All else is real:
the rounds, the messages, the solver's work and the choice of window.
"""

import statistics
import time
from contextlib import contextmanager
from typing import NamedTuple

import torch

from picard_diffusion import serve
from picard_diffusion.execution.batch import Batch, Job
from picard_diffusion.execution.options import Options
from picard_diffusion.execution.ranks.group import join
from picard_diffusion.execution.ranks.request import DistributedRequest

from .common import on_ranks, print_table
from .panel import PANEL, PATHS, psnr

SIZES, STEPS = (2, 4, 8), 50
MODELS = ("bundled", "flow")
ROWS = {
    "SDXL, 1024 x 1024": (4, 128, 128),
    "Flux, 1024 x 1024": (4096, 64),
    "Wan, 5 s at 480p": (16, 21, 60, 104),
}


class Case(NamedTuple):
    guidance: float
    seconds_a_row: float
    most_ranks: int = 8

    def __str__(self):
        pair = f"guidance {self.guidance}" if self.guidance > 1 else "no guidance pair"
        return f"{pair}, {self.seconds_a_row} s a row"


CASES = (Case(7.5, 0.3), Case(7.5, 0.05, most_ranks=4), Case(1, 0.3))


def main(args) -> None:
    models, cases = [args.model] if args.model else MODELS, CASES[1:2] if args.quick else CASES
    seeds = range(1 if args.quick else 3)
    work = [(model, case) for case in cases for model in models]
    stock = {task: stock_seconds(*task) for task in work}
    worlds = {size: on_ranks(size, on_each_rank, size, work, seeds) for size in SIZES}
    rows = [
        [case, model, path]
        + [cell(stock[model, case], runs.get((model, case, path))) for runs, _ in worlds.values()]
        for model, case in work
        for path in PATHS
    ]
    print(f"Simulated speed-up at {STEPS} steps (window chosen; rounds; worst dB):\n")
    print_table(["case", "model", "path", *(f"{size} ranks" for size in SIZES)], rows)
    print("A round of one 16-bit row a rank, with no network: bytes each way, and milliseconds:\n")
    rows = [
        [name, f"{2 * torch.Size(shape).numel() / 1e6:.2f} MB"]
        + [f"{1000 * transfers[name]:.1f}" for _, transfers in worlds.values()]
        for name, shape in ROWS.items()
    ]
    print_table(["latents", "a worker", *(f"{size} ranks" for size in SIZES)], rows)


def cell(stock: float, runs) -> str:
    if runs is None:
        return ""
    seconds, windows, rounds, scores = zip(*runs, strict=True)
    speedup, chosen = stock / statistics.mean(seconds), "/".join(map(str, sorted({*windows})))
    return f"{speedup:.2f}x (w{chosen}; {statistics.mean(rounds):.1f}; {min(scores):.0f})"


@contextmanager
def slowed(pipe, seconds_a_row: float):
    network, starts = getattr(pipe, "unet", None) or pipe.transformer, []

    def wait(_, __, output):
        time.sleep(max(0, starts.pop() + len(output[0]) * seconds_a_row - time.perf_counter()))

    with (
        network.register_forward_pre_hook(lambda *_: starts.append(time.perf_counter())),
        network.register_forward_hook(wait),
    ):
        yield


def timed(pipe, model: str, case: Case, seed: int):
    arguments, start = PANEL[model].arguments([seed], STEPS, case.guidance), time.perf_counter()
    output = pipe(**arguments)
    return time.perf_counter() - start, output


def stock_seconds(model: str, case: Case) -> float:
    pipe = PANEL[model].load().to("cpu")
    timed(pipe, model, case, 0)
    with slowed(pipe, case.seconds_a_row):
        return timed(pipe, model, case, 0)[0]


def on_each_rank(size: int, work: list, seeds: range):
    runs = {
        (model, case, path): measure(model, case, path, seeds)
        for model, case in work
        for path in PATHS
        if size <= case.most_ranks
    }
    return runs, {name: transfer_seconds(shape) for name, shape in ROWS.items()}


def measure(model: str, case: Case, path: str, seeds: range) -> list:
    stock, runs = PANEL[model].load().to("cpu"), []
    # The limit is never reached. It gives each case timings of its own.
    fast = PATHS[path](stock, max_batch_size=1000 + CASES.index(case))

    def lead():
        for seed in (1000, 1001):  # These time the windows, and check a timing that looks odd.
            timed(fast, model, case, seed)
        runs.extend(timed(fast, model, case, seed) for seed in seeds)

    with slowed(stock, case.seconds_a_row):
        serve(fast, lead)
    return [
        (seconds, out.report.window, out.report.rounds, *psnr(out.images, reference.images))
        for seed, (seconds, out) in zip(seeds, runs, strict=False)
        for _, reference in [timed(stock, model, case, seed)]
    ]


def transfer_seconds(shape: tuple[int, ...]) -> float:
    def lead(runner):
        job, times = Job(None, 1, 1), []
        for _ in range(15):
            rows = torch.zeros(runner.ranks, *shape, dtype=torch.bfloat16)
            start = time.perf_counter()
            runner(job, Batch((rows,)))
            times.append(time.perf_counter() - start)
        return statistics.median(times)

    host, options = torch.device("cpu"), Options()
    crew = DistributedRequest(
        join(host, options.timeout), {}, lambda _, batch: batch.columns[0], host, options
    )
    return crew.run({}, lead)
