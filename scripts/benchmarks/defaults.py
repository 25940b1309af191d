"""What the default tolerance gives on the panel, and a picture of one run's wavefront."""

import itertools
import statistics
import warnings
from typing import NamedTuple

from matplotlib.figure import Figure

from picard_diffusion import parallelize

from .common import GUIDANCES, in_processes, print_table
from .panel import PANEL, psnr

STEPS = (10, 28, 50)
WINDOWS = (2, 4, 8)
FAR, GOOD = 35, 45  # In dB: a far image needs a warning, and a good one should have none.


class Setting(NamedTuple):
    model: str
    scheduler: str
    steps: int
    guidance: float
    seeds: range
    windows: tuple[int, ...] = WINDOWS
    fidelity: str = "same"


class Run(NamedTuple):
    setting: Setting
    window: int
    psnr: float
    rounds: int
    warned: bool


def main(args) -> None:
    models = [args.model] if args.model else list(PANEL)
    settings = [setting for model in models for setting in settings_of(model, args.quick)]
    runs = list(itertools.chain(*in_processes(survey, settings, args.jobs)))
    print_fidelity(runs)
    print_rounds(runs)
    bundled = PANEL["bundled"]
    output = parallelize(bundled.load(), window=8)(**bundled.arguments([0], 50, 7.5))
    plot(output.report, args.output / "wavefront.png")


def settings_of(model: str, quick: bool) -> list[Setting]:
    """Each setting has seeds of its own. The model's own scheduler gets every window.

    The others take one window each, in turn, and so does all on the two costly models.
    """
    member, settings, first = PANEL[model], [], 0
    is_costly = "128" in model or not member.prompts
    windows = itertools.cycle([(4,), (8,), (2,), (4,)])
    guidances = GUIDANCES if member.prompts else (1,)
    for scheduler, steps, guidance in itertools.product(member.schedulers, STEPS, guidances):
        is_own = scheduler == member.schedulers[0]
        count = (
            1 if quick or (is_costly and not is_own) else 2 if "128" in model or not is_own else 3
        )
        chosen = next(windows) if not is_own else (4,) if is_costly else WINDOWS
        settings.append(
            Setting(model, scheduler, steps, guidance, range(first, first + count), chosen)
        )
        first += count
    return settings[:4] if quick else settings


def survey(setting: Setting) -> list[Run]:
    member, runs = PANEL[setting.model], []
    stock = member.stock(setting.scheduler)
    references = stock(**member.arguments(setting.seeds, setting.steps, setting.guidance)).images
    for window, (k, seed) in itertools.product(setting.windows, enumerate(setting.seeds)):
        arguments = member.arguments([seed], setting.steps, setting.guidance)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            output = parallelize(stock, window=window, fidelity=setting.fidelity)(**arguments)
        [score] = psnr(output.images, references[k : k + 1])
        warned = any("unstable" in str(warning.message) for warning in caught)
        runs.append(Run(setting, window, score, output.report.rounds, warned))
    return runs


def print_fidelity(runs: list[Run]) -> None:
    rows = []
    for names, group in itertools.groupby(runs, lambda run: run.setting[:2]):
        group = list(group)
        scores, silent = [run.psnr for run in group], [run.psnr for run in group if not run.warned]
        figures = statistics.mean(scores), min(scores), min(silent, default=float("nan"))
        alarms = sum(run.warned and run.psnr >= GOOD for run in group)
        misses = sum(score < FAR for score in silent)
        counts = len(group) - len(silent), alarms, misses
        rows.append([*names, len(group), *(f"{x:.0f}" for x in figures), *counts])
    header = ["runs", "mean dB", "worst", "worst with no warning", "warnings", "false", "missed"]
    print_table(["model", "scheduler", *header], rows)


def print_rounds(runs: list[Run]) -> None:
    """With each model's own scheduler."""
    own = [run for run in runs if run.setting.scheduler == PANEL[run.setting.model].schedulers[0]]
    rows = []
    for setting, group in itertools.groupby(own, lambda run: run.setting):
        by_window = itertools.groupby(group, lambda run: run.window)
        means = {w: f"{statistics.mean(run.rounds for run in same):.1f}" for w, same in by_window}
        rows.append([setting.model, *setting[2:4], *(means.get(w, "") for w in WINDOWS)])
    print_table(["model", "steps", "guidance", *(f"window {w}" for w in WINDOWS)], rows)


def plot(report, path) -> None:
    """Each step is shown in every round that evaluated it, or in the one that it was skipped in."""
    last = {step: number for number, steps in enumerate(report.wavefront, 1) for step in steps}
    marks = {"accepted": [], "redone": [], "interpolated": []}
    for number, steps in enumerate(report.wavefront, 1):
        for step in steps:
            marks["accepted" if last[step] == number else "redone"].append((step, number))
    for step in set(range(report.steps)) - last.keys():
        marks["interpolated"].append((step, last[min(k for k in last if k > step)]))
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    for (label, cells), color in zip(marks.items(), ("C0", "silver", "moccasin"), strict=True):
        if cells:
            steps, rounds = zip(*cells, strict=True)
            axes.barh(rounds, 1, left=steps, color=color, label=label)
    axes.set(xlabel="step", ylabel="round", xlim=(0, report.steps))
    axes.set_yticks(range(1, report.rounds + 1))
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=90)
