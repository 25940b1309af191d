"""The rules of `window="auto"`, which cost the request that they choose for next to nothing.

1. A request that was seen before keeps its window, and so its image.
2. A call that takes long fills its device, so each worker gets one row and nothing is timed.
3. A cheap call is timed at wider rounds, and with threads against one device. Each such round runs
   twice, since the first of a new shape also pays for plans and memory.
4. Real rounds count as timings. If they are clearly quicker than timings that showed no gain,
   those are taken again.
5. On a busy machine nothing is timed, and the choice lasts only as long as the process.
"""

import functools
import logging
from collections.abc import Callable
from pathlib import Path

from ...workers.threads.devices import USE_A_LAUNCHER
from .costs import Costs
from .timings import Timings

logger = logging.getLogger("picard_diffusion")

USUAL_STEPS = 50  # For a loop whose length is not known.
ONE_DEVICE = 0  # In place of a window: leave the threads out, and choose again.
_FEW_STEPS = 20  # That a shorter loop gains little is not the threads' fault.
_CHEAP_SECONDS = 0.1  # Ten such rounds fit into the one second that timing may always take.
_HOST_SECONDS = 0.3  # A step that is no slower than this may be all Python.
_SHARE = 0.05  # Of a longer request, timing may take this much.
_COLD_SECONDS = 2.0  # A first call that is no slower than this may be cheap when it is warm.
_SATURATED = 1.6  # If twice the rows take this much longer, the device is full.
_QUICKER = 0.9
_WIDE = 8
_SMALL_NETWORK = {1: 0.02, _WIDE: 0.05}  # The seconds of a round, where they cannot be timed.
_SETTLED = 512  # No more windows are stored, so from then on the timings must stand.
_ATTEMPTS = 3

#: Runs a round of the given width, and gives its seconds.
Measure = Callable[[int], float]

_doubtful_windows: dict[tuple[Path, str], int] = {}


