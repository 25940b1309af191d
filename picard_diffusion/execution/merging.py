"""Whether calls can be cut into rows and joined into one batch: planned by shape, then tested."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .evaluation import BY_ROW, SHARED, SPREAD, Networks, Piece
from .flat import Flat, equal, is_float
from .probe import agree
from .streams import undrawn
from .trees import same


def kind_of(call: Flat) -> Any:
    """Calls of one kind differ only in their numbers."""
    words = (x if isinstance(x, str | bool) else type(x) for x in call.leaves)
    return call.shapes, *words


def rows_of(call: Flat) -> int:
    """Those of the first tensor with more than one dimension, which is likely the sample."""
    return next((len(x) for x in call.leaves if isinstance(x, Tensor) and x.ndim > 1), 0)


def plan_for(calls: Sequence[Flat]) -> str | None:
    """What each leaf of these calls of one kind would become in a batch, if they can make one."""
    rows, plan = rows_of(calls[0]), ""
    for first, *others in zip(*(call.leaves for call in calls), strict=True):
        is_tensor = isinstance(first, Tensor)
        if is_tensor and first.shape[:1] == (rows,):
            plan += BY_ROW
        elif all(other is first or (not is_tensor and equal(other, first)) for other in others):
            plan += SHARED
        elif first.shape[:1].numel() == 1 if is_tensor else type(first) in (int, float):
            plan += SPREAD
        else:
            return None
    return plan if rows else None


def treats_rows_alone(networks: Networks, first: Flat, last: Flat, plan: str) -> bool:
    """Whether rows of two very different calls give the same, apart and in another order."""
    rows = rows_of(first)
    other = Flat(last.layout, [*map(_changed, last.leaves, plan)])
    mixed = [Piece(*other, 0, plan, rows - 1, rows), Piece(*first, 0, plan, 0, 1)]
    alone = [Piece(*first, 0, plan, rows - 1, rows)] if rows > 1 else []
    mixed += alone
    try:
        with undrawn():
            found = networks.merged(mixed) + (networks.merged(alone) if alone else [])
            ours, theirs = networks.answer(first), networks.answer(other)
    except Exception:  # It takes no such batch, or has no memory for one.
        return False
    expected = [_row(theirs, rows - 1), _row(ours, 0), *[_row(ours, rows - 1)] * 2]
    is_finite = all(x.isfinite().all() for x in (*ours.leaves, *theirs.leaves) if is_float(x))
    return is_finite and all(
        one.layout is two.layout and same([*one.leaves], [*two.leaves], agree)
        for one, two in zip(found, expected, strict=False)
    )


def _changed(leaf: Any, how: str) -> Any:
    """A far smaller time, and other values for all else that would go into the batch."""
    if how == SHARED:
        return leaf
    if type(leaf) is float or (is_float(leaf) and leaf.ndim <= 1):
        return leaf / 16
    if is_float(leaf):
        return leaf * 0.6 if bool(leaf.min() >= 0) else leaf.flip(-1) * 0.8
    is_count = type(leaf) is int or (leaf.ndim <= 1 and not leaf.is_complex() and leaf.itemsize > 1)
    return leaf // 16 if is_count else leaf


def _row(answer: Flat, row: int) -> Flat:
    return answer.map(lambda x: x[row : row + 1] if isinstance(x, Tensor) and x.ndim else x)
