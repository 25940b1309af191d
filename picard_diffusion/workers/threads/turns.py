"""Letting the threads of a round run one at a time, and change over between blocks of layers.

Torch gives up Python's lock in every operation. Threads that all want it hand it over thousands of
times in a call, which costs more than the calls do. A GPU's operations only queue work, so nothing
is lost when one thread queues a whole block while the others sleep.
"""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from ...internals import attention_backend_of, children_of, default_attention_backend, sets_switches
from ...networks.parts import processor_of
from ...objects.origins import is_known_function

_TURN = 0.002  # Seconds after which a thread hands over, at its next block.
_PATIENCE = 0.01  # A thread that takes longer is waiting for its device, and loses its turn.
_SWITCHES = ("flash", "mem_efficient", "math", "cudnn")


class Stops:
    """The places in some networks at which a thread waits for its turn.

    Attributes:
        blocks: The members of their lists of layers.
        roots: The networks themselves.
        is_unknown: Whether they run code from outside the libraries that we know.
    """

    def __init__(self, parts: Iterable[Any]) -> None:
        modules = [part for part in parts if isinstance(part, nn.Module)]
        lists = (module for module in modules if isinstance(module, nn.ModuleList))
        self.blocks = [x for layers in lists for x in layers if x is not None and children_of(x)]
        children = {id(child) for module in modules for child in children_of(module).values()}
        self.roots = [module for module in modules if id(module) not in children]
        unknown = {id(module): module for module in modules if _is_unknown(module)}
        self.is_unknown = bool(unknown)
        attention = [module for module in modules if processor_of(module) is not None]
        own = [module for module in unknown.values() if _names_a_switch(module.forward)]
        self._attending = [*own, *attention]
        self._may_switch = bool(own) or any(
            id(x) in unknown or sets_switches(attention_backend_of(processor_of(x)))
            for x in attention
        )

    @property
    def exclusive(self) -> list[nn.Module]:
        """The modules that must run alone.

        `sdpa_kernel`, which diffusers' `_native_*` backends enter in every layer, sets switches of
        the whole process and then puts back what it found.
        """
        may_switch = self._may_switch or sets_switches(default_attention_backend())
        return self._attending if may_switch else []


class Turns:
    """The order of the threads in one round. Only a thread inside `taking_part` ever waits."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bells: dict[int, threading.Condition] = {}
        self._line: deque[int] = deque()  # The first has the turn.
        self._since, self._exclusive_depth = 0.0, 0

    @contextmanager
    def at(self, all_stops: list[Stops]) -> Iterator[None]:
        """Put hooks on the networks for the length of a round."""
        with ExitStack() as stack:
            if any(stops.is_unknown for stops in all_stops):
                stack.enter_context(_keeping_attention_on())
            add = stack.enter_context
            for stops in all_stops:
                for block in stops.blocks:
                    add(block.register_forward_pre_hook(self._change_over))
                for module in stops.exclusive:
                    add(module.register_forward_pre_hook(self._enter_exclusive))
                    add(module.register_forward_hook(self._exit_exclusive, prepend=True))
                for root in stops.roots if stops.blocks or stops.exclusive else ():
                    add(root.register_forward_hook(self._leave, prepend=True))
            yield

    @contextmanager
    def taking_part(self) -> Iterator[None]:
        self._bells[threading.get_ident()] = threading.Condition(self._lock)
        try:
            yield
        finally:
            self._leave()
            del self._bells[threading.get_ident()]

    def _change_over(self, *_: Any) -> None:
        if (thread := threading.get_ident()) in self._bells:
            with self._lock:
                if self._has_turn(thread) and self._has_lasted(_TURN):
                    self._hand_over()
                self._await_turn(thread)

    def _enter_exclusive(self, *_: Any) -> None:
        if (thread := threading.get_ident()) in self._bells:
            with self._lock:
                self._await_turn(thread)
                self._exclusive_depth += 1

    def _exit_exclusive(self, *_: Any) -> None:
        with self._lock:
            if self._has_turn(threading.get_ident()) and self._exclusive_depth:
                self._exclusive_depth -= 1

    def _leave(self, *_: Any) -> None:
        with self._lock:
            if self._has_turn(thread := threading.get_ident()):
                self._hand_over()
            elif thread in self._line:  # It was interrupted while it waited.
                self._line.remove(thread)

    def _await_turn(self, thread: int) -> None:
        while not self._has_turn(thread):
            if not self._line:
                self._since = time.perf_counter()
            if thread not in self._line:
                self._line.append(thread)
            elif self._has_lasted(_PATIENCE):
                self._hand_over()
            else:
                self._bells[thread].wait(_PATIENCE)

    def _has_turn(self, thread: int) -> bool:
        return bool(self._line) and self._line[0] == thread

    def _has_lasted(self, seconds: float) -> bool:
        """Whether the present turn is that old, and may end now."""
        return not self._exclusive_depth and time.perf_counter() - self._since >= seconds

    def _hand_over(self) -> None:
        self._line.popleft()
        self._since, self._exclusive_depth = time.perf_counter(), 0
        if self._line:
            self._bells[self._line[0]].notify()


@contextmanager
def _keeping_attention_on() -> Iterator[None]:
    """Switch the attention kernels back on that unknown code has left off, out of our sight."""
    kernels = torch.backends.cuda
    were_on = [name for name in _SWITCHES if getattr(kernels, f"{name}_sdp_enabled")()]
    try:
        yield
    finally:
        for name in were_on:
            getattr(kernels, f"enable_{name}_sdp")(True)


def _is_unknown(module: nn.Module) -> bool:
    processor = processor_of(module)
    code = module.forward, type(processor).__call__ if callable(processor) else None
    return not all(map(is_known_function, code))


def _names_a_switch(function: Any) -> bool:
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    return "sdpa_kernel" in names or "sdp_kernel" in names
