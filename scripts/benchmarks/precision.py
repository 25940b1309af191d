"""The default tolerance in bfloat16, against the ceiling that its rounding sets.

A CPU is slow at bfloat16, so it is emulated: the network computes in float32, and its inputs and
outputs are rounded. The ceiling is the stock run from a start that was nudged by 1e-4.
"""

import statistics

import torch

from picard_diffusion import parallelize

from .common import in_processes, print_table
from .panel import PANEL, denoiser_of, psnr

STEPS = 25
WINDOWS = {"same": 4, "close": 1}


def main(args) -> None:
    models = [args.model] if args.model else ["bundled", "shapes", "flow", "cifar"]
    rows = []
    for model in models:
        seeds = range(1 if args.quick else 2 if model == "cifar" else 4)
        runs = in_processes(measure, [(model, seed) for seed in seeds], args.jobs)
        rows.append([model, *(f"{statistics.mean(x):.1f}" for x in zip(*runs, strict=True))])
    print(f"Means for {STEPS} steps, at the windows {WINDOWS}:\n")
    header = [f"{name}, {figure}" for name in WINDOWS for figure in ("dB", "rounds")]
    print_table(["model", "nudged stock, dB", *header], rows)


def measure(task: tuple[str, int]) -> list[float]:
    member, seed = PANEL[task[0]], task[1]
    stock = member.load()
    network, step = denoiser_of(stock), stock.scheduler.step
    network.register_forward_pre_hook(_round_input, with_kwargs=True)
    network.register_forward_hook(_round_output)
    if member.prompts:  # A flow scheduler hands the decoder latents in the network's dtype.
        decode = stock.vae.decode
        stock.vae.decode = lambda latents, **options: decode(latents.float(), **options)

    def run(pipe):
        return pipe(**member.arguments([seed], STEPS, 5))

    def nudged_step(output, timestep, sample, *args, **kwargs):
        del stock.scheduler.step
        noise = torch.randn(sample.shape, generator=torch.Generator().manual_seed(1))
        return step(output, timestep, sample + 1e-4 * noise, *args, **kwargs)

    expected, figures = run(stock).images, []
    for fidelity, window in WINDOWS.items():
        output = run(parallelize(stock, window=window, fidelity=fidelity))
        figures += [*psnr(output.images, expected), output.report.rounds]
    stock.scheduler.step = nudged_step
    return [*psnr(run(stock).images, expected), *figures]


def _round_input(_, args, kwargs):
    if args:
        return (args[0].bfloat16().float(), *args[1:]), kwargs
    return args, kwargs | {"hidden_states": kwargs["hidden_states"].bfloat16().float()}


def _round_output(_, __, output):
    if isinstance(output, tuple):
        return (output[0].bfloat16(),)
    return type(output)(output.sample.bfloat16())
