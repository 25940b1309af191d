"""Replay against the adapters on the panel, its own work in a round, and its memory."""

import itertools
import statistics

import torch
from torch import nn

from picard_diffusion import speculate

from .common import GUIDANCES, in_processes, metered, print_table
from .defaults import Setting, survey
from .overhead import PeakMemory
from .panel import PANEL, PATHS

WAN = (1, 16, 21, 60, 104)


def main(args) -> None:
    models = [args.model] if args.model else PANEL
    settings = [
        Setting(model, PANEL[model].schedulers[0], steps, guidance, range(count), windows=(4, 8))
        for model, steps, guidance in itertools.product(models, (20, 50), GUIDANCES)
        for count in [1 if args.quick else 2 if "128" in model else 4]
    ]
    print_fidelity(in_processes(both_paths, settings, args.jobs))
    print("Milliseconds a round outside the network, less the stock loop's, at window 4:\n")
    rows = [
        [m, *(f"{1000 * own_work(m, w):.1f}" for w in PATHS.values())] for m in ("bundled", "flow")
    ]
    print_table(["model", *PATHS], rows)
    print("Megabytes on float32 latents of a Wan clip, with two calls a step, at window 4:\n")
    rows = [memory(steps) for steps in ((12,) if args.quick else (25, 50))]
    print_table(["steps", "rounds", "plain loop", "recorded answers", "all else"], rows)


def both_paths(setting: Setting) -> list:
    return [survey(setting, wrap) for wrap in PATHS.values()]


def print_fidelity(pairs: list) -> None:
    rows = []
    for model, group in itertools.groupby(pairs, lambda pair: pair[0][0].setting.model):
        adapted, replayed = ([*itertools.chain(*runs)] for runs in zip(*group, strict=True))
        scores = [run.psnr for run in replayed]
        rounds = [
            statistics.mean(r.rounds for r in runs if r.window == 4 and r.setting.steps == steps)
            for steps in (20, 50)
            for runs in (adapted, replayed)
        ]
        figures = f"{statistics.mean(scores):.0f}", f"{min(scores):.0f}"
        rows.append([model, *figures, *(f"{mean:.1f}" for mean in rounds)])
    rounds = [f"{steps} steps, {path}" for steps in (20, 50) for path in PATHS]
    print("Replay's PSNR at windows 4 and 8, and rounds at window 4:\n")
    print_table(["model", "mean dB", "worst", *rounds], rows)


def own_work(model: str, wrap) -> float:
    member = PANEL[model]
    stock = member.load()
    fast, shares = wrap(stock, window=4), []
    for seed in range(7):
        outside = []
        for pipe in (stock, fast):
            with metered(getattr(stock, "unet", None) or stock.transformer) as usage:
                output = pipe(**member.arguments([seed], 50, 7.5))
            outside.append(usage.seconds - usage.network_seconds)
        shares.append((outside[1] - outside[0]) / output.report.rounds)
    return statistics.median(shares)


class Pointwise(nn.Module):
    def forward(self, x, time, prompt):
        return (x * time + prompt).tanh()


def memory(steps: int) -> list:
    def loop(network):
        x = torch.randn(WAN, generator=torch.Generator().manual_seed(0))
        for time in torch.linspace(1, 0.1, steps):
            plain, prompted = (network(x, time[None], torch.full((1,), p)) for p in (0.0, 0.2))
            x = x - plain.lerp(prompted, 5.0) / steps
        return x

    with PeakMemory() as plain:
        loop(Pointwise())
    with PeakMemory() as ours:
        report = speculate(loop, Pointwise(), window=4, max_batch_size=1).report
    answers = 2 * steps * 4 * torch.Size(WAN).numel()
    sizes = plain.peak, answers, ours.peak - plain.peak - answers
    return [steps, report.rounds, *(f"{size / 1e6:.0f}" for size in sizes)]
