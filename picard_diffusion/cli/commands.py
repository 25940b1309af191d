"""The group of commands, and the flags of `generate`."""

import os
from pathlib import Path
from typing import Any

import click

from ..notes import is_main_rank, note, showing_progress
from .flags import any_spelling, prompt_flags, setting_flags, settings_and_run_of, switch
from .jobs import InputReader, jobs_of, seeded
from .outputs import finished_seeds, plan_paths
from .terminal import one_line_errors
from .tune.command import tune

_CONTEXT = {
    "help_option_names": ["-h", "--help"],
    "max_content_width": 100,
    "token_normalize_func": any_spelling,
}


@click.group(context_settings=_CONTEXT, commands=[tune])
@click.version_option(package_name="picard-diffusion")
def main() -> None:
    """The image your pipeline would have made, in a fraction of the sequential network calls."""


@main.command(context_settings=_CONTEXT)
@prompt_flags
@click.option(
    "-o", "--output", help="A PNG, JPEG, WebP or MP4 file, or a folder. [default: this folder]"
)
@switch("overwrite", "Replace files that exist.")
@switch("resume", "Skip the outputs that an earlier run of this command has finished.")
@switch("compare", "Also make the sequential image, and give the PSNR.")
@switch("json", "Print one JSON object for each image.", "as_json")
@setting_flags()
def generate(config: Path | None, allow_pickle: bool, **flags: Any) -> None:
    """Turn PROMPT into an image, or with a video model, a video."""
    with one_line_errors():
        settings, run = settings_and_run_of(config, flags)
        if settings.model is settings.prompt is run.prompts is None:
            raise ValueError('Give a prompt, such as "a red sneaker", or --prompts FILE.')
        inputs = InputReader()
        jobs = jobs_of(settings, run, inputs)
        finished = finished_seeds(run, jobs) if run.resume and is_main_rank() else {}
        jobs = seeded(jobs, finished)
        if finished:
            note(f"{len(finished)} of {len(jobs)} outputs are finished already.")
        if len(finished) == len(jobs) and "WORLD_SIZE" not in os.environ:  # Or ranks would wait.
            return
        if is_main_rank():
            plan_paths(run, jobs, finished)

        from ..loading.models import is_video_model
        from .generate import OutputMaker
        from .job_sampler import JobSampler, run_with_sampler

        is_video = is_main_rank() and is_video_model(jobs[0].settings)
        planned = plan_paths(run, jobs, finished, is_video) if is_main_rank() else []

        def make_all(sampler: JobSampler) -> None:
            maker = OutputMaker(sampler, run.overwrite, run.compare)
            if run.compare and planned:
                sampler.warm_up(planned[0][0].settings)
            for job, path in planned:
                outcome = maker.make(job, path)
                click.echo(outcome.json() if run.as_json else outcome.line())

        with showing_progress(not run.as_json):
            run_with_sampler(jobs, inputs, allow_pickle, make_all)
