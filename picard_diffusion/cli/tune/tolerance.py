"""`tune --psnr`: `calibrate` on the user's jobs."""

from ...loading.modular import guided
from ...pipelines import calibrate
from ...settings.model import Settings
from ..job_sampler import JobSampler, scheduler_key
from .measuring import Printout, json_psnr, psnr_cell, table


def choose_tolerance(
    sampler: JobSampler, jobs: list[Settings], settings: Settings, psnr: float
) -> Printout:
    """Find the loosest tolerance that meets `psnr`, at the window and fidelity of `settings`."""
    if len({*map(scheduler_key, jobs)}) > 1:
        raise ValueError("--psnr tunes one scheduler at a time. Give each a prompts file.")
    calls = [*map(sampler.arguments, jobs)]
    for call in calls:
        for name in ("fidelity", "window", "tolerance", "depth"):
            call.pop(name, None)
    window = None if settings.window == "auto" else settings.window
    with guided(sampler.pipe, calls) as calls:
        found = calibrate(sampler.pipe, calls, psnr, window, settings.fidelity)
    tried = (*found.rejected, found)
    cells = [
        {
            "tolerance": f"{one.tolerance:g}",
            "worst PSNR, dB": psnr_cell(one.psnr),
            "mean rounds": f"{one.rounds:.1f}",
        }
        for one in tried
    ]
    fidelity = "fidelity close and " if settings.fidelity == "close" else ""
    verdict = (
        f"At {fidelity}window {found.window}, tolerance {found.tolerance:g} keeps all "
        f"{len(calls)} images within {psnr:g} dB of the sequential ones. Other prompts and seeds "
        "can do worse."
    )
    rows = [
        {"tolerance": one.tolerance, "psnr": json_psnr(one.psnr), "rounds": round(one.rounds, 2)}
        for one in tried
    ]
    data = {"tolerances": rows, "tolerance": found.tolerance, "window": found.window}
    return Printout(data, "\n".join([*table(cells), verdict]))
