"""One call at a time on each set of weights.

A diffusers call changes its components as it runs: LoRA scales, offload hooks, SDXL's VAE dtype,
the tokenizer's and the scheduler's state. A round already fills the device, so turns cost little.
"""

import functools
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..internals import BLOCKS
from ..objects.standin import real

_locks: dict[int, Any] = {}
_calling: set[int] = set()


@contextmanager
def one_call(pipe: Any) -> Iterator[None]:
    with exclusive(pipe):
        if id(pipe) in _calling:
            raise RuntimeError("A pipeline cannot be called from its own callback or call.")
        _calling.add(id(pipe))
        try:
            yield
        finally:
            _calling.discard(id(pipe))


@contextmanager
def exclusive(pipe: Any) -> Iterator[None]:
    """Hold every component of the pipeline, taking the locks in one order for all threads."""
    parts = [real(vars(pipe).get(name)) for name in (*pipe.config, BLOCKS)]
    with ExitStack() as stack:
        for part in sorted((part for part in parts if hasattr(part, "__weakref__")), key=id):
            stack.enter_context(_lock_of(part))
        yield


def between_calls(method: Callable[..., Any]) -> Callable[..., Any]:
    """The pipeline's method, made to wait for a call that is running on another thread."""

    @functools.wraps(method)
    def waiting(pipe: Any, /, *args: Any, **kwargs: Any) -> Any:
        with exclusive(pipe):
            return method(pipe, *args, **kwargs)

    return waiting


def _lock_of(part: Any) -> Any:
    new = threading.RLock()
    lock = _locks.setdefault(id(part), new)
    if lock is new:
        weakref.finalize(part, _locks.pop, id(part), None)
    return lock
