"""The paper's time grid and exponential integrator.

Time is that of the Ornstein-Uhlenbeck process, `u = -log(alphas_cumprod)`. It runs down from the
horizon T to the early stop.
"""

import math
from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Grid:
    """Step k runs from `times[k]` to `times[k + 1]`; slice n begins at step `slice_starts[n]`."""

    times: list[float]
    slice_starts: list[int]


def paper_grid(horizon: float, early_stop: float, steps: int, slices: int) -> Grid:
    """Exactly `steps` steps in slices of length h = T / N.

    Every slice but the last has M equal steps e = h / M. In the last, a step is at most
    `e * min(1, time left after it)`. M is the largest that the count allows, and spare steps
    refine the last slice. Where even M = 1 does not fit, there are fewer slices.
    """
    length = horizon / slices
    span = _warp(length) - _warp(early_stop)

    def fits(per_slice: int) -> bool:
        shrinking = math.ceil(span / math.log1p(length / per_slice))
        return (slices - 1) * per_slice + shrinking <= steps

    if slices > 1 and (span <= 0 or not fits(1)):
        return paper_grid(horizon, early_stop, steps, slices - 1)
    per_slice = max(filter(fits, range(1, steps + 1)), default=1)
    equal = (slices - 1) * per_slice
    times = [horizon - k * length / per_slice for k in range(equal)] + [length]
    times += [
        _unwarp(_warp(length) - span * k / (steps - equal)) for k in range(1, steps - equal + 1)
    ]
    return Grid(times, [n * per_slice for n in range(slices)])


def _warp(time: float) -> float:
    """A clock in which the shrinking steps are equal: linear above 1, logarithmic below."""
    return time - 1 if time > 1 else math.log(time)


def _unwarp(warped: float) -> float:
    return warped + 1 if warped > 0 else math.exp(warped)


def slices_of(slice_starts: list[int], first: int, stop: int) -> list[range]:
    """The slices of a run that covers steps `first` to `stop` only, counted from `first`."""
    edges = [first, *(start for start in slice_starts if first < start < stop), stop]
    return [range(begin - first, end - first) for begin, end in pairwise(edges)]


def exponential_step(length: float, probability_flow: bool) -> tuple[float, float, float]:
    """The weights of x, the score and unit noise in one step of length e.

    The reverse SDE `dx = (x / 2 + score) dt + dB`, with the score held fixed, gives
    `exp(e / 2)`, `2 (exp(e / 2) - 1)` and `sqrt(exp(e) - 1)`. (The paper's algorithm box prints
    `2 (exp(e) - 1)`; its proof has this one.) The probability flow has half the score and no noise.
    """
    growth = math.expm1(length / 2)
    if probability_flow:
        return 1 + growth, growth, 0.0
    return 1 + growth, 2 * growth, math.sqrt(math.expm1(length))
