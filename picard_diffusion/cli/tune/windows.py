"""Plain `tune`: which window is quickest on this hardware, from real runs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ...engine.window.tuning import AutomaticWindow
from ...loading.calls import CallResult
from ...settings.model import Settings
from ..job_sampler import JobSampler
from .measuring import Printout, Trial, after_first_step, table

_GAIN = 1.05  # A smaller one is within the noise of a timing.
_REPEATS, _REPEAT_SECONDS = 3, 1.0


class _RoundTimes(NamedTuple):
    """What timing single rounds has shown.

    Attributes:
        seconds: The time of a round at each window.
        automatic: The window that `auto` chooses from these times.
        is_sound: False if the times made no sense.
        stored: Where they are kept, if they could be.
    """

    steps: int
    seconds: dict[int, float]
    automatic: int
    is_sound: bool
    stored: Path | None


def compare_windows(sampler: JobSampler, jobs: list[Settings], fresh: bool) -> Printout:
    sampler.warm_up(jobs[0])
    survey = after_first_step(sampler, jobs[0], partial(_timed_rounds, fresh=fresh))
    asked = set() if jobs[0].window == "auto" else {jobs[0].window}
    windows = sorted({survey.automatic, *asked, *_promising(survey)})
    trials: dict[int, list[Trial]] = {window: [] for window in windows}
    for job in jobs:
        stock = _quickest(partial(sampler.sample_stock, job))
        is_alone = stock.report.ranks == 1
        for window, tried in trials.items():
            run = partial(sampler.sample, job.changed(window=window), f"Window {window}")
            is_stock = is_alone and window == 1 and job.fidelity == "same"
            tried.append(Trial.of(stock if is_stock else _quickest(run), stock))
    means = {window: Trial.mean(tried) for window, tried in trials.items()}
    best = min(means, key=lambda window: means[window].seconds)
    data = {
        "windows": [{"window": window} | mean.data() for window, mean in means.items()],
        "quickest": best if survey.is_sound else None,
        "auto": survey.automatic if survey.is_sound else None,
        "stored": survey.stored and str(survey.stored),
    }
    rows = table([{"window": window} | mean.cells() for window, mean in means.items()])
    is_sequential = is_alone and survey.automatic == 1 and jobs[0].fidelity == "same"
    advice = _advice(survey, means, best, is_sequential, jobs[0].fidelity)
    return Printout(data, "\n".join(rows + advice))


def _timed_rounds(automatic: AutomaticWindow, steps: int, fresh: bool) -> _RoundTimes:
    is_sound, costs, timings = automatic.survey(steps, fresh), automatic.costs, automatic.timings
    stored = timings.path if is_sound and timings.write() else None
    return _RoundTimes(steps, dict(costs.seconds), costs.best_window(steps), is_sound, stored)


def _promising(survey: _RoundTimes) -> list[int]:
    """The windows that cost less a step than all narrower ones. No other is worth a whole run."""
    windows, cheapest = [], float("inf")
    for window, seconds in sorted(survey.seconds.items()):
        if window <= survey.steps and _GAIN * seconds / window < cheapest:
            windows.append(window)
            cheapest = seconds / window
    return windows


def _quickest(run: Callable[[], CallResult]) -> CallResult:
    """Repeat a short run and keep the quickest, since other programs can slow one down."""
    results = [run()]
    while len(results) < _REPEATS and sum(one.seconds for one in results) < _REPEAT_SECONDS:
        results.append(run())
    return min(results, key=lambda result: result.seconds)


def _advice(
    survey: _RoundTimes, means: dict[int, Trial], best: int, is_sequential: bool, fidelity: str
) -> list[str]:
    if not survey.is_sound:
        return [
            "A wider round was quicker than a narrower one each time that they were timed, so "
            "these times say nothing and were not stored. Run tune again when the machine is idle."
        ]
    automatic = means[survey.automatic]
    choice = "sequential" if is_sequential else f"window {survey.automatic}"
    lines = [f"For {survey.steps} steps, auto chooses {choice}: {automatic.speedup:.2f}x."]
    if _GAIN * means[best].seconds < automatic.seconds:
        lines.append(
            f"Window {best} was quicker, at {means[best].speedup:.2f}x. Pass --window {best}."
        )
    if means[best].speedup < _GAIN:
        mend = "--fidelity close, or more devices" if fidelity == "same" else "more devices"
        lines.append(f"No window gains on this hardware. Try {mend}.")
    if survey.stored:
        return [*lines, f"The timings for auto are stored in {survey.stored}"]
    return [*lines, "The timings could not be stored, so auto may choose otherwise in another run."]
