"""The engine's own cost: its time and waits in a round, and how it grows with the steps."""

import runpy
import statistics
import weakref
from pathlib import Path

import torch
from diffusers import DiffusionPipeline
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from picard_diffusion import parallelize

from .common import interleaved, median_seconds, print_table
from .panel import PANEL, denoiser_of

WAN = (1, 16, 21, 60, 104)


def main(args) -> None:
    torch.set_num_threads(1)
    repeats, rows = 1 if args.quick else 5, []
    for model, scheduler in (("bundled", "DEIS"), ("flow", "flow Euler")):
        few, many = race(model, scheduler, 50, repeats), race(model, scheduler, 500, 1)
        growth = f"{many['ours'] / few['ours']:.1f}x"
        own = [f"{1000 * one['own']:.1f}" for one in (few, many)]
        rows.append([f"{model}, {scheduler}", f"{few['stock'] / few['ours']:.2f}x", growth, *own])
    print("Window 4, guidance 7.5, one thread. Own work is outside the network, less stock's:\n")
    header = ["50 steps against stock", "500 steps over 50", "own ms a round", "at 500 steps"]
    print_table(["model", *header], rows)
    print("Waits for a simulated device, in 40 steps at window 8 and guidance 3:\n")
    rows = [waits("bundled", "DDIM"), waits("flow", "flow Euler")]
    print_table(["model", "rounds", "waits", "one a step and two a round"], rows)
    print("Peak megabytes on float32 latents of a Wan clip, two calls a step, window 4:\n")
    rows = [memory(steps) for steps in ((12,) if args.quick else (25, 50, 100))]
    print_table(["steps", "rounds", "stock", "what we add"], rows)


def race(model: str, scheduler: str, steps: int, repeats: int) -> dict:
    """The first request counts like any other."""
    member = PANEL[model]
    stock = member.load(scheduler)
    fast, rounds = parallelize(stock, window=4), []

    def call(seed: int) -> dict:
        return member.arguments([seed], steps, 7.5) | {"output_type": "latent"}

    runs = {
        "stock": lambda seed: stock(**call(seed)),
        "ours": lambda seed: rounds.append(fast(**call(seed)).report.rounds),
    }
    usages = interleaved(denoiser_of(stock), runs, repeats)
    outside = {k: [one.seconds - one.network_seconds for one in v] for k, v in usages.items()}
    own = ((b - a) / n for a, b, n in zip(*outside.values(), rounds, strict=True))
    return {k: median_seconds(v) for k, v in usages.items()} | {"own": statistics.median(own)}


def waits(model: str, scheduler: str) -> list:
    """Those of our own code, counted on the tests' simulated GPU."""
    simulated = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "simulated.py"))
    stock = PANEL[model].load(scheduler).to("cpu")
    with simulated["gpu"]() as seen:
        fast = parallelize(stock.to("cuda"), window=8)
        report = fast(**PANEL[model].arguments([0], 40, 3)).report
    ours = sum(wait.module.startswith("picard_diffusion") for wait in seen)
    return [f"{model}, {scheduler}", report.rounds, ours, report.steps + 2 * report.rounds]


class PeakMemory(TorchDispatchMode):
    """The most bytes that the tensors made inside the block held at one time."""

    def __init__(self):
        super().__init__()
        self.peak, self._held, self._sizes = 0, 0, {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if (
            isinstance(result, Tensor)
            and id(storage := result.untyped_storage()) not in self._sizes
        ):
            self._sizes[id(storage)] = storage.nbytes()
            self._held += storage.nbytes()
            self.peak = max(self.peak, self._held)
            weakref.finalize(storage, self._free, id(storage))
        return result

    def _free(self, key):
        self._held -= self._sizes.pop(key)


class Pointwise(nn.Module):
    def forward(self, x, timestep, prompt):
        return (x * timestep + prompt).tanh()


class Clip(DiffusionPipeline):
    """A guided Euler loop on latents of a clip's size, around a network that needs no memory."""

    def __init__(self, transformer):
        self.register_modules(transformer=transformer)

    @torch.no_grad()
    def __call__(self, steps):
        x = torch.randn(WAN, generator=torch.Generator().manual_seed(0))
        for time in torch.linspace(1, 0.1, steps):
            plain = self.transformer(x, time[None], torch.zeros(1))
            prompted = self.transformer(x, time[None], torch.full((1,), 0.2))
            x = x - plain.lerp(prompted, 5.0) / steps
        return (x,)


def memory(steps: int) -> list:
    stock = Clip(Pointwise())
    fast = parallelize(stock, window=4, max_batch_size=1)
    with PeakMemory() as plain:
        stock(steps)
    with PeakMemory() as ours:
        fast(steps)
    sizes = plain.peak, ours.peak - plain.peak
    return [steps, fast.last_report.rounds, *(f"{size / 1e6:.0f}" for size in sizes)]
