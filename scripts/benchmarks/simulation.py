"""A simulation of several GPUs: real processes or threads, and networks that sleep.

Each call of a panel model's network waits until a set time a row has passed, as a large model on
a GPU leaves the host idle. Copying it to another thread's device waits as long as 24 GB take at
12 GB/s, with a link for each device. All else is real: the rounds, the messages, the tests of the
network, the engine's work and the choice of window. Each seed has new processes with no stored
timings.

`--rows '28-close-*' '40-g4-*-4'` runs only the rows with such names. Each is saved in `--output`,
and `--resume` takes saved rows as they are.
"""

import functools
import json
import statistics
import time
from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

import diffusers
import transformers

from picard_diffusion import parallelize, serve
from picard_diffusion.workers.threads import copies

from .common import on_ranks, print_table, rows_named
from .panel import PANEL, denoiser_of, psnr

# The ranks are forked from a process that has imported this module, and so these.
PRELOADED = diffusers.StableDiffusion3Pipeline, transformers.CLIPTextModelWithProjection
SPLIT_GAIN = 1.7  # Of splitting one call over two GPUs, as xDiT and others report for Flux.
COPY_SECONDS = 24 / 12  # Flux's 24 GB of weights, over a link of 12 GB/s.


class Case(NamedTuple):
    name: str
    steps: int
    guidance: float
    seconds_a_row: float = 0.5


class Setup(NamedTuple):
    """With `gain`, each rank stands for a pair of GPUs that split every call."""

    ranks: int
    threads: int = 0
    gain: float = 1.0

    def __str__(self):
        if self.threads:
            return f"{self.threads}threads"
        return f"{self.ranks}" if self.gain == 1 else f"{self.ranks}pairs"


class Row(NamedTuple):
    case: Case
    fidelity: str
    setup: Setup

    def __str__(self):
        return f"{self.case.name}-{self.fidelity}-{self.setup}"


ONE, RANKS, BOTH = Setup(1), [Setup(2), Setup(4), Setup(8)], ("same", "close")
PAIRS, THREADS = Setup(4, gain=SPLIT_GAIN), Setup(1, threads=4)
ROWS = [
    Row(case, fidelity, setup)
    for case, fidelities, setups in [
        (Case("28", 28, 1), BOTH, [ONE, *RANKS, PAIRS, THREADS]),
        (Case("40-g4", 40, 4), BOTH, [ONE, *RANKS, PAIRS, THREADS]),
        (Case("25-g7.5", 25, 7.5), BOTH, [ONE, *RANKS]),
        (Case("50", 50, 1), ["same"], RANKS),
        (Case("40-g7.5", 40, 7.5), ["same"], [*RANKS, PAIRS, THREADS]),
        (Case("50-g7.5-short", 50, 7.5, 0.05), ["same"], RANKS[:2]),
    ]
    for fidelity in fidelities
    for setup in setups
]
SETTINGS = ["row", "steps", "guidance", "seconds a row", "fidelity", "GPUs"]
FIGURES = ["first request", "later request", "rounds", "worst dB"]


def main(args) -> None:
    model, seeds = args.model or "flow", 1 if args.quick else 2
    rows = rows_named(args.rows or ["*-short-*" if args.quick else "*"], ROWS)

    def cells(row: Row) -> list:
        saved = args.output / f"simulation-{model}-{seeds}-{row}.json"
        if not (args.resume and saved.exists()):
            saved.write_text(json.dumps(figures(model, row, seeds)))
        return [row, *row.case[1:], row.fidelity, row.setup, *json.loads(saved.read_text())]

    print("Simulated speed-up against the stock pipeline on one GPU\n")
    print_table(SETTINGS + FIGURES, [*map(cells, rows)])


def figures(model: str, row: Row, seeds: int) -> list[str]:
    is_sequential = row.setup == ONE and row.fidelity == "same"  # The seed then changes nothing.
    runs = [
        on_ranks(row.setup.ranks, measure, model, row, seed)
        for seed in range(1 if is_sequential else seeds)
    ]
    first, later, rounds, scores = zip(*runs, strict=True)
    speedups = (baseline(model, row.case) / statistics.mean(times) for times in (first, later))
    return [*(f"{x:.2f}" for x in speedups), f"{statistics.mean(rounds):.1f}", f"{min(scores):.0f}"]


@functools.cache
def baseline(model: str, case: Case) -> float:
    return on_ranks(1, stock_seconds, model, case)


@contextmanager
def slowed(pipe, seconds_a_row: float, sleep=time.sleep):
    network = denoiser_of(pipe)

    def start(module, _):
        clocks[id(module)] = time.perf_counter()

    def wait(module, _, output):
        end = clocks.pop(id(module)) + len(output[0]) * seconds_a_row
        sleep(max(0, end - time.perf_counter()))

    clocks = {}
    with network.register_forward_pre_hook(start), network.register_forward_hook(wait):
        yield


def slow_links(pipe):
    """A block in which each weight takes its share of the time of a large network's copy."""
    total = sum(weight.nbytes for weight in denoiser_of(pipe).state_dict().values())
    transfer = copies.transfer

    def slowly(block, device):
        time.sleep(COPY_SECONDS * block.nbytes / total)
        return transfer(block, device)

    return mock.patch.object(copies, "transfer", slowly)


def timed(pipe, model: str, case: Case, seed: int):
    arguments = PANEL[model].arguments([seed], case.steps, case.guidance)
    start, output = time.perf_counter(), pipe(**arguments)
    return time.perf_counter() - start, output


def stock_seconds(model: str, case: Case) -> float:
    """The stock loop waits for one call after another, so its waits are added up and not slept."""
    pipe, waits = PANEL[model].load().to("cpu"), []
    with slowed(pipe, case.seconds_a_row, waits.append):
        return timed(pipe, model, case, 0)[0] + sum(waits)


def measure(model: str, row: Row, seed: int):
    """The later request has the same seed, so the two differ by our set-up alone."""
    (case, fidelity, setup), stock, runs = row, PANEL[model].load().to("cpu"), []
    with slowed(stock, case.seconds_a_row / setup.gain), slow_links(stock):
        fast = parallelize(stock, devices=["cpu"] * setup.threads or None, fidelity=fidelity)
        serve(fast, lambda: runs.extend(timed(fast, model, case, seed) for _ in range(2)))
    if not runs:  # This rank was a worker.
        return None
    (first, output), (later, _) = runs
    [score] = psnr(output.images, timed(stock, model, case, seed)[1].images)
    return first, later, output.report.rounds, score
