"""What the front ends print beside their results: notes, stages and advice on memory."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import click

MEMORY_FLAGS = (
    "To use less memory, pass --offload model (group and sequential save more), a smaller --size, "
    "fewer --frames, --max-batch-size 1 or --dtype bfloat16."
)

_MEMORY_SIGNS = (
    *("out of memory", "can't allocate memory", "_ALLOC_FAILED"),
    "CUDNN_STATUS_NOT_SUPPORTED",  # How cuDNN turns down a tensor that is too large.
)
_wants_progress = ContextVar("wants_progress", default=False)


def is_main_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def one_line(text: object) -> str:
    """Put the text on one line, and escape control characters, as a prompt or a name may hold."""
    line = " ".join(str(text).split())
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether memory ran out. It goes by name and text, as a CPU and MPS have no class for it."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in _MEMORY_SIGNS)


def note(text: object) -> None:
    """Print one line to standard error, on the main rank only."""
    if is_main_rank():
        click.echo(one_line(text), err=True)


@contextmanager
def showing_progress(is_wanted: bool = True) -> Iterator[None]:
    """Within the block, stages and progress bars appear if standard error is a terminal."""
    token = _wants_progress.set(is_wanted)
    try:
        yield
    finally:
        _wants_progress.reset(token)


def shows_progress() -> bool:
    return _wants_progress.get() and is_main_rank() and sys.stderr.isatty()


def stage(text: str) -> None:
    """Print what the command is doing now, if progress is being shown."""
    if shows_progress():
        note(text)
