"""Whether a change can be the work of the loop that is waiting for us on this thread."""

import inspect
import threading
from collections.abc import Iterable
from functools import cached_property
from types import CellType, FrameType, FunctionType
from typing import Any

from . import views
from .holders import is_pipeline
from .names import usage_of
from .origins import is_foreign_module, is_our_module, is_standard_module
from .reach import Reach


class Callers:
    """The code that we have called and that has called us in turn, with all that it can reach."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self._parts = parts

    def can_make(self, change: views.Change) -> bool:
        """False only if another thread must have made it."""
        view, kind = change.view, type(change.view.owner)
        is_shared = isinstance(view, views.Attributes | views.Cell | views.Contents)
        if not is_shared or issubclass(kind, threading.local) or threading.active_count() == 1:
            return True
        if (reach := self._reach) is None:
            return True
        is_held = id(view.owner) in reach.objects
        if isinstance(view, views.Contents):
            return is_held
        if isinstance(view, views.Cell):
            return view.variable in reach.stored
        has_library_methods = not (
            is_foreign_module(kind.__module__) or is_standard_module(kind.__module__)
        )
        is_open = reach.computes_names or (has_library_methods and not is_pipeline(kind))
        return change.key in reach.stored or (is_open and (is_held or kind is dict))

    @cached_property
    def _reach(self) -> Reach | None:
        """None if the search has not seen all."""
        if not (frames := _frames_between_ours()):
            return None
        roots = [x for frame in frames for x in (_function_of(frame), *frame.f_locals.values())]
        names = {name for frame in frames for name in usage_of(frame.f_code).attributes}
        reach = Reach(roots, self._parts, with_writes=True, names=names, enters_layers=False)
        return None if reach.has_given_up else reach


def _frames_between_ours() -> list[FrameType]:
    found: list[FrameType] = []
    frame, count = inspect.currentframe(), 0
    while frame is not None:
        if is_our_module(home := frame.f_globals.get("__name__", "")):
            count = len(found)
        elif not is_standard_module(home):
            found.append(frame)
        frame = frame.f_back
    return found[:count]


def _function_of(frame: FrameType) -> FunctionType:
    cells = tuple(
        CellType() for _ in frame.f_code.co_freevars
    )  # Their values are among its locals.
    return FunctionType(frame.f_code, frame.f_globals, closure=cells)
