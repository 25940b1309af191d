"""`window="auto"`: choosing a request's window, at next to no cost to that request.

A call that takes long fills its device, so the best window gives each worker one row, and nothing
needs timing. Only a cheap call is timed at wider rounds. Real rounds count as timings too.
"""

import functools
import logging
from collections.abc import Callable

from .costs import Costs
from .timings import Timings

logger = logging.getLogger("picard_diffusion")

USUAL_STEPS = 50  # For a loop whose length is not known, and not worth finding out.
_CHEAP_SECONDS = 0.1  # Ten such rounds fit into the one second that timing may always take.
_SHARE = 0.05  # Of a longer request, it may take this much.
_COLD_SECONDS = 2.0  # A first call that is no slower than this may be cheap when it is warm.
_SATURATED = 1.6  # If twice the rows take this much longer, the device is full.
_WIDE = 8
_RETIMED = 8  # Cheap rounds are timed again when the requests seen have grown by this factor.
_SETTLED = 512  # From this many requests on, the timings stand.
_ATTEMPTS = 3

#: Runs a round of the given width, and gives its seconds.
Measure = Callable[[int], float]


class AutomaticWindow:
    """Decides which rounds to time for one set-up, and keeps what they show.

    Args:
        costs: Knows the rows and the workers. It is given the stored timings.
    """

    def __init__(self, timings: Timings, costs: Costs, measure: Measure) -> None:
        self.timings, self.costs, self._measure = timings, costs, measure
        costs.seconds = timings.seconds

    def earlier_window(self, request: str) -> int | None:
        """A request that was seen before keeps its window, and so its image."""
        return self.timings.windows.get(request)

    def is_cheap(self, first_round: float, steps: int, may_repeat: bool) -> bool:
        """Take in the seconds of the request's first round, which may have run cold."""
        timings, base = self.timings, self.costs.filling
        if self._is_settled:
            return min(timings.seconds.values(), default=first_round) <= self._limit(steps)
        is_first = base not in timings.seconds
        seconds = timings.note(base, first_round)
        is_affordable = seconds <= min(_COLD_SECONDS, 0.5 * max(1, _SHARE * steps * seconds))
        is_affordable &= not self.costs.skips or seconds <= 2 * self._limit(steps)
        if is_first and may_repeat and self.costs.workers == 1 and is_affordable:
            seconds = timings.note(base, self._measure(base))
        return seconds <= self._limit(steps)

    def time_wider_rounds(self) -> None:
        """Twice the rows show whether the device has room. If so, one wide round shows how much."""
        timings, base = self.timings, self.costs.filling
        number = len(timings.windows) + 1
        wait = _RETIMED if self.costs.is_plausible() or timings.timed_at > 1 else 2
        if self._is_settled or number < wait * timings.timed_at:
            return
        timings.timed_at = number
        for width in (2 * base, base, _WIDE * base):
            if width != base or self.costs.workers > 1:
                timings.note(width, self._measure(width))
            if not self.costs.is_plausible() and width != base:  # A new shape can run cold.
                timings.note(width, self._measure(width))
            if timings.seconds[2 * base] >= _SATURATED * timings.seconds[base]:
                break

    def keep(self, request: str, window: int) -> None:
        if len(self.timings.windows) < _SETTLED:
            self.timings.windows[request] = window
            self.timings.write()
        if window == self.costs.workers == 1 and not self.costs.skips:
            _explain_once(self.timings.path.stem)

    def review(self, seconds: dict[int, float]) -> None:
        """Take in the best time of the request's real rounds at each width."""
        timings = self.timings
        known = {w: t for w, t in seconds.items() if t < 0.9 * timings.seconds.get(w, 0)}
        if known and not self._is_settled:
            timings.read()
            for width, time in known.items():
                timings.note(width, time)
            timings.write()

    def survey(self, steps: int, fresh: bool) -> bool:
        """Time every width that may be of use, for `tune`. False if no curve made sense."""
        timings, costs = self.timings, self.costs
        if timings.is_tuned and not fresh:
            self._time_all(steps, keep=True)
        else:
            timings.forget()
            costs.seconds = timings.seconds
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
                self.timings.note(width, min(self._measure(width) for _ in range(2)))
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


@functools.cache
def _explain_once(setup: str) -> None:
    logger.warning(
        "Sampling one step at a time: one step seems to fill this device, so a batch of steps "
        'would save no time. More devices would help, and on this one fidelity="close" '
        "(--fidelity close) skips steps for a nearly equal image."
    )
