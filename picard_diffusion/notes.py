"""Remarks for the user: plain single lines, from the main rank."""

import os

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
