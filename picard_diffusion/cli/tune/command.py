"""The flags of `tune`, checked before the model loads."""

import json
import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import click

from ...checks import Fidelity
from ...notes import is_main_rank, note, one_line, showing_progress
from ...settings.model import Settings
from ...settings.stored import write_settings
from ..flags import FILE, prompt_flags, setting_flags, settings_and_run_of, switch
from ..jobs import InputReader, jobs_of, seeded
from ..outputs import check_settings_path
from ..terminal import one_line_errors

_MOST_GPUS = 1024


@click.command()
@prompt_flags
@click.option("--gpus", help="Forecast these numbers of GPUs from one device, such as 1,2,4,8.")
@click.option(
    "--psnr", help="Find the loosest tolerance that keeps every image within this many dB."
)
@click.option("--fresh", is_flag=True, help="Time rounds again, and replace the stored timings.")
@click.option("-o", "--output", type=FILE, help="For --psnr: write a settings file here.")
@click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
@switch("json", "Print one JSON object in place of the table.", "as_json")
@setting_flags("raw_output", "depth")
def tune(
    gpus: str | None,
    psnr: str | None,
    fresh: bool,
    output: Path | None,
    overwrite: bool,
    config: Path | None,
    allow_pickle: bool,
    **flags: Any,
) -> None:
    """Find the quickest window here, forecast other GPUs, or choose a tolerance."""
    with one_line_errors():
        settings, run = settings_and_run_of(config, flags)
        settings = settings.changed(depth=None)
        if flags["image"] is None:  # A stored edit stands for its model and sampler.
            settings = settings.changed(image=None, mask=None, strength=None)
        counts = None if gpus is None else _counts(gpus)
        target = None if psnr is None else _decibels(psnr)
        if counts:
            settings = _on_one_device(settings)
        if target is None and output:
            raise ValueError("--output needs a target, such as --psnr 40.")
        if target is not None:
            if counts or flags["tolerance"]:
                raise ValueError(
                    "--psnr chooses the tolerance, so leave out --gpus and --tolerance."
                )
            if settings.model is settings.prompt is run.prompts is None:
                raise ValueError("Give a prompt, or --prompts FILE.")
            if output is not None and is_main_rank():
                check_settings_path(output, overwrite)
        inputs = InputReader()
        jobs = seeded(jobs_of(settings, run, inputs), {}, default=0)

        from ..job_sampler import JobSampler, run_with_sampler
        from .forecast import forecast
        from .measuring import with_prompts
        from .tolerance import choose_tolerance
        from .windows import compare_windows

        def measure(sampler: JobSampler) -> None:
            asked = [job.settings for job in jobs]
            if target is not None:
                printout = choose_tolerance(sampler, asked, settings, target)
            elif counts:
                fidelities = [settings.fidelity] if flags["fidelity"] else get_args(Fidelity)
                printout = forecast(sampler, with_prompts(sampler, asked), counts, fidelities)
            else:
                printout = compare_windows(sampler, with_prompts(sampler, asked), fresh)
            click.echo(json.dumps(printout.data) if run.as_json else printout.text)
            if output is not None:
                chosen = {name: printout.data[name] for name in ("window", "tolerance")}
                write_settings(settings.changed(**chosen), output, overwrite)
                click.echo(f"Wrote {one_line(output)}: pass it to --config.", err=run.as_json)

        with showing_progress(not run.as_json):
            run_with_sampler(jobs, inputs, allow_pickle, measure)


def _counts(text: str) -> list[int]:
    with suppress(ValueError):
        counts = sorted({int(word) for word in re.split(r"\s*,\s*|\s+", text.strip(", "))})
        if counts[0] >= 1 and counts[-1] <= _MOST_GPUS:
            return counts
    raise ValueError(
        f"--gpus cannot be {text!r}: list how many GPUs to forecast, from 1 to {_MOST_GPUS}, such "
        "as 1,2,4,8. To choose the GPUs of this machine, use --devices."
    )


def _decibels(text: str) -> float:
    with suppress(ValueError):
        if 0 < (value := float(text.lower().removesuffix("db"))) < math.inf:
            return value
    raise ValueError(f"--psnr cannot be {text!r}: give a number of dB above 0, such as 40.")


def _on_one_device(settings: Settings) -> Settings:
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError("--gpus measures on one device. Start it with no launcher.")
    if settings.devices or (settings.context_parallel or 1) > 1:
        note("--gpus measures on one device, so --devices and --context-parallel are ignored.")
    device = settings.device or next(iter(settings.device_names), None)
    return settings.changed(device=device, devices=None, context_parallel=None)
