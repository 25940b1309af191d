"""Choosing the window from the cost of a round."""

import math
from collections.abc import Callable

_WIDEST = 128
_WORTHWHILE = 1.1  # A smaller expected gain is within the error of the estimate.
_SOLVER_SECONDS = 2e-4  # Our own work for each evaluation.


def candidates(steps: int, unit: int = 1) -> list[int]:
    """1, then doublings that can reach a multiple of `unit`, the width that fills every rank."""
    odd = unit // (unit & -unit)
    widths = {1, *(odd << k for k in range(_WIDEST.bit_length()))}
    return sorted(width for width in widths if width <= min(steps, _WIDEST))


def expected_rounds(steps: int, window: int) -> float:
    """A fit to the rounds of the panel's models at the default tolerance."""
    depth = 2.4 * math.log(steps)  # The rounds that an unlimited window needs.
    return min(steps, math.hypot(steps / window, depth) + 0.5)


def expected_speedup(cost: Callable[[int], float], steps: int, window: int) -> float:
    if window == 1:
        return 1.0
    sequential = steps * cost(1)
    return sequential / (expected_rounds(steps, window) * (cost(window) + window * _SOLVER_SECONDS))


def choose_window(
    cost: Callable[[int], float], steps: int, unit: int = 1, widest: int = _WIDEST
) -> int:
    """Widen until two widths in a row have not helped. No wider one is timed."""
    best, misses = 1, 0
    for window in candidates(min(steps, widest), unit)[1:]:
        if expected_speedup(cost, steps, window) > expected_speedup(cost, steps, best):
            best, misses = window, 0
        elif (misses := misses + 1) == 2:
            break
    return best if expected_speedup(cost, steps, best) >= _WORTHWHILE else 1
