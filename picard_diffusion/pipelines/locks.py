"""One call at a time on each set of weights.

A diffusers call changes its components as it runs: LoRA scales, offload hooks, SDXL's VAE dtype,
the tokenizer's and the scheduler's state. A round already fills the device, so turns cost little.

Each lock is taken by a `with` on the lock itself, which Ctrl-C cannot leave half done. A context
manager written in Python can be interrupted before it releases, so these functions take the work.
"""

import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from ..internals import BLOCKS
from ..objects.standin import real
from .networks import is_inner_pipeline

T = TypeVar("T")

#: By an object's id: the lock of a pipeline or a component, and the one that marks a running call.
_part_locks: dict[int, Any] = {}
_call_locks: dict[int, Any] = {}


def one_call(pipe: Any, call: Callable[[], T]) -> T:
    """Run a call of the pipeline in its turn, and refuse one from inside another call of it."""

    def in_turn() -> T:
        running = _lock_in(_call_locks, pipe, threading.Lock())
        if running.locked():  # No other thread gets this far while a call runs.
            raise RuntimeError("A pipeline cannot be called from its own callback or call.")
        return _holding([running], call)

    return exclusive(pipe, in_turn)


def exclusive(pipe: Any, work: Callable[[], T]) -> T:
    """Run `work` while other threads wait for the pipeline and for each of its components."""
    parts = sorted(_parts_of(pipe), key=id)  # One order for all threads, or two could deadlock.
    return _holding([_lock_in(_part_locks, part, threading.RLock()) for part in parts], work)


def between_calls(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a pipeline's method wait for a call that is running on another thread."""

    @functools.wraps(method)
    def waiting(pipe: Any, /, *args: Any, **kwargs: Any) -> Any:
        return exclusive(pipe, lambda: method(pipe, *args, **kwargs))

    return waiting


def _parts_of(pipe: Any, outer: tuple[Any, ...] = ()) -> Iterator[Any]:
    """Yield the pipeline and its components, and likewise for the pipelines that it holds."""
    yield pipe
    components = {*getattr(pipe, "config", ()), BLOCKS}
    for name, value in vars(pipe).copy().items():
        if is_inner_pipeline(part := real(value)) and part not in outer:
            yield from _parts_of(part, (*outer, pipe))
        elif name in components and hasattr(type(part), "__weakref__"):
            yield part


def _holding(locks: list[Any], work: Callable[[], T]) -> T:
    if not locks:
        return work()
    # On one line, so that not even a debugger or another tracer can raise before the release.
    with locks[0]: return _holding(locks[1:], work)  # noqa: E701  # fmt: skip


def _lock_in(locks: dict[int, Any], owner: Any, new: Any) -> Any:
    """The owner's lock in this table, which is `new` if it has none yet."""
    lock = locks.setdefault(id(owner), new)
    if lock is new:
        weakref.finalize(owner, locks.pop, id(owner), None)
    return lock
