"""`window="auto"` against the best fixed window, and against stock where batching cannot pay."""

import os
import tempfile

import torch
from diffusers import UNet2DConditionModel

from picard_diffusion import parallelize

from .common import Model, interleaved, median_seconds, print_table


def main(args) -> None:
    model, rows = Model(args.model), []
    with tempfile.TemporaryDirectory() as os.environ["PICARD_DIFFUSION_CACHE"]:
        for scheduler, steps in [("DDIM", 50), ("DDPM", 100)]:
            stock = model.stock(scheduler)
            rivals = {f"window {w}": parallelize(stock, window=w) for w in (4, 8, 16, 32, 64)}
            call = lambda seed, steps=steps: model.arguments([seed], steps, 7.5)  # noqa: E731
            rows.append(
                [f"{scheduler} {steps}", *race(stock, rivals, call, 1 if args.quick else 21)]
            )
        if not args.quick and args.model is None:
            stock = model.stock("DDIM")
            unet = UNet2DConditionModel(sample_size=32, cross_attention_dim=768)
            stock.unet = unet.to(stock.device, stock.dtype)
            setting = "Stable Diffusion 1.5's UNet, random weights, 32x32 latents, DDIM 8"
            rows.append([setting, *race(stock, {"stock": stock}, full_size_call, 3)])
    header = ["setting", "auto chooses", "first run, ms", "later runs, ms", "best rival"]
    print_table([*header, "rival, ms", "auto / rival"], rows)


def full_size_call(seed: int) -> dict:
    generator = torch.Generator().manual_seed(seed)
    prompted, plain = torch.randn(2, 1, 77, 768, generator=generator)
    embeddings = {"prompt_embeds": prompted, "negative_prompt_embeds": plain}
    return embeddings | {"num_inference_steps": 8, "generator": generator, "output_type": "latent"}


def race(stock, rivals: dict, call, repeats: int) -> list:
    auto, windows = parallelize(stock), []
    first_run = {"auto": lambda seed: windows.append(auto(**call(seed)).report.window)}
    [first] = interleaved(stock.unet, first_run, 1)["auto"]
    runs = {name: lambda k, pipe=pipe: pipe(**call(k)) for name, pipe in rivals.items()}
    usages = interleaved(stock.unet, first_run | runs, repeats)
    best = min(rivals, key=lambda name: median_seconds(usages[name]))
    ours, theirs = (1000 * median_seconds(usages[name]) for name in ("auto", best))
    times = f"{1000 * first.seconds:.0f}", f"{ours:.0f}", best, f"{theirs:.0f}"
    return [windows[0], *times, f"{ours / theirs:.2f}"]
