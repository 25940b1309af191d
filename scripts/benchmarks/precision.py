"""The default tolerance in bfloat16, against the ceiling that its rounding sets.

A CPU is slow at bfloat16, so it is emulated: the network computes in float32, and its inputs and
outputs are rounded. The ceiling is the stock run from a start that was nudged by 1e-4.
"""

import statistics

import torch

from picard_diffusion import parallelize

from .common import in_processes, print_table
from .panel import PANEL, denoiser_of, psnr

STEPS, WINDOW = 25, 4


def main(args) -> None:
    models = [args.model] if args.model else ["bundled", "shapes", "flow", "cifar"]
    tasks = [(model, seed) for model in models for seed in range(1 if args.quick else 4)]
    runs, rows = dict(zip(tasks, in_processes(measure, tasks, args.jobs), strict=True)), []
    for model in models:
        ours, nudged, rounds = zip(*(v for k, v in runs.items() if k[0] == model), strict=True)
        cells = [f"{statistics.mean(scores):.0f}, {min(scores):.0f}" for scores in (ours, nudged)]
        rows.append([model, *cells, f"{statistics.mean(rounds):.1f}"])
    print(f"{STEPS} steps at window {WINDOW}; mean and worst dB:\n")
    print_table(["model", "ours", "nudged stock", "rounds"], rows)


def measure(task: tuple[str, int]) -> tuple[float, float, int]:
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

    expected, output = run(stock), run(parallelize(stock, window=WINDOW))
    stock.scheduler.step = nudged_step
    return (
        *psnr(output.images, expected.images),
        *psnr(run(stock).images, expected.images),
        output.report.rounds,
    )


def _round_input(_, args, kwargs):
    if args:
        return (args[0].bfloat16().float(), *args[1:]), kwargs
    return args, kwargs | {"hidden_states": kwargs["hidden_states"].bfloat16().float()}


def _round_output(_, __, output):
    if isinstance(output, tuple):
        return (output[0].bfloat16(),)
    return type(output)(output.sample.bfloat16())
