"""A simulation of several GPUs: real processes or threads, and networks that sleep.

Each call of a panel model's network waits until a set time a row has passed, as a large model on
a GPU leaves the host idle. All else is real: the rounds, the messages, the tests of the network,
the engine's work and the choice of window. Each seed has new processes with no stored timings.
"""

import statistics
import time
from contextlib import contextmanager
from typing import NamedTuple

import diffusers
import transformers

from picard_diffusion import parallelize, serve

from .common import on_ranks, print_table
from .panel import PANEL, denoiser_of, psnr

# The ranks are forked from a process that has imported this module, and so these.
PRELOADED = diffusers.StableDiffusion3Pipeline, transformers.CLIPTextModelWithProjection
SPLIT_GAIN = 1.7  # Of splitting one call over two GPUs, as xDiT and others report for Flux.


class Case(NamedTuple):
    steps: int
    guidance: float
    seconds_a_row: float = 0.5

    def __str__(self):
        pair = f"guidance {self.guidance}" if self.guidance > 1 else "no guidance pair"
        return f"{self.steps} steps, {pair}, {self.seconds_a_row} s a row"


class Setup(NamedTuple):
    """With `gain`, each rank stands for a pair of GPUs that split every call."""

    ranks: int
    threads: int = 0
    gain: float = 1.0

    def __str__(self):
        if self.threads:
            return f"{self.threads} threads"
        return f"{self.ranks} ranks" if self.gain == 1 else f"{self.ranks} pairs"


RANKS = [Setup(2), Setup(4), Setup(8)]
OTHERS = [Setup(1, threads=4), Setup(4, gain=SPLIT_GAIN)]
CASES = {
    Case(28, 1): RANKS + OTHERS,
    Case(50, 1): RANKS,
    Case(40, 7.5): RANKS + OTHERS,
    Case(50, 7.5, 0.05): RANKS[:2],
}


def main(args) -> None:
    model, seeds = args.model or "flow", range(1 if args.quick else 2)
    print("Simulated speed-up: first request / later one (rounds; worst dB)\n")
    rows = []
    for case, setups in [*CASES.items()][-1 if args.quick else 0 :]:
        stock = on_ranks(1, stock_seconds, model, case)
        cells = {
            setup: cell(
                stock, [on_ranks(setup.ranks, measure, model, case, setup, k) for k in seeds]
            )
            for setup in setups
        }
        rows.append([case, *(cells.get(setup, "") for setup in RANKS + OTHERS)])
    print_table(["case", *RANKS, *OTHERS], rows)


def cell(stock: float, runs: list) -> str:
    first, later, rounds, scores = zip(*runs, strict=True)
    speedups = " / ".join(f"{stock / statistics.mean(times):.2f}" for times in (first, later))
    return f"{speedups} ({statistics.mean(rounds):.1f}; {min(scores):.0f})"


@contextmanager
def slowed(pipe, seconds_a_row: float):
    network = denoiser_of(pipe)

    def start(module, _):
        clocks[id(module)] = time.perf_counter()

    def wait(module, _, output):
        end = clocks.pop(id(module)) + len(output[0]) * seconds_a_row
        time.sleep(max(0, end - time.perf_counter()))

    clocks = {}
    with network.register_forward_pre_hook(start), network.register_forward_hook(wait):
        yield


def timed(pipe, model: str, case: Case, seed: int):
    arguments = PANEL[model].arguments([seed], case.steps, case.guidance)
    start, output = time.perf_counter(), pipe(**arguments)
    return time.perf_counter() - start, output


def stock_seconds(model: str, case: Case) -> float:
    pipe = PANEL[model].load().to("cpu")
    with slowed(pipe, case.seconds_a_row):
        return timed(pipe, model, case, 0)[0]


def measure(model: str, case: Case, setup: Setup, seed: int):
    """The later request has the same seed, so the two differ by our set-up alone."""
    stock, runs = PANEL[model].load().to("cpu"), []
    with slowed(stock, case.seconds_a_row / setup.gain):
        fast = parallelize(stock, devices=["cpu"] * setup.threads or None)
        serve(fast, lambda: runs.extend(timed(fast, model, case, seed) for _ in range(2)))
    if not runs:  # This rank was a worker.
        return None
    (first, output), (later, _) = runs
    [score] = psnr(output.images, timed(stock, model, case, seed)[1].images)
    return first, later, output.report.rounds, score
