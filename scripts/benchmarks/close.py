"""Likeness and rounds of `fidelity="close"` on the panel, at the default tolerance."""

import itertools
import statistics

from picard_diffusion import parallelize

from .common import GUIDANCES, in_processes, print_table
from .defaults import Run, Setting, plot, print_fidelity, survey
from .panel import PANEL

STEPS = (20, 30, 50)
WINDOWS = (1, 2, 4)
ROUNDS = [
    Setting("flow", "flow Euler", 28, 1, range(8), WINDOWS, "close"),
    Setting("flow", "flow Euler", 40, 4, range(8), WINDOWS, "close"),
    Setting("flow", "flow UniPC", 40, 4, range(8), WINDOWS, "close"),
    Setting("bundled", "DDIM", 25, 7.5, range(4), WINDOWS, "close"),
    Setting("cifar", "DDIM", 50, 1, range(4), WINDOWS, "close"),
]


def main(args) -> None:
    for model in [args.model] if args.model else PANEL:
        settings = settings_of(model)[: 3 if args.quick else None]
        print_fidelity([*itertools.chain(*in_processes(survey, settings, args.jobs))])
    chosen = [one for one in ROUNDS[: 1 if args.quick else None] if args.model in (None, one.model)]
    header = [f"{name} at window {w}" for name in ("rounds", "mean dB") for w in WINDOWS]
    rows = map(rounds_row, in_processes(survey, chosen, args.jobs))
    print_table(["model", "scheduler", "steps", "guidance", *header], rows)
    flow = PANEL["flow"]
    fast = parallelize(flow.load(), window=4, fidelity="close")
    plot(fast(**flow.arguments([0], 40, 4)).report, args.output / "strides.png")


def settings_of(model: str) -> list[Setting]:
    """Each setting has a seed of its own, and they take the windows in turn."""
    member, windows = PANEL[model], itertools.cycle([(1, 4), (2, 8), (4, 1), (8, 2), (1, 2)])
    is_costly = "128" in model or not member.prompts
    guidances = GUIDANCES if member.prompts else (1,)
    grid = itertools.product(member.schedulers, STEPS[::2] if is_costly else STEPS, guidances)
    return [
        Setting(model, *one, range(seed, seed + 1), next(windows)[: 2 - is_costly], "close")
        for seed, one in enumerate(grid)
    ]


def rounds_row(runs: list[Run]) -> list:
    groups = [[run for run in runs if run.window == window] for window in WINDOWS]
    rounds = (f"{statistics.mean(run.rounds for run in group):.1f}" for group in groups)
    scores = (f"{statistics.mean(run.psnr for run in group):.0f}" for group in groups)
    return [*runs[0].setting[:4], *rounds, *scores]
