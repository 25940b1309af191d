"""Checks the projection of `tune --gpus` against the simulation of that many GPUs.

The forecast comes from the command itself, in one process. The simulation runs the same call on
real ranks, and its time is that of a second request. Both use the simulation's sleeping network.
"""

import contextlib
import io
import json
from unittest import mock

import diffusers

from picard_diffusion import parallelize, serve
from picard_diffusion.cli import job_sampler
from picard_diffusion.cli import main as command

from .common import on_ranks, print_table
from .panel import PANEL
from .simulation import Case, slowed, timed

# The ranks are forked from a process that has imported this module, and so this.
PRELOADED = diffusers.StableDiffusionPipeline
CASES = [Case("28", 28, 1), Case("25-g7.5", 25, 7.5)]
SEED, TARGET = 0, 0.1


def main(args) -> None:
    """The model must be one that the command runs with no further arguments."""
    model = args.model or "shapes"
    cases, counts = (CASES[:1], [1, 2]) if args.quick else (CASES, [1, 2, 4, 8])
    rows, errors = [], []
    for case in cases:
        for row in on_ranks(1, forecast, model, case, counts):
            seconds, rounds = on_ranks(row["gpus"], simulated, model, case, row["fidelity"])
            errors.append(row["seconds"] / seconds - 1)
            figures = f"{row['seconds']:.2f}", f"{seconds:.2f}", f"{errors[-1]:+.1%}"
            rows.append(
                [case.name, row["gpus"], row["fidelity"], f"{row['rounds']:g}", rounds, *figures]
            )
    header = ["case", "GPUs", "fidelity", "forecast rounds", "simulated rounds"]
    print_table([*header, "forecast seconds", "simulated seconds", "error"], rows)
    worst = max(map(abs, errors))
    print(f"The worst error is {worst:.1%}, and the target {TARGET:.0%}.")
    if worst > TARGET:
        raise SystemExit(1)


def forecast(model: str, case: Case, counts: list[int]) -> list[dict]:
    def run_slowed(settings, allow_pickle, lead):
        stock = PANEL[model].load().to("cpu")
        with slowed(stock, case.seconds_a_row):
            lead(parallelize(stock))

    prompt = PANEL[model].prompts[SEED]
    flags = f"--seed {SEED} --steps {case.steps} --guidance {case.guidance} --json".split()
    flags += ["--model", PANEL[model].source, "--gpus", ",".join(map(str, counts))]
    with (
        mock.patch.object(job_sampler, "run_with_pipeline", run_slowed),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        command(["tune", prompt, *flags], standalone_mode=False)
    return json.loads(printed.getvalue())["forecast"]


def simulated(model: str, case: Case, fidelity: str) -> tuple[float, int] | None:
    stock, runs = PANEL[model].load().to("cpu"), []
    with slowed(stock, case.seconds_a_row):
        fast = parallelize(stock, fidelity=fidelity)
        serve(fast, lambda: runs.extend(timed(fast, model, case, SEED) for _ in range(2)))
    if not runs:  # This rank was a worker.
        return None
    seconds, output = runs[-1]
    return seconds, output.report.rounds
