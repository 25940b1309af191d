"""The commands and their flags."""

import math
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ..demo import vocabulary_hint
from ..recipes.images import read_image, read_mask
from ..recipes.notes import is_main_rank, note, plain
from ..recipes.settings import Settings
from ..recipes.stored import write_settings
from ..recipes.text import read_prompts
from .flags import FILE, setting_flags, settings_of
from .outputs import check_settings_path, plan_paths
from .terminal import one_line_errors

_MAX_IMAGES = 100_000


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="picard-diffusion")
def main() -> None:
    """The image your pipeline would have made, in a fraction of the sequential network calls."""


@main.command()
@click.argument("prompt", required=False)
@click.option("--prompts", "prompts_file", type=FILE, help="A text file with one prompt a line.")
@click.option("-o", "--output", default=".", help="A PNG file or a folder. [default: this folder]")
@click.option("--overwrite", is_flag=True, help="Replace files that exist.")
@click.option("--compare", is_flag=True, help="Also make the sequential image, and give the PSNR.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each image.")
@setting_flags()
def generate(
    prompts_file: Path | None,
    output: str,
    overwrite: bool,
    compare: bool,
    as_json: bool,
    config: Path | None,
    allow_pickle: bool,
    **flags: Any,
) -> None:
    """Turn PROMPT into an image."""
    with one_line_errors():
        if prompts_file and flags["prompt"] is not None:
            raise ValueError("Give a prompt or --prompts, not both.")
        settings = settings_of(config, flags)
        jobs = _jobs(settings, prompts_file, 'a prompt, such as "a red sneaker", or --prompts FILE')
        image = read_image(Path(settings.image)) if settings.image else None
        mask = read_mask(Path(settings.mask)) if settings.mask else None
        paths = plan_paths(output, len(jobs), overwrite, compare) if is_main_rank() else []

        from ..recipes.models import run_with_pipeline
        from .generate import Generator

        def make_all(pipe: Any) -> None:
            generator = Generator(pipe, image, mask, overwrite, compare)
            for job, path in zip(jobs, paths, strict=True):
                outcome = generator.make(job, path)
                click.echo(outcome.json() if as_json else outcome.line())

        run_with_pipeline(settings, allow_pickle, make_all)


def _jobs(settings: Settings, prompts_file: Path | None, wanted: str) -> list[Settings]:
    """The settings of each single image."""
    prompts: list[Any] = read_prompts(prompts_file) if prompts_file else [settings.prompt]
    if len(prompts) * settings.count > _MAX_IMAGES:
        raise ValueError(f"One run makes at most {_MAX_IMAGES:,} images. Split the prompts file.")
    if settings.model is None:
        if prompts == [None]:
            raise ValueError(f"Give {wanted}.")
        if hint := next(filter(None, map(vocabulary_hint, prompts)), None):
            note(hint)
    seed = secrets.randbelow(2**32) if settings.seed is None else settings.seed
    return [
        settings.changed(prompt=prompt, seed=(seed + k) % 2**63)
        for prompt in prompts
        for k in range(settings.count)
    ]


@main.command()
@click.option("--fresh", is_flag=True, help="Measure again, and replace the stored timings.")
@click.option(
    "--psnr", help="Find the loosest tolerance that keeps every image within this many dB."
)
@click.option("--prompts", "prompts_file", type=FILE, help="For --psnr: one prompt a line.")
@click.option("-o", "--output", type=FILE, help="For --psnr: write a settings file here.")
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
@setting_flags("image", "mask", "strength", "tolerance", "depth")
def tune(
    fresh: bool,
    psnr: str | None,
    prompts_file: Path | None,
    output: Path | None,
    overwrite: bool,
    config: Path | None,
    allow_pickle: bool,
    **flags: Any,
) -> None:
    """Time a round at each window on this hardware, or with --psnr, choose a tolerance."""
    with one_line_errors():
        settings = settings_of(config, flags).changed(image=None, mask=None, strength=None)
        if psnr is None and (prompts_file or output):
            raise ValueError("--prompts and --output need a target, such as --psnr 40.")
        if psnr is not None:
            target = _decibels(psnr)
            jobs = _jobs(settings.changed(seed=settings.seed or 0), prompts_file, "--prompts FILE")
            if output is not None and is_main_rank():
                check_settings_path(output, overwrite)

        from ..recipes.models import run_with_pipeline
        from .tune import choose_tolerance, survey

        def run(pipe: Any) -> None:
            if psnr is None:
                click.echo(survey(pipe, settings, fresh))
                return
            table, tuned = choose_tolerance(pipe, settings, jobs, target)
            click.echo(table)
            if output is not None:
                write_settings(tuned, output, overwrite)
                click.echo(f"Wrote {plain(output)}: pass it to --config.")

        run_with_pipeline(settings, allow_pickle, run)


def _decibels(text: str) -> float:
    with suppress(ValueError):
        if 0 < (value := float(text.lower().removesuffix("db"))) < math.inf:
            return value
    raise ValueError(f"--psnr cannot be {text!r}: give a number of dB above 0, such as 40.")
