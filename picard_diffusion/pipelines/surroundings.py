"""What a rehearsal may do in a pipeline: it runs no encoder, decoder or callback."""

import functools
import inspect
import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

from torch import nn

from ..objects.standin import StandIn
from ..rehearsal.continuation import silent_bar
from ..rehearsal.isolation import Stop
from .schedulers import RehearsedStep

_TOOLS = ("Processor", "Tokenizer", "Extractor", "Hook", "Watermark", "Checker", "Manager")
_READS = re.compile(r"(named_)?(parameters|buffers|modules|children)$|state_dict|get_submodule|__")
_SEQUENCES = "diffusers.modular_pipelines.modular_pipeline"


class PipelineSurroundings:
    """Tells a rehearsal where the denoising loop ends, and which parts it must leave alone.

    Attributes:
        roots: The pipeline, and the functions among its arguments that rehearsals call.
    """

    def __init__(self, pipe: Any, step: RehearsedStep) -> None:
        self.roots: list[Any] = [pipe]
        self._step = step

    def is_outside(self, frame: FrameType) -> bool:
        """A modular pipeline's sequence of blocks is a loop too, but not of steps."""
        return frame.f_code.co_name == "__call__" and frame.f_globals["__name__"] == _SEQUENCES

    def is_off_limits(self, value: Any) -> bool:
        kind: type = type(value)
        return _is_off_limits(kind)

    def substitute(self, name: Any, value: Any) -> Any:
        """Stand-ins know a rehearsal when they see one. A progress bar counts real steps only."""
        if _is_bar(type(value)):
            return value if value.disable else silent_bar(value.iterable)
        return value if type(value) is StandIn else _barred(str(name), value)

    @contextmanager
    def rehearsing(self) -> Iterator[None]:
        self._step.install()
        with _quiet():
            yield


@functools.cache
def _is_off_limits(kind: type) -> bool:
    """A block of a modular pipeline is a part of the loop, whatever its name."""
    is_block = any(base.__module__ == _SEQUENCES for base in kind.__mro__)
    is_tool = not is_block and any(word in kind.__name__ for word in _TOOLS)
    return kind is StandIn or issubclass(kind, nn.Module) or is_tool or _is_bar(kind)


def _is_bar(kind: type) -> bool:
    return any(base.__module__ == "tqdm.std" and base.__name__ == "tqdm" for base in kind.__mro__)


def _barred(name: str, tool: Any) -> StandIn:
    """The tool's attributes can be read, but using it ends the rehearsal."""

    def stop(name: str) -> Callable[..., Any]:
        def use(*args: Any, **kwargs: Any) -> None:
            raise Stop(f"it calls `{name}` between steps")

        return use

    def attribute(key: str) -> Any:
        if isinstance(value := getattr(tool, key), nn.Module):
            return _barred(f"{name}.{key}", value)
        return stop(f"{name}.{key}") if inspect.ismethod(value) and not _READS.match(key) else value

    return StandIn(tool, stop(name), attribute, lambda name, value: None)


@contextmanager
def _quiet() -> Iterator[None]:
    """What diffusers would log about guesses is of no interest."""
    thread = threading.get_ident()

    def from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with ExitStack() as stack:
        for handler in logging.getLogger("diffusers").handlers:
            handler.addFilter(from_another_thread)
            stack.callback(handler.removeFilter, from_another_thread)
        yield
