"""What the default tolerance gives, and a picture of one run's wavefront."""

import statistics

import torch
from matplotlib.figure import Figure

from picard_diffusion import parallelize

from .common import GUIDANCES, load, print_table
from .sweep import Task, references

SETTINGS = [("DDIM", 50, 16), ("DDPM", 100, 32), ("Picard", 100, 32)]


def main(args) -> None:
    model, seeds, rows = load(args.model), range(2 if args.quick else 32), []
    for scheduler, steps, window in SETTINGS:
        for guidance in GUIDANCES:
            expected = references(model, Task(scheduler, steps, guidance), seeds)
            fast = parallelize(model.stock(scheduler), window=window)
            outputs = [fast(**model.arguments([seed], steps, guidance)) for seed in seeds]
            psnr = model.psnr(torch.cat([output.images for output in outputs]), expected)
            rounds = [output.report.rounds for output in outputs]
            quality = f"{statistics.mean(psnr):.1f} ({min(psnr):.1f})"
            counts = f"{statistics.mean(rounds):.1f} ({max(rounds)})"
            rows.append([f"{scheduler} {steps}", window, guidance, quality, counts])
    print_table(["steps", "window", "guidance", "PSNR, mean (worst)", "rounds, mean (most)"], rows)
    plot(outputs[0].report, args.output / "wavefront.png")


def plot(report, path) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    starts = [steps.start for steps in report.wavefront]
    rounds = range(1, report.rounds + 1)
    axes.barh(rounds, list(map(len, report.wavefront)), left=starts, color="silver", label="redone")
    strides = [end - start for start, end in zip(starts, [*starts[1:], report.steps], strict=True)]
    axes.barh(rounds, strides, left=starts, label="accepted")
    axes.set(xlabel="step", ylabel="round", yticks=rounds, xlim=(0, report.steps))
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=90)
