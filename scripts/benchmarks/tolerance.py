"""What a looser tolerance buys: rounds and likeness, in a run of few steps and in a usual one."""

import statistics
import warnings

from picard_diffusion import parallelize

from .common import print_table
from .panel import PANEL, psnr

TOLERANCES = (0.01, "auto", 0.1, 0.5, 2)
STEPS, WINDOW, GUIDANCE = (8, 28), 4, 4


def main(args) -> None:
    name, seeds = args.model or "flow", range(2 if args.quick else 8)
    member = PANEL[name]
    stock = member.load()
    fast, columns = parallelize(stock, window=WINDOW), []
    warnings.filterwarnings("ignore", category=RuntimeWarning)  # The table shows the loss.

    def run(pipe, seed, steps, **settings):
        return pipe(**member.arguments([seed], steps, GUIDANCE), **settings)

    for steps in STEPS:
        references = [run(stock, seed, steps).images for seed in seeds]
        rounds, worst = [], []
        for tolerance in TOLERANCES:
            outputs = [run(fast, seed, steps, tolerance=tolerance) for seed in seeds]
            scores = [psnr(a.images, b)[0] for a, b in zip(outputs, references, strict=True)]
            rounds.append(f"{statistics.mean(one.report.rounds for one in outputs):.1f}")
            worst.append(f"{min(scores):.0f}")
        columns += [rounds, worst]
    print(f"{name}, guidance {GUIDANCE}, window {WINDOW}, {len(seeds)} seeds; equal is 80 dB\n")
    header = [f"{steps} steps: {what}" for steps in STEPS for what in ("rounds", "worst dB")]
    print_table(["tolerance", *header], zip(TOLERANCES, *columns, strict=True))
