"""Finding the turns that a running `for` loop has left.

Python hides the loop's iterator. So a continuation evaluates the loop's header again, and passes
over its items up to the one that the loop's variables hold.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from ..objects.trees import leaves_of
from .copies.inert import SilentBar
from .copies.tensors import unwatched
from .endings import Stop

_MOST_TURNS = 20_000


def remaining(iterable: Iterable[Any], present: Any, around: Any = None) -> Iterable[Any]:
    """The items after the one that gave the loop's variables their `present` values.

    `around` is `enumerate` if the loop's header applies that to `iterable`.
    """
    if type(iterable) is SilentBar and isinstance(iterable.iterable, Iterable):
        iterable = iterable.iterable
    if around is enumerate and (later := _later_rows(iterable, *present)) is not None:
        return later
    iterable = iterable if around is None else around(iterable)
    items, wanted, seen = iter(iterable), leaves_of(present), []
    for item in islice(items, _MOST_TURNS):
        if all(map(_is_that, leaves_of(item), wanted)):
            return items
        seen.append(item)
    matches = [sum(map(_is_that, leaves_of(item), wanted)) for item in seen]
    if any(matches):  # The body has assigned to some of the variables.
        return chain(seen[matches.index(max(matches)) + 1 :], items)
    for number, item in enumerate(seen):  # The header makes new tensors each time.
        if any(map(_has_values_of, leaves_of(item), wanted)):
            return chain(seen[number + 1 :], items)
    if isinstance(iterable, Iterator):  # It stands after the present item already.
        return chain(seen, items)
    raise Stop("it overwrites the variables of its loop")


def _later_rows(rows: Any, number: Any, row: Any) -> Iterator[Any] | None:
    """The usual loop over a tensor of timesteps, at a cost that does not grow with its length."""
    if type(rows) is not Tensor or type(number) is not int or not 0 <= number < len(rows):
        return None
    later = ((k, unwatched(rows.__getitem__, k)) for k in range(number + 1, len(rows)))
    return later if _is_that(rows[number], row) else None


def _is_that(item: Any, value: Any) -> bool:
    if isinstance(item, Tensor):
        return isinstance(value, Tensor) and item.data_ptr() == value.data_ptr()
    is_plain = type(item) is type(value) and getattr(item, "ndim", 0) == 0
    if is_plain and item is not value and hasattr(item, "__dict__"):  # Its `==` may ignore them.
        ours, theirs = leaves_of(vars(item)), leaves_of(vars(value))
        is_plain = len(ours) == len(theirs) and all(map(_is_that, ours, theirs))
    return item is value or (is_plain and bool(item == value))


def _has_values_of(item: Any, value: Any) -> bool:
    are_tensors = isinstance(item, Tensor) and isinstance(value, Tensor) and value.numel()
    return bool(are_tensors and torch.equal(item.flatten()[:1].to(value), value.flatten()[:1]))
