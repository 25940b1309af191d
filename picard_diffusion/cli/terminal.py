"""What reaches the terminal: plain single lines, from the main rank."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click


def is_main_rank() -> bool:
    return os.environ.get("RANK", "0") == "0"


def plain(text: object) -> str:
    """One line without control characters, whatever a prompt or a file's name held."""
    line = " ".join(str(text).split())
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)


def note(text: object) -> None:
    if is_main_rank():
        click.echo(plain(text), err=True)


@contextmanager
def one_line_errors() -> Iterator[None]:
    """No traceback, unless PICARD_DIFFUSION_DEBUG asks for one."""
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
        is_ours = isinstance(error, ValueError | OSError | RuntimeError | FloatingPointError)
        raise click.ClickException(plain(error if is_ours else repr(error))) from None
