"""How a Python number goes on from step to step, such as an index, a time or a coefficient.

A time must be met exactly. A coefficient that is slightly off only makes a slightly worse guess.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import accumulate, pairwise, repeat
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .tables import Tables
from .turns import LONGEST_PERIOD

_DENOMINATOR = 10**6
_HUGE = 1e100
_ROUND = 6  # In characters.
_ERRATIC = 0.1


class Course(NamedTuple):
    """The coming values of something that changes.

    Attributes:
        at: Gives the value after so many more turns of the loop.
        turns: How many it has left.
        is_exact: Whether it has followed this rule so far.
        doubt: What the user could change, if it has followed no rule.
        counts_up: Whether it is a whole number that rises with no end in sight.
    """

    at: Callable[[int], Any]
    turns: float = math.inf
    is_exact: bool = True
    doubt: str | None = None
    counts_up: bool = False


def course_of(history: Sequence[Any], tables: Tables, turn: int) -> Course:
    """Continue a number from its values, of which the last is that of this `turn` of the loop."""
    kind, is_whole = type(history[-1]), all(isinstance(x, Integral) for x in history)
    kind = kind if is_whole or issubclass(kind, np.floating) else float
    values: list[Any] = [*map(int if is_whole else float, history)]
    *earlier, last = values
    if not all(abs(x) < _HUGE for x in values):  # Or is NaN.
        return Course(lambda n: history[-1], is_exact=False)
    has_jumped = len(values) > 2 and earlier[-1] == earlier[-2]
    may_be_listed = abs(last - earlier[-1]) > 1 if is_whole and earlier else not is_whole
    may_be_listed &= not has_jumped and (bool(earlier) or not is_a_setting(last))
    if may_be_listed and (rest := tables.rest_after(values)) is not None:
        course = Course(lambda n: rest[n - 1], len(rest), bool(earlier))
    elif cycle := _cycle(values):
        course = cycle
    elif has_jumped or not earlier or last in earlier:
        course = Course(lambda n: last, is_exact=False)
    else:
        course = counting(values) if is_whole else _line(values, turn) or _curve(values)
    return course._replace(at=lambda n: kind(course.at(n)))


def is_a_setting(number: Any) -> bool:
    """Whether it is a round float, such as a person would type."""
    return isinstance(number, float) and len(repr(float(number))) <= _ROUND


def _cycle(values: Sequence[Any]) -> Course | None:
    """Uneven moves that repeat, as the times of a Runge-Kutta method's stages do."""
    for period in range(1, min(LONGEST_PERIOD, len(values) - 3) + 1):
        gaps = [b - a for a, b in zip(values, values[period:], strict=False)]
        if all(math.isclose(gap, gaps[-1], abs_tol=1e-12) for gap in gaps[-3 * period :]):
            break
    else:
        return None

    def at(n: int) -> Any:
        cycles, place = divmod(n - 1, period)
        return values[place - period] + (cycles + 1) * gaps[-1]

    return Course(at, counts_up=type(gaps[-1]) is int and gaps[-1] != 0) if period > 1 else None


def counting(values: Sequence[int]) -> Course:
    """A whole number's line. It ends before its sign would change, as an index must."""
    last, gap = values[-1], values[-1] - values[-2]
    is_exact = len({b - a for a, b in pairwise(values[-3:])}) == 1
    turns = last // -gap if last >= 0 > gap else (-1 - last) // gap if last < 0 < gap else math.inf
    return Course(lambda n: last + n * gap, turns, is_exact, counts_up=turns == math.inf)


def _line(values: Sequence[float], turn: int) -> Course | None:
    """Evenly spaced floats, rounded as the loop rounds them. They end before 0, or before 1."""
    last, before = (Fraction(x).limit_denominator(_DENOMINATOR) for x in (values[-1], values[-2]))
    if gap := last - before:
        for at in _roundings(last, gap, turn):
            if all(at(n) == value for n, value in enumerate(values, 1 - len(values))):
                ahead = ((0 if gap < 0 or last < 0 else 1) - last) / gap
                turns = math.ceil(ahead) - 1 if ahead > 0 else math.inf if last else 0
                return Course(at, turns, len(values) > 2)
    return None


def _roundings(last: Fraction, gap: Fraction, turn: int) -> Iterator[Any]:
    """The usual ways to compute `first + k * gap`, each as a function of the turns from now."""
    yield lambda n: float(last + n * gap)
    for first in (Fraction(0), Fraction(1), last - turn * gap, last - (turn - 1) * gap):
        if (count := (last - first) / gap).denominator == 1:
            a, k = float(first), int(count)
            yield lambda n, a=a, k=k: a + (k + n) * float(gap)
            yield lambda n, a=a, k=k: a + float((k + n) * gap)
            if 0 <= k <= turn + 1:
                yield lambda n, a=a, k=k: [*accumulate(repeat(float(gap), k + n), initial=a)][-1]


def _curve(values: Sequence[float]) -> Course:
    """The polynomial, in the values or in their logarithms, that would best have given the last."""
    last = values[-1]
    ways = [(points, False) for points in (2, 3, 1)]
    ways += [(2, True), (3, True)] if all(x * last > 0 for x in values[-5:]) else []

    def miss(way: tuple[int, bool]) -> float:
        ends = [end for end in (-1, -2) if len(values) + end >= way[0]]
        misses = [abs(_extended(values[:end], *way, 1) - values[end]) for end in ends]
        return max(misses, default=math.inf)

    best = min(ways, key=miss) if len(values) > 2 else ways[0]
    is_erratic = len(values) > 3 and miss(best) > _ERRATIC * abs(last)

    def at(n: int) -> float:
        value = _extended(values, *best, n)
        return value if value * last > 0 else last

    doubt = "a Python number in it changes erratically; keep it in a tensor" if is_erratic else None
    return Course(at, is_exact=False, doubt=doubt)


def _extended(values: Sequence[float], points: int, in_logs: bool, n: int) -> float:
    """Newton's formula for the value `n` places after the last, through so many points."""
    row = [math.log(abs(x)) if in_logs else x for x in values[-points:]]
    total = 0.0
    for order in range(len(row)):
        total += math.comb(n + order - 1, order) * row[-1]
        row = [b - a for a, b in pairwise(row)]
    return math.copysign(math.exp(min(total, 700)), values[-1]) if in_logs else total
