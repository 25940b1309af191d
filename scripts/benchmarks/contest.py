"""Every sampler at the same error: rounds, evaluations and the wall clock of the loop."""

import functools
import json
import math
import statistics
import sys
import warnings
import zlib

from matplotlib.figure import Figure

from .common import (
    GUIDANCES,
    TARGET_PSNR,
    in_processes,
    interleaved,
    load,
    median_seconds,
    print_table,
    rows_named,
    spread,
)
from .sweep import CLOSE, DEPTH, OURS, PARADIGMS, REWRITTEN, Point, Task, matched, sampler, sweep

WINDOWS = {
    ("DDIM", 50): (4, 8, 16),
    ("DDPM", 100): (8, 16),
    ("DDPM", 1000): (32,),
    ("Picard", 100): (32,),  # The paper's algorithm needs its own grid.
}
warnings.filterwarnings("ignore", "depth=")


def main(args) -> None:
    tasks = [Task(*setting, guidance) for setting in WINDOWS for guidance in GUIDANCES]
    patterns = args.rows or ["DDIM-50-*" if args.quick else "*"]
    tasks = rows_named(patterns, tasks, lambda task: "-".join(map(str, task)))
    work = functools.partial(sweep_all, args)
    curves = dict(zip(tasks, in_processes(work, tasks, args.jobs), strict=True))
    print_rounds(curves)
    plot(curves, args.output / "error-against-rounds.png")
    if not args.untimed:
        print_times(load(args.model), curves, args.quick)


def seeds_of(task: Task, quick: bool) -> range:
    """Eight seeds at each guidance; the two costly settings share eight between the two."""
    if task[:2] in (("DDPM", 1000), ("Picard", 100)):
        return range(8)[GUIDANCES.index(task.guidance) :: 2]
    return range(4 if quick else 8)


def sweep_all(args, task: Task) -> dict:
    """The points of each contender and window. They are stored, for --resume."""
    seeds, windows = seeds_of(task, args.quick), (4, 8) if args.quick else WINDOWS[task[:2]]
    names = [DEPTH, OURS] if task.scheduler == "Picard" else [PARADIGMS, *REWRITTEN, OURS]
    names += [CLOSE] if task.scheduler == "DDIM" else []  # Fresh noise leaves nothing to skip.
    curves = {}
    for name in names:
        work = (args.model, task, seeds, name, windows)
        stored = args.output / f"sweep-{zlib.crc32(repr(work).encode()):08x}.json"
        if not (args.resume and stored.exists()):
            stored.write_text(json.dumps(sweep(*work)))
        for window, points in json.loads(stored.read_text()).items():
            curves[name, int(window)] = [Point(*point) for point in points]
        print(*label(task), name, "swept", file=sys.stderr, flush=True)
    return curves


def label(task: Task) -> list:
    return [f"{task.scheduler} {task.steps}", task.guidance]


def print_rounds(curves: dict) -> None:
    def cell(points) -> str:
        point = matched(points)
        off_target = "" if abs(point.psnr - TARGET_PSNR) < 0.05 else f", mean {point.psnr:.0f} dB"
        return f"{point.rounds:.1f} ({point.evaluations:.0f}; {point.worst:.0f} dB{off_target})"

    names, rows = [PARADIGMS, *REWRITTEN, DEPTH, OURS, CLOSE], []
    for task, curve in curves.items():
        for window in sorted({window for _, window in curve}):
            cells = [cell(curve[name, window]) if (name, window) in curve else "" for name in names]
            rows.append([*label(task), window, *cells])
    print(f"Rounds (evaluations; worst seed) at {TARGET_PSNR:.0f} dB mean PSNR:\n")
    print_table(["steps", "guidance", "window", *names], rows)


def print_times(model, curves: dict, quick: bool) -> None:
    names, rows = ["stock", PARADIGMS, *REWRITTEN, DEPTH, OURS, CLOSE], []
    for task, curve in curves.items():
        repeats = 2 if quick else max(3, 600 // task.steps)
        settings = {("stock", 1): 0} | {key: matched(curve[key]).setting for key in curve}
        runs = {
            key: timed_run(model, task, *key, value, repeats) for key, value in settings.items()
        }
        usages = interleaved(model.pipe.unet, runs, repeats)
        best = {}
        for key in sorted(usages, key=lambda key: -median_seconds(usages[key])):
            best[key[0]] = key
        cells = [
            spread(usages[best[name]]) + ("" if name in ("stock", DEPTH) else f", w{best[name][1]}")
            if name in best
            else ""
            for name in names
        ]
        ours = usages[best[OURS]]
        ratios = [
            f"{median_seconds(usages[best[name]]) / median_seconds(ours):.2f}x"
            if name in best
            else ""
            for name in ("stock", PARADIGMS)
        ]
        outside = statistics.median(1 - usage.network_seconds / usage.seconds for usage in ours)
        rows.append([*label(task), *cells, *ratios, f"{outside:.0%}"])
    print("Milliseconds for the loop, median (range), each at its best window:\n")
    extra = ["against stock", "against ParaDiGMS", "outside the network"]
    print_table(["steps", "guidance", *names, *extra], rows)


def timed_run(model, task: Task, name: str, window: int, setting: float, repeats: int):
    run = sampler(model, name, task.scheduler, window, setting)
    calls = [model.arguments([seed], *task[1:]) for seed in range(repeats)]
    return lambda seed: run(calls[seed])


def plot(curves: dict, path) -> None:
    shown = {task: curve for task, curve in curves.items() if (OURS, 8) in curve}
    figure = Figure(figsize=(2 * len(shown) + 2, 6), layout="constrained")
    columns = max(1, math.ceil(len(shown) / len(GUIDANCES)))
    grid = figure.subplots(len(GUIDANCES), columns, squeeze=False)
    for axes, (task, curve) in zip(grid.T.flat, shown.items(), strict=False):
        for (name, window), points in curve.items():
            if window == 8:
                points = sorted(points)
                axes.plot([p.rounds for p in points], [p.psnr for p in points], "o-", label=name)
        axes.axhline(TARGET_PSNR, color="grey", linestyle=":")
        title = "{}, guidance {}, window 8".format(*label(task))
        axes.set(title=title, xlabel="rounds", ylabel="mean PSNR (dB)", xlim=(0, None))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)
