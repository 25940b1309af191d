"""Errors and warnings as the terminal shows them."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from ..files import is_disk_full
from ..notes import MEMORY_FLAGS, is_out_of_memory, note, one_line


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Show each error or warning as one line. PICARD_DIFFUSION_DEBUG asks for the traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            warnings.simplefilter("ignore", FutureWarning)
            yield
    except KeyboardInterrupt:
        note("Interrupted. The finished images are kept.")
        raise SystemExit(130) from None
    except Exception as error:
        if os.environ.get("PICARD_DIFFUSION_DEBUG"):
            raise
        if is_out_of_memory(error):
            cause = one_line(error).split(". ")[0].rstrip(".") or "Out of memory"
            raise click.ClickException(f"{cause}. {MEMORY_FLAGS}") from None
        if isinstance(error, OSError) and is_disk_full(error) and error.filename:
            text = f"Cannot write {error.filename}: the disk is full. Make room, or use another."
            raise click.ClickException(one_line(text)) from None
        is_ours = isinstance(error, ValueError | OSError | RuntimeError | FloatingPointError)
        raise click.ClickException(one_line(error if is_ours else repr(error))) from None
