"""Speed and memory on one GPU, with denoisers of their released sizes.

`large_models.py` says where their answers come from. Each first request has a new process with no
stored timings. Later requests take turns in one process, on other seeds, and their medians count.
"""

import logging
import multiprocessing
import os
import statistics
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import diffusers
import torch
import transformers

from picard_diffusion import Report, parallelize
from picard_diffusion.networks.known import SHARED_ARGUMENTS
from picard_diffusion.objects.trees import map_tensors

from .common import now, print_table, rows_named
from .large_models import RECIPES, LargeModel
from .panel import psnr

STOCK, CLOSE, NARROW = "stock", "close", "close, window 1"
SETTINGS = {
    "defaults": {},
    CLOSE: {"fidelity": "close"},
    NARROW: {"fidelity": "close", "window": 1},
}
HEADS = [
    *("model", "setting", "first s", "later s", "speed-up, first", "speed-up, later", "window"),
    *("calls", "share of steps / calls", "own ms a step", "waits", "peak GB", "worst dB"),
]
ROWS = (1, 2, 4, 8)
SECONDS, MOST_SEEDS = 10, 7  # Later requests go on for about this long, or for as many seeds.
_WAIT = "called a synchronizing CUDA operation"


class Request(NamedTuple):
    """`outside` is the seconds in which the device ran no call of the network."""

    seconds: float
    outside: float
    waits: int
    peak: float
    report: Report | None
    pictures: torch.Tensor
    warned: set[str]


def main(args) -> None:
    recipes = rows_named(args.rows or ["*"], RECIPES, lambda recipe: recipe.name)
    if args.quick and not args.rows:  # Even a thin network takes long to compile.
        recipes = [recipe for recipe in recipes if not recipe.compiled]
    for recipe in recipes:
        given = RECIPES.index(recipe), args.quick
        # A first request of a compiled network is all compiling, so only stock makes one.
        apart = () if recipe.compiled else ("defaults", CLOSE)
        firsts = {name: in_a_new_process(first_request, *given, name) for name in apart}
        in_a_new_process(compare, *given, firsts)


def in_a_new_process(work, *arguments):
    """The result of `work`, in a process that has imported the libraries and done nothing else."""
    context = multiprocessing.get_context("forkserver")
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)  # The server preloads before it has ours.
    os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "1"  # The usual check forbids a later fork.
    context.set_forkserver_preload([__name__])
    with (
        tempfile.TemporaryDirectory() as cache,
        ProcessPoolExecutor(1, context, _set_up, [cache]) as pool,
    ):
        return pool.submit(work, *arguments).result()


def _set_up(cache: str) -> None:
    os.environ["PICARD_DIFFUSION_CACHE"] = cache
    logging.getLogger("picard_diffusion").setLevel(logging.ERROR)
    for library in (diffusers, transformers):
        library.logging.set_verbosity_error()
        library.logging.disable_progress_bar()


def first_request(recipe: int, is_thin: bool, setting: str) -> float:
    model = LargeModel(RECIPES[recipe], is_thin)
    return request(model, parallelize(model.pipe, **SETTINGS[setting]), seed=0).seconds


def compare(number: int, is_thin: bool, firsts: dict[str, float]) -> None:
    """Print the recipe's table, its warnings and the cost of its rows."""
    recipe = RECIPES[number]
    model = LargeModel(recipe, is_thin)
    pipes = {STOCK: model.pipe} | {k: parallelize(model.pipe, **v) for k, v in SETTINGS.items()}
    firsts[STOCK] = request(model, model.pipe, seed=0).seconds
    for name in ("defaults", CLOSE):
        request(model, pipes[name], 0, num_inference_steps=6)
    runs, start = {name: [] for name in pipes}, now()
    for seed in range(1, 2 if is_thin else MOST_SEEDS + 1):
        for name in runs:
            if name != NARROW or runs[CLOSE][0].report.window > 1:
                runs[name].append(request(model, pipes[name], seed))
        if now() - start > SECONDS:
            break
    print_table(HEADS, ([recipe.name, k, *figures(k, runs, firsts)] for k in runs if runs[k]))
    print(f"Later requests are for {len(runs[STOCK])} seeds.")
    for name, text in sorted({(k, text) for k in runs for one in runs[k] for text in one.warned}):
        print(f"The setting {name} warned: {text}.")
    if not recipe.compiled:
        weights = sum(weight.numel() for weight in model.network.parameters()) / 1e9
        costs = ", ".join(f"{rows}: {cost}" for rows, cost in cost_of_rows(model).items())
        print(f"{weights:.2f} billion weights. Milliseconds by rows (in the first call): {costs}.")
    print(flush=True)


def request(model: LargeModel, pipe, seed: int, **changes) -> Request:
    arguments, has_gpu = model.arguments(seed) | changes, model.device.type == "cuda"
    model.marks.clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = now()
        if has_gpu:
            torch.cuda.reset_peak_memory_stats()
            torch.cuda.set_sync_debug_mode("warn")
        output = pipe(**arguments)
        if has_gpu:
            torch.cuda.set_sync_debug_mode("default")
        seconds = now() - start
    calls = zip(model.marks[::2], model.marks[1::2], strict=True)
    return Request(
        seconds,
        seconds - sum(begin.seconds_until(end) for begin, end in calls),
        sum(_WAIT in str(one.message) for one in caught),
        torch.cuda.max_memory_allocated() / 1e9 if has_gpu else 0,
        getattr(output, "report", None),
        model.canvas.decode(output[0]),
        {str(one.message).partition(". ")[0] for one in caught if one.category is RuntimeWarning},
    )


def figures(setting: str, all_runs: dict[str, list[Request]], firsts: dict[str, float]) -> list:
    """The cells of one setting's row, after its name."""
    runs, stock, first = all_runs[setting], all_runs[STOCK], firsts.get(setting)

    def median(figure):
        return statistics.median(map(figure, runs, stock))

    times = f"{first:.2f}" if first else "", f"{median(lambda ours, _: ours.seconds):.2f}"
    usage = f"{median(lambda ours, _: ours.waits):.0f}", f"{max(one.peak for one in runs):.2f}"
    if runs is stock:
        return [*times, *[""] * 6, *usage, ""]
    steps = runs[0].report.steps
    return [
        *times,
        f"{firsts[STOCK] / first:.2f}x" if first else "",
        f"{median(lambda ours, theirs: theirs.seconds / ours.seconds):.2f}x",
        runs[-1].report.window,
        f"{median(lambda ours, _: ours.report.rounds):g} of {steps}",
        f"{median(lambda a, b: b.seconds / a.seconds * a.report.rounds / steps):.0%}",
        f"{1000 * median(lambda ours, theirs: ours.outside - theirs.outside) / steps:.1f}",
        *usage,
        f"{min(psnr(a.pictures, b.pictures)[0] for a, b in zip(runs, stock, strict=True)):.0f}",
    ]


@torch.no_grad()
def cost_of_rows(model: LargeModel) -> dict[int, str]:
    """The milliseconds of a call with each number of rows, and those of the first such call."""
    call = model.last_call

    def time(rows: int) -> float:
        def tiled(x):
            return torch.cat([x[:1]] * rows) if x.ndim else x

        given = {k: v if k in SHARED_ARGUMENTS else map_tensors(tiled, v) for k, v in call.items()}
        start = now()
        model.network(**given)
        return 1000 * (now() - start)

    def cost(rows: int) -> str:
        first = time(rows)
        return f"{min(time(rows) for _ in range(1 if first > 200 else 5)):.0f} ({first:.0f})"

    return {rows: cost(rows) for rows in ROWS}
