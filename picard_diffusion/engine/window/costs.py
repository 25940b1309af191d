"""Choosing the window from the cost of a round."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

_WIDEST = 128
_WORTHWHILE = 1.1  # A smaller expected gain is within the error of the estimate.
_OWN_SECONDS = 1.5e-3  # Our own work for each step that a round evaluates.
_REACH = 4  # A window may be this many times as wide as any that was timed.


def expected_rounds(steps: int, window: int, skips: bool = False) -> float:
    """A fit to the rounds of the panel's models at the default tolerance."""
    if skips:
        alone = min(steps, 2.9 * math.sqrt(steps))
        return min(alone * (0.42 + 0.58 / window), expected_rounds(steps, window))
    if window == 1:
        return steps
    depth = 2.4 * math.log(steps)  # The rounds that an unlimited window needs.
    return min(steps, math.hypot(steps / window, depth) + 0.5)


@dataclass
class Costs:
    """What a round costs at each width.

    Where nothing has been timed, a row is taken to fill its device, as with any large model.

    Attributes:
        rows: The pieces into which one step can be cut.
        seconds: The best time of a round at each width that was timed.
        skips: Whether steps may be interpolated.
    """

    rows: int
    workers: int
    seconds: dict[int, float] = field(default_factory=dict)
    skips: bool = False

    @property
    def filling(self) -> int:
        """The widest round that gives no worker more rows than one step does."""
        return max(1, self._turns(1) * self.workers // self.rows)

    def of(self, width: int) -> float:
        """The seconds of a round: as timed, or else on a line through the nearest timings."""
        if width in self.seconds:
            return self.seconds[width]
        widest = {self._turns(w): time for w, time in sorted(self.seconds.items())}
        points = [*widest.items()] or [(1, 1.0)]
        turns = self._turns(width)
        if len(points) == 1:
            return points[0][1] * turns / points[0][0]
        pairs = [*pairwise(points)]
        (low, short), (high, long) = next((p for p in pairs if turns <= p[1][0]), pairs[-1])
        slope = max(long - short, 0.02 * long) / (high - low)
        return max(long + slope * (turns - high), short * min(1, turns / low))

    def speedup(self, steps: int, window: int) -> float:
        """The expected gain over evaluating every step in turn."""
        if window == 1 and not self.skips:
            return 1.0
        each = self.of(window) + window * _OWN_SECONDS
        walks = 3 * steps * _OWN_SECONDS if self.skips else 0
        return steps * self.of(1) / (expected_rounds(steps, window, self.skips) * each + walks)

    def candidates(self, steps: int) -> list[int]:
        """1, the widths that keep every worker equally busy, and doublings of them."""
        even = self.workers // math.gcd(self.workers, self.rows)
        widths = {1, *(unit << k for unit in (self.filling, even) for k in range(8))}
        return sorted({min(width, steps) for width in widths if width <= _WIDEST})

    def best_window(self, steps: int) -> int:
        reach = _REACH * max([self.filling, *self.seconds])
        widths = [width for width in self.candidates(steps) if width <= reach]
        best = max(widths, key=lambda width: self.speedup(steps, width))
        return best if self.speedup(steps, best) >= _WORTHWHILE * self.speedup(steps, 1) else 1

    def beats_one_device(self, steps: int, alone: float) -> bool:
        """Whether full rounds beat one device, on which a step takes `alone` seconds."""
        ours = expected_rounds(steps, self.filling, self.skips) * self.of(self.filling)
        return _WORTHWHILE * ours <= expected_rounds(steps, 1, self.skips) * alone

    def is_plausible(self) -> bool:
        """Whether a wider round takes no less time, and no more than its steps would in turn."""
        return all(
            0.8 < long / short < 1.25 * wide / narrow
            for (narrow, short), (wide, long) in pairwise(sorted(self.seconds.items()))
        )

    def _turns(self, width: int) -> int:
        """The rows of the busiest worker."""
        return math.ceil(width * self.rows / self.workers)
