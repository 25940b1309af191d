"""The settings that Automatic1111's web interface and its forks write into a picture.

The text has the prompt, then perhaps `Negative prompt: ...`, and a last line of `Name: value`
pairs with commas between them.
"""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..notes import note
from .model import Settings

_OUR_NAMES = {
    "Steps": "steps",
    "Sampler": "scheduler",
    "CFG scale": "guidance",
    "Seed": "seed",
    "Size": "size",
}
_SPACING = "Schedule type"  # Older releases have it in the sampler's name.
_PAIR = re.compile(r'(\w[\w \-/]*):\s*("(?:\\.|[^\\"])*"|[^,]*)')
_MARKUP = re.compile(r"<\w+:[^<>]+>|\([^()]+:[\d.]+\)|\bBREAK\b")


def read_parameters(text: str, path: Path) -> Settings | None:
    """Read the settings that we have too, and print a note on the rest. None for other text."""
    start = [*re.finditer(r"^Steps: \d", text, re.MULTILINE)]
    if not start:
        return None
    prompts, pairs = text[: start[-1].start()], text[start[-1].start() :].splitlines()[0]
    prompt, *negative = re.split(r"^Negative prompt:", prompts, maxsplit=1, flags=re.MULTILINE)
    values: dict[str, Any] = {
        "prompt": prompt.strip() or None,
        "negative_prompt": "".join(negative).strip() or None,
    }
    ignored = []
    theirs = {name: value.strip() for name, value in _PAIR.findall(pairs)}
    if _is_valid("scheduler", spaced := f"{theirs.get('Sampler')} {theirs.get(_SPACING)}"):
        theirs["Sampler"] = spaced
        del theirs[_SPACING]
    for name, value in theirs.items():
        if name not in _OUR_NAMES:
            ignored.append(name)
        elif _is_valid(_OUR_NAMES[name], value):
            values[_OUR_NAMES[name]] = value
        else:
            ignored.append(f"{name} {value!r:.40}")
    values = {name: value for name, value in values.items() if value is not None}
    settings = Settings.parse(values, str(path))
    read = ", ".join(name.replace("_", " ") for name in values)
    note(
        f"{path} is from Automatic1111. Reading its {read}."
        + (f" Ignoring its {', '.join(ignored)}." if ignored else "")
        + (f" Markup such as {mark[0]} is plain text." if (mark := _MARKUP.search(prompts)) else "")
        + " Name its model with --model. Even then the image will differ, since that program "
        "draws other noise."
    )
    return settings


def _is_valid(name: str, value: str) -> bool:
    with suppress(ValueError):
        Settings.parse({name: value})
        return True
    return False
