"""A projection for several GPUs, from the rounds that this model takes. Nothing here is timed."""

import math

from picard_diffusion import parallelize

from .common import load, print_table

FIXED_SHARE = 0.3  # Of a two-row call's time, the part that does not grow with the rows.
EXCHANGE = 0.05  # A round's messages and solver work, as a share of a two-row call.


def round_cost(steps: int, devices: int) -> float:
    return FIXED_SHARE + (1 - FIXED_SHARE) * math.ceil(2 * steps / devices) / 2 + EXCHANGE


def main(args) -> None:
    model, seeds, rows = load(args.model), range(2 if args.quick else 8), []
    for scheduler, steps in [("DDIM", 50), ("DDPM", 100)]:
        rounds = {}
        for window in (2, 4, 8, 16):
            fast = parallelize(model.stock(scheduler), window=window)
            reports = [fast(**model.arguments([seed], steps, 7.5)).report for seed in seeds]
            rounds[window] = [len(one) for report in reports for one in report.wavefront]
        cells = []
        for devices in (1, 2, 4, 8):
            speedup, window = max(
                (len(seeds) * steps / sum(round_cost(width, devices) for width in widths), window)
                for window, widths in rounds.items()
            )
            cells.append(f"{speedup:.1f}x, window {window}")
        rows.append([f"{scheduler} {steps}", *cells])
    print_table(["projected", "1 GPU", "2 GPUs", "4 GPUs", "8 GPUs"], rows)
