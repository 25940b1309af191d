"""`picard-diffusion tune`: the timings behind `window="auto"`, and the search for a tolerance."""

from contextlib import suppress
from typing import Any

from PIL import Image

from ..engine.window.costs import expected_rounds
from ..engine.window.tuning import AutomaticWindow
from ..loading.calls import call_arguments, timed_call, with_defaults
from ..loading.modular import guided, interface_of
from ..loading.tasks import parameters_of
from ..observer import Observer
from ..pipelines import calibrate
from ..settings.model import Settings

Inputs = tuple[Image.Image | None, Image.Image | None]  # An image and a mask.


class _Surveyed(BaseException):
    """Ends the pipeline's call once its first step has been timed."""


def survey(pipe: Any, settings: Settings, inputs: Inputs, fresh: bool) -> str:
    lines: list[str] = []

    def tabulate(automatic: AutomaticWindow, steps: int) -> None:
        is_sound = automatic.survey(steps, fresh)
        lines.extend(_table(automatic, steps) + _advice(automatic, steps, is_sound))
        raise _Surveyed

    prompt = "a photo" if "prompt" in parameters_of(interface_of(pipe)) else None
    settings = with_defaults(pipe, settings.changed(prompt=prompt, window="auto", depth=None))
    with suppress(_Surveyed):
        timed_call(
            pipe,
            call_arguments(pipe, settings, *inputs) | {"_observer": Observer(survey=tabulate)},
            0,
        )
    return "\n".join(lines)


def choose_tolerance(
    pipe: Any, settings: Settings, jobs: list[Settings], inputs: Inputs, psnr: float
) -> tuple[str, Settings]:
    """The table of what was tried, and the settings with the tolerance that met `psnr`."""
    calls = [call_arguments(pipe, with_defaults(pipe, job), *inputs) for job in jobs]
    for call in calls:
        for name in ("fidelity", "window", "tolerance", "depth"):
            call.pop(name, None)
    window = None if settings.window == "auto" else settings.window
    with guided(pipe, calls) as calls:
        found = calibrate(pipe, calls, psnr, window, settings.fidelity)
    fidelity = "fidelity close and " if settings.fidelity == "close" else ""
    lines = [
        "tolerance  worst PSNR, dB  mean rounds",
        *(f"{t.tolerance:9g}  {t.psnr:14.1f}  {t.rounds:11.1f}" for t in (*found.rejected, found)),
        f"At {fidelity}window {found.window}, tolerance {found.tolerance:g} keeps all "
        f"{len(calls)} images within {psnr:g} dB of the sequential ones. Other prompts and seeds "
        "can do worse.",
    ]
    tuned = settings.changed(window=found.window, tolerance=found.tolerance, depth=None)
    return "\n".join(lines), tuned


def _table(automatic: AutomaticWindow, steps: int) -> list[str]:
    costs = automatic.costs
    return ["window  ms a round  expected rounds  expected speed-up"] + [
        f"{window:6}  {1000 * seconds:10.1f}  {expected_rounds(steps, window, costs.skips):15.0f}  "
        f"{costs.speedup(steps, window):16.2f}x"
        for window, seconds in sorted(costs.seconds.items())
        if window <= steps
    ]


def _advice(automatic: AutomaticWindow, steps: int, is_sound: bool) -> list[str]:
    if not is_sound:
        return [
            "A wider round was quicker than a narrower one each time that they were timed, so "
            "these times say nothing and were not stored. Run tune again when the machine is idle."
        ]
    costs = automatic.costs
    if (chosen := costs.best_window(steps)) > 1 or costs.skips:
        verdict = f"window {chosen}: about {costs.speedup(steps, chosen):.1f}x"
    else:
        verdict = "sequential: batching does not pay on this hardware. Try --fidelity close"
    return [
        f"For {steps} steps, auto chooses {verdict}.",
        "Times are measured; the rest is a projection, which `generate --compare` checks.",
        f"Stored in {automatic.timings.path}",
    ]
