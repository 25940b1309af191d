"""Why not just take fewer steps? Error against a 250-step solution, over rounds."""

import statistics

import torch
from matplotlib.figure import Figure

from picard_diffusion import parallelize

from .common import GUIDANCES, load, metered, print_table

SEQUENTIAL = (4, 5, 6, 8, 10, 12, 15, 20, 30, 50)
PARALLEL = (10, 20, 30, 50, 100)
WINDOW = 32


def main(args) -> None:
    model, seeds = load(args.model), range(2 if args.quick else 16)
    # Trailing timesteps start at the same noise level for every count, so all solve one problem.
    stock = model.stock("UniPCMultistep", timestep_spacing="trailing")
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    rows = []
    for axes, guidance in zip(figure.subplots(1, 2), GUIDANCES, strict=True):
        solution = stock(**model.arguments(seeds, 250, guidance)).images
        for name, pipe, counts in [
            ("sequential UniPC", stock, SEQUENTIAL),
            (f"parallel UniPC, window {WINDOW}", parallelize(stock, window=WINDOW), PARALLEL),
        ]:
            points = [measure(model, pipe, seeds, n, guidance, solution) for n in counts]
            axes.plot(*list(zip(*points, strict=True))[:2], "o-", label=name)
            for steps, (rounds, psnr, evaluations) in zip(counts, points, strict=True):
                axes.annotate(f" {steps}", (rounds, psnr), fontsize=8, va="top")
                rows.append(
                    [guidance, name, steps, f"{rounds:.1f}", round(evaluations), f"{psnr:.1f}"]
                )
        axes.set(title=f"guidance {guidance} (labels: steps)", xlabel="rounds", xlim=(0, None))
        axes.set(ylabel="PSNR against 250 steps (dB)")
        axes.legend(loc="lower right")
    figure.savefig(args.output / "fewer-steps.png", dpi=90)
    print_table(["guidance", "sampler", "steps", "rounds", "evaluations", "PSNR"], rows)


def measure(model, pipe, seeds, steps, guidance, solution):
    with metered(pipe.unet) as usage:
        latents = torch.cat([pipe(**model.arguments([s], steps, guidance)).images for s in seeds])
    psnr = statistics.mean(model.psnr(latents, solution))
    return usage.rounds / len(seeds), psnr, usage.rows / 2 / len(seeds)
