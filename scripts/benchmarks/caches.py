"""Likeness to the stock image against network calls: `fidelity="close"` beside other ways to skip.

Each peer is tuned with seeds from 1000, at about our default's calls. Every run is stored in
--output, so --resume repeats none. After a change to the engine, first delete the files that have
`ours` in their names. The whole section makes some 1,300 calls of the released model.
"""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from picard_diffusion.solver.acceptance import DEFAULT_TOLERANCE

from .cache_trials import FEWER, OURS, Result, Trial
from .cache_tuning import KNOBS, tuned
from .common import print_table
from .panel import RELEASED


class Run(NamedTuple):
    """What is measured on a model.

    Attributes:
        calls: The peers' calls. They are tuned at the second count.
        tuning_seeds: With none, the peers take their settings from `like`.
        like: For a costly model, the cheap one whose best settings it starts from.
    """

    steps: int
    guidance: float
    seeds: int
    calls: tuple[int, ...]
    tuning_seeds: int
    like: str | None = None


RUNS = {
    "cifar": Run(50, 1, 4, (13, 17), 1, like="shapes"),
    "flow": Run(40, 4, 4, (14, 19, 24), 3),
    "shapes": Run(50, 3, 4, (14, 18, 23), 3),
    "bundled": Run(50, 3, 4, (13, 17, 21), 2),
    "bundled-128": Run(50, 3, 2, (13, 17), 0, like="bundled"),
}
TOLERANCES = (DEFAULT_TOLERANCE, DEFAULT_TOLERANCE / 2, DEFAULT_TOLERANCE * 3)
MAGNIFIED = 16

Curves = dict[str, list[Result]]  # For each method, the result at our default's calls comes first.


def main(args) -> None:
    if args.model not in (None, *RUNS):
        raise SystemExit(f"This section runs on the panel only: {', '.join(RUNS)}.")
    models = [args.model] if args.model else ["flow"] if args.quick else list(RUNS)
    folder = args.output / "caches"
    folder.mkdir(exist_ok=True)
    for path in [] if args.resume else folder.glob("*.pt"):
        path.unlink()
    curves = {model: measure(folder, model) for model in models}
    header = ["model", "calls", OURS, *KNOBS, "our lead"]
    print_table(header, (at_equal_calls(model, curves[model]) for model in models))
    rows = ([model, *item] for model in models for item in settings(folder, model).items())
    print_table(["model", "peer", "its best setting"], rows)
    plot(curves, args.output / "caches.png")
    stock = trial_of(folder, models[0]).stock()["images"]
    show_images(stock, curves[models[0]], args.output / "caches-images.png")


def trial_of(folder: Path, model: str) -> Trial:
    run = RUNS[model]
    return Trial(folder, model, run.steps, run.guidance, range(run.seeds))


@functools.cache
def settings(folder: Path, model: str) -> dict[str, dict]:
    run = RUNS[model]
    hints = settings(folder, run.like) if run.like else {}
    if not run.tuning_seeds:
        return hints
    trial = trial_of(folder, model).for_tuning(run.tuning_seeds)
    return {peer: tuned(trial, peer, run.calls[1], hints.get(peer)) for peer in KNOBS}


def measure(folder: Path, model: str) -> Curves:
    """On a costly model, only the two best peers get more than our default's calls."""
    run, trial, best = RUNS[model], trial_of(folder, model), settings(folder, model)
    curves = {OURS: [trial.ours(tolerance) for tolerance in TOLERANCES]}
    default = math.ceil(curves[OURS][0].point[0])
    curves |= {peer: [trial.peer(peer, default, best[peer])] for peer in KNOBS}
    ranked = sorted(KNOBS, key=lambda peer: curves[peer][0].point[1], reverse=True)
    for peer in ranked[:2] if run.like else ranked:
        curves[peer] += [trial.peer(peer, n, best[peer]) for n in run.calls if n != default]
    return curves


def points(results: list[Result]) -> np.ndarray:
    """The mean calls, rising, and the mean PSNR at each."""
    return np.transpose(sorted(result.point for result in results))


def psnr_at_our_calls(curves: Curves) -> dict[str, float]:
    """Our mean calls are seldom a whole number, so a peer's figure is read from its curve."""
    calls, _ = curves[OURS][0].point
    return {peer: float(np.interp(calls, *points(curves[peer]))) for peer in KNOBS}


def at_equal_calls(model: str, curves: Curves) -> list[str]:
    (calls, ours), peers = curves[OURS][0].point, psnr_at_our_calls(curves).values()
    return [model, *(f"{x:.1f}" for x in (calls, ours, *peers)), f"{ours - max(peers):+.1f}"]


def plot(curves: dict[str, Curves], path: Path) -> None:
    figure = Figure(figsize=(9, 5.8), layout="constrained")
    for k, (model, methods) in enumerate(curves.items()):
        axes = figure.add_subplot(2, 3, k + 1)
        axes.plot(*points(methods[OURS]), "ko-", linewidth=2.5, label='ours, fidelity="close"')
        axes.plot(*methods[OURS][0].point, "*", color="gold", mec="k", ms=17, zorder=3)
        axes.lines[-1].set_label("our default tolerance")
        for peer, marker in zip(KNOBS, "sD^vx", strict=True):
            axes.plot(*points(methods[peer]), marker=marker, markersize=5, label=peer)
        steps, guidance = RUNS[model][:2]
        name, guided = (RELEASED, "") if model == "cifar" else (model, f", guidance {guidance}")
        axes.set_title(f"{name}\n{steps} steps{guided}", fontsize=11)
        axes.set(xlabel="network calls", ylabel="" if k % 3 else "PSNR against stock (dB)")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        axes.grid(alpha=0.3)
    key = figure.add_subplot(2, 3, 6)
    key.legend(*axes.get_legend_handles_labels(), loc="center", frameon=False, fontsize=12)
    key.set_axis_off()
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path)


def show_images(stock, curves: Curves, path: Path) -> None:
    """A row for each seed: stock, ours, the best cache, and how those two differ from stock."""
    scores = psnr_at_our_calls(curves)
    best = max((peer for peer in scores if peer != FEWER), key=scores.get)
    results = {name: curves[name][0] for name in (OURS, best)}
    columns = {"stock": (stock, None)}
    for name, result in results.items():
        columns[f"{name}, {result.point[0]:g} calls"] = result.images, None
    for name, result in results.items():
        difference = MAGNIFIED * (result.images - stock).abs()
        columns[f"{name}: error x{MAGNIFIED}"] = difference.clamp(0, 1), result.psnr

    figure = Figure(figsize=(9, 1.8 * len(stock) + 0.3), layout="constrained")
    grid = figure.subplots(len(stock), len(columns), subplot_kw={"xticks": [], "yticks": []})
    for column, (title, (images, psnr)) in zip(grid.T, columns.items(), strict=True):
        column[0].set_title(title, fontsize=11)
        for seed, axes in enumerate(column):
            axes.imshow(images[seed].permute(1, 2, 0), interpolation="nearest")
            grid[seed, 0].set_ylabel(f"seed {seed}")
            if psnr:
                label = {"color": "white", "backgroundcolor": "black", "transform": axes.transAxes}
                axes.text(0.04, 0.05, f"{psnr[seed]:.0f} dB", **label)
    figure.savefig(path, dpi=100)
