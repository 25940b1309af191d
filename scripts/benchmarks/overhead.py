"""Time outside the network on 4x64x64 latents, and what ten times the steps cost."""

import statistics
import weakref

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from picard_diffusion import parallelize

from .common import interleaved, load, median_seconds, print_table

WINDOW = 16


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


def runner(model, pipe, steps):
    return lambda seed: pipe(**model.arguments([seed], steps, 7.5))


def main(args) -> None:
    repeats, large, rows = 1 if args.quick else 5, load("mixture", 64), []
    for scheduler, steps in [("DDIM", 50), ("DDPM", 100), ("DDPM", 1000), ("UniPCMultistep", 50)]:
        stock = large.stock(scheduler)
        pipes = {"stock": stock, "ours": parallelize(stock, window=WINDOW)}
        runs = {name: runner(large, pipe, steps) for name, pipe in pipes.items()}
        outside = [
            statistics.median(usage.seconds - usage.network_seconds for usage in usages)
            for usages in interleaved(stock.unet, runs, repeats).values()
        ]
        rows.append([f"{scheduler} {steps}", *(f"{1000 * time / steps:.2f}" for time in outside)])
    print("Milliseconds a step outside the network, on 4x64x64 latents:\n")
    print_table(["steps", "stock", f"ours, window {WINDOW}"], rows)

    rows = []
    for name, model in [(args.model or "bundled", load(args.model)), ("mixture, 4x64x64", large)]:
        fast = parallelize(model.stock("DDPM"), window=WINDOW)
        runs = {steps: runner(model, fast, steps) for steps in (100, 1000)}
        few, many = map(median_seconds, interleaved(fast.unet, runs, repeats).values())
        peaks = []
        for run in runs.values():
            with PeakMemory() as memory:
                run(0)
            peaks.append(memory.peak)
        rows.append([name, f"{many / few:.1f}x", f"{peaks[1] / peaks[0]:.2f}x"])
    print("DDPM 1000 against DDPM 100:\n")
    print_table(["model", "time", "peak tensor memory"], rows)