class AutomaticWindow:
    """Decides which rounds to time for one set-up, and keeps what they show.

    Args:
        costs: Knows the rows and the workers. It is given the stored timings.
        measure_alone: If the workers are threads, it times a round on one of them.
    """

    def __init__(
        self, timings: Timings, costs: Costs, measure: Measure, measure_alone: Measure | None = None
    ) -> None:
        self.timings, self.costs = timings, costs
        self._measure, self._measure_alone = measure, measure_alone
        costs.seconds = timings.seconds

    def earlier_window(self, request: str) -> int | None:
        """The window that this request had before, if any."""
        stored = self.timings.windows.get(request)
        return _doubtful_windows.get((self.timings.path, request), stored)

    def is_cheap(self, first_round: float, steps: int, may_repeat: bool) -> bool:
        """Take in the seconds of the request's first round, which may have run cold."""
        timings = self.timings
        if self._is_settled:
            return min(timings.seconds.values(), default=first_round) <= self._limit(steps)
        width = 1 if self._measure_alone else self.costs.filling  # Ranks do not hinder each other.
        is_first = width not in timings.seconds
        seconds = self._note_real_round(width, first_round, steps)
        is_affordable = seconds <= min(_COLD_SECONDS, 0.5 * max(1, _SHARE * steps * seconds))
        is_affordable &= not self.costs.skips or seconds <= 2 * self._limit(steps)
        if is_first and may_repeat and self.costs.workers == 1 and is_affordable:
            seconds = timings.note(width, self._measure(width))
        return seconds <= self._limit(steps)

    def time_threads(self, steps: int) -> None:
        """Time a full round and one device's step, if Python's lock could hold threads back."""
        timings, full = self.timings, self.costs.filling
        if self._measure_alone is None or self._is_settled or timings.alone:
            return
        if timings.seconds[1] <= _HOST_SECONDS:
            timings.alone = _warm(self._measure_alone, 1)
            timings.note(full, _warm(self._measure, full))

    def threads_lose(self, steps: int) -> bool:
        """Whether the workers are threads, and the timings show that one device does as well."""
        timings, costs = self.timings, self.costs
        alone = timings.alone or (timings.seconds.get(1) if costs.rows == 1 else None)
        if self._measure_alone is None or not alone or costs.filling not in timings.seconds:
            return False
        return not costs.beats_one_device(max(steps, _FEW_STEPS), alone)

    def time_wider_rounds(self) -> None:
        """Time twice the rows, which show whether the device has room, and then one wide round."""
        timings, base = self.timings, self.costs.filling
        if self._is_settled or 2 * base in timings.seconds:
            return
        for width in (2 * base, base, _WIDE * base):
            if width != base or self.costs.workers > 1:
                timings.note(width, _warm(self._measure, width))
            if timings.seconds[2 * base] >= _SATURATED * self.costs.of(base):
                break

    def keep(self, request: str, window: int) -> int:
        """Store the request's window, and give it. Another process's may have come first."""
        if len(self.timings.windows) < _SETTLED:
            self.timings.windows[request] = window
            self.timings.write()
        return self.timings.windows.get(request, window)

    def guess(self, request: str, steps: int, is_small: bool) -> int:
        """The window on a busy machine: by the stored timings, or else by the network's size."""
        timings, costs = self.timings, self.costs
        timings.read()
        if len(timings.seconds) > 1:
            return self.keep(request, costs.best_window(steps))
        timings.write()  # Nothing new, but the user hears now if the folder takes no files.
        seconds = _SMALL_NETWORK if is_small else {}
        window = Costs(costs.rows, 1, seconds, costs.skips).best_window(steps)
        if len(_doubtful_windows) < _SETTLED:
            _doubtful_windows[timings.path, request] = window
        return window

    def explain(self, window: int) -> None:
        """Tell the user why a request gains nothing, if it does not."""
        if window == ONE_DEVICE:
            _name_the_launcher(self.timings.path.stem)
        elif window == self.costs.workers == 1 and not self.costs.skips:
            _explain_once(self.timings.path.stem)

    def review(self, request: str, seconds: dict[int, float], steps: int) -> None:
        """Take in the best time of the request's real rounds at each width."""
        timings, full = self.timings, self.costs.filling
        if self._is_settled:
            return
        known = {w: t for w, t in seconds.items() if t < _QUICKER * timings.seconds.get(w, 0)}
        if self._measure_alone and full in seconds.keys() - timings.seconds.keys():
            known[full] = seconds[full]
        for width, time in sorted(known.items()):
            self._note_real_round(width, time, steps)
        if self.threads_lose(steps):  # Here the same image is not worth losing for good.
            timings.windows.pop(request, None)
            self.explain(ONE_DEVICE)
        elif not known:
            return
        timings.write()

    def survey(self, steps: int, fresh: bool) -> bool:
        """Time every width that may be of use, for `tune`. False if no curve made sense."""
        timings, costs = self.timings, self.costs
        if timings.is_tuned and not fresh:
            self._time_all(steps, keep=True)
        else:
            timings.forget()
            for _ in range(_ATTEMPTS):
                self._time_all(steps, keep=False)
                if costs.is_plausible():
                    break
        times = [time for _, time in sorted(costs.seconds.items())]
        timings.is_tuned = all(time > 0.8 * max(times[: k + 1]) for k, time in enumerate(times))
        if timings.is_tuned:
            timings.write()
        return timings.is_tuned

    def _time_all(self, steps: int, keep: bool) -> None:
        """Widen until two widths in a row have not helped."""
        best, misses = 1, 0
        for width in self.costs.candidates(steps):
            if not (keep and width in self.timings.seconds):
                self.timings.note(width, _warm(self._measure, width))
            if self.costs.speedup(steps, width) >= self.costs.speedup(steps, best):
                best, misses = width, 0
            elif (misses := misses + 1) == 2:
                break

    @property
    def _is_settled(self) -> bool:
        return self.timings.is_tuned or len(self.timings.windows) >= _SETTLED

    def _limit(self, steps: int) -> float:
        """The longest round that is cheap. In a very long run, every round is."""
        is_long = _SHARE * steps / self.costs.filling >= 3 * _WIDE
        cheap = _CHEAP_SECONDS / 3 if self.costs.skips else _CHEAP_SECONDS  # It has fewer rounds.
        return float("inf") if is_long else cheap

    def _note_real_round(self, width: int, seconds: float, steps: int) -> float:
        timings = self.timings
        is_narrowest = width == min(timings.seconds, default=None)
        if is_narrowest and seconds < _QUICKER * timings.seconds[width]:
            has_no_gain = self.threads_lose(steps) or self.costs.best_window(steps) == 1
            if has_no_gain:  # The machine may have been slower when the others were timed, too.
                timings.seconds.clear()
                timings.alone = 0.0
        return timings.note(width, seconds)


def _warm(measure: Measure, width: int) -> float:
    return min(measure(width), measure(width))


@functools.cache
def _explain_once(setup: str) -> None:
    """Log, once for each set-up, why a request samples one step at a time."""
    logger.warning(
        "Sampling one step at a time: a batch of steps is not known to save time on this device "
        "(picard-diffusion tune measures that). More devices would help, and on this one "
        'fidelity="close" (--fidelity close) skips steps for a nearly equal image.'
    )


@functools.cache
def _name_the_launcher(setup: str) -> None:
    """Log, once for each set-up, that threads gain nothing."""
    logger.warning(
        "Using one device from now on: this network's calls are so short that threads, which "
        "share Python's lock, are no quicker. To use every device, %s.",
        USE_A_LAUNCHER,
    )
