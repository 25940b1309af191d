"""`make demo`: the sequential and the parallel image side by side, with rounds, time and PSNR."""

import argparse
import time
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont

import picard_diffusion
from picard_diffusion.demo import vocabulary_hint
from picard_diffusion.loading.models import load_pipeline
from picard_diffusion.psnr import psnr
from picard_diffusion.settings.model import Settings

SIDE, STEPS, WINDOW, REPEATS = 288, 50, 8, 3


def timed(pipe, prompt: str, seed: int):
    """The fastest of a few runs: the first is slow for any pipeline."""
    times = []
    for _ in range(REPEATS):
        generator = torch.Generator().manual_seed(seed)
        start = time.perf_counter()
        output = pipe(prompt, num_inference_steps=STEPS, guidance_scale=3, generator=generator)
        times.append(time.perf_counter() - start)
    return output, min(times)


def side_by_side(panels: list[tuple[Image.Image, str]]) -> Image.Image:
    sheet = Image.new("RGB", (SIDE * len(panels), SIDE + 56))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for column, (image, caption) in enumerate(panels):
        sheet.paste(image.resize((SIDE, SIDE), Image.Resampling.BICUBIC), (column * SIDE, 0))
        centre = (column * SIDE + SIDE // 2, SIDE + 24)
        pen.multiline_text(centre, caption, font=font, anchor="mm", align="center")
    return sheet


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("prompt", nargs="?", default="a red sneaker")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"))
    args = parser.parse_args()
    if hint := vocabulary_hint(args.prompt):
        print(hint)

    stock = load_pipeline(Settings(scheduler="ddim", dtype="float32"), allow_pickle=False)
    stock.set_progress_bar_config(disable=True)
    sequential, sequential_seconds = timed(stock, args.prompt, args.seed)
    fast = picard_diffusion.parallelize(stock, window=WINDOW)
    parallel, seconds = timed(fast, args.prompt, args.seed)
    images = sequential.images[0], parallel.images[0]
    captions = (
        f"sequential\n{STEPS} rounds, {sequential_seconds:.2f} s",
        f"parallel\n{parallel.report.rounds} rounds, {seconds:.2f} s, PSNR {psnr(*images):.0f} dB",
    )
    side_by_side(list(zip(images, captions, strict=True))).save(args.output)
    print(*(caption.replace("\n", ": ") for caption in captions), f"Wrote {args.output}", sep="\n")


if __name__ == "__main__":
    main()
