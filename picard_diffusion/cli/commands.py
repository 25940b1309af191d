"""The commands and their flags."""

import math
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
from PIL import Image

from ..demo import vocabulary_hint
from ..loading.images import read_image, read_mask
from ..notes import is_main_rank, note, plain, showing_progress
from ..settings.model import Run, Settings
from ..settings.prompts import read_prompts
from ..settings.stored import write_settings
from .flags import FILE, any_spelling, run_of, setting_flags, switch
from .outputs import check_settings_path, plan_paths
from .terminal import one_line_errors

_MAX_IMAGES = 100_000
_CONTEXT = {
    "help_option_names": ["-h", "--help"],
    "max_content_width": 100,
    "token_normalize_func": any_spelling,
}

_skip_comments = switch("skip_comments", "Skip the lines of --prompts that start with #.")


@click.group(context_settings=_CONTEXT)
@click.version_option(package_name="picard-diffusion")
def main() -> None:
    """The image your pipeline would have made, in a fraction of the sequential network calls."""


@main.command(context_settings=_CONTEXT)
@click.argument("text", metavar="[PROMPT]", required=False)
@click.option("--prompt", hidden=True)
@click.option("--prompts", type=FILE, help="A text file with one prompt a line.")
@_skip_comments
@click.option(
    "-o", "--output", help="A PNG, JPEG, WebP or MP4 file, or a folder. [default: this folder]"
)
@switch("overwrite", "Replace files that exist.")
@switch("compare", "Also make the sequential image, and give the PSNR.")
@switch("json", "Print one JSON object for each image.", "as_json")
@setting_flags()
def generate(text: str | None, config: Path | None, allow_pickle: bool, **flags: Any) -> None:
    """Turn PROMPT into an image, or with a video model, a video."""
    with one_line_errors():
        if text is not None:
            if flags["prompt"] is not None:
                raise ValueError("Give one prompt, in quotes.")
            flags["prompt"] = text
        settings, run = run_of(config, flags)
        jobs = _jobs(settings, run, 'a prompt, such as "a red sneaker", or --prompts FILE')
        image, mask = _inputs(settings)
        if is_main_rank():
            plan_paths(run, len(jobs))

        from ..loading.models import is_video_model, run_with_pipeline
        from .generate import Generator

        paths = plan_paths(run, len(jobs), is_video_model(settings)) if is_main_rank() else []

        def make_all(pipe: Any) -> None:
            generator = Generator(pipe, image, mask, run.overwrite, run.compare)
            if run.compare:
                generator.warm_up(jobs[0])
            for job, path in zip(jobs, paths, strict=True):
                outcome = generator.make(job, path)
                click.echo(outcome.json() if run.as_json else outcome.line())

        with showing_progress(not run.as_json):
            run_with_pipeline(settings, allow_pickle, make_all)


def _inputs(settings: Settings) -> tuple[Image.Image | None, Image.Image | None]:
    image = read_image(Path(settings.image)) if settings.image else None
    return image, read_mask(Path(settings.mask)) if settings.mask else None


def _jobs(settings: Settings, run: Run, wanted: str) -> list[Settings]:
    """The settings of each single image."""
    prompts: list[Any] = [settings.prompt]
    if run.prompts is not None:
        prompts = read_prompts(run.prompts, run.skip_comments)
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
@click.option("--prompts", type=FILE, help="For --psnr: one prompt a line.")
@_skip_comments
@click.option("-o", "--output", type=FILE, help="For --psnr: write a settings file here.")
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
@setting_flags("raw_output", "tolerance", "depth")
def tune(
    fresh: bool,
    psnr: str | None,
    output: Path | None,
    overwrite: bool,
    config: Path | None,
    allow_pickle: bool,
    **flags: Any,
) -> None:
    """Time a round at each window on this hardware, or with --psnr, choose a tolerance."""
    with one_line_errors():
        settings, run = run_of(config, flags)
        if flags["image"] is None:  # A stored edit stands for its model and sampler.
            settings = settings.changed(image=None, mask=None, strength=None)
        inputs = _inputs(settings)
        if psnr is None and (flags["prompts"] or output):
            raise ValueError("--prompts and --output need a target, such as --psnr 40.")
        if psnr is not None:
            target = _decibels(psnr)
            jobs = _jobs(settings.changed(seed=settings.seed or 0), run, "--prompts FILE")
            if output is not None and is_main_rank():
                check_settings_path(output, overwrite)

        from ..loading.models import run_with_pipeline
        from .tune import choose_tolerance, survey

        def measure(pipe: Any) -> None:
            if psnr is None:
                click.echo(survey(pipe, settings, inputs, fresh))
                return
            table, tuned = choose_tolerance(pipe, settings, jobs, inputs, target)
            click.echo(table)
            if output is not None:
                write_settings(tuned, output, overwrite)
                click.echo(f"Wrote {plain(output)}: pass it to --config.")

        with showing_progress():
            run_with_pipeline(settings, allow_pickle, measure)


def _decibels(text: str) -> float:
    with suppress(ValueError):
        if 0 < (value := float(text.lower().removesuffix("db"))) < math.inf:
            return value
    raise ValueError(f"--psnr cannot be {text!r}: give a number of dB above 0, such as 40.")
