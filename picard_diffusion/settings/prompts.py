"""The files that `--prompts` takes: one prompt a line, or one JSON object a line."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..notes import note
from .keys import canonical
from .model import HARDWARE, MAX_PROMPT, RunFlags, Settings
from .places import anchored
from .text import read_text

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_OF_THE_MODEL = {"model", "base_model", "lora", "lora_scale", "lora_expert", "dtype"}
_OF_THE_RUN = {*_OF_THE_MODEL, "prediction_type", *HARDWARE, *RunFlags.model_fields}
_EXAMPLE = 'Write one object on each line, such as {"prompt": "a red bag", "seed": 7}.'


def read_prompts(path: Path, skip_comments: bool = False) -> dict[str, Settings]:
    """Read what each line sets, by its place, such as `jobs.jsonl, line 3`."""
    numbered = enumerate(map(str.strip, read_text(path).split("\n")), 1)
    lines = {f"{path}, line {number}": line for number, line in numbered if line}
    # Some models take JSON as their prompt, so in a text file it takes our key to mean settings.
    is_json = path.suffix.lower() in _JSON_SUFFIXES or any(map(_has_prompt_key, lines.values()))
    comments = [where for where, line in lines.items() if line.startswith("#")]
    if skip_comments or is_json:
        lines = {where: line for where, line in lines.items() if not line.startswith("#")}
    elif comments:
        note(
            f"{comments[0]}: lines that start with # are drawn as prompts too. Pass "
            "--skip-comments to skip them."
        )
    if not lines:
        raise ValueError(f"{path} holds no prompt. Write one on each line.")
    if is_json:
        return {where: anchored(_from_json(x, where), path.parent) for where, x in lines.items()}
    return {where: _from_text(line, where) for where, line in lines.items()}


def _from_text(line: str, where: str) -> Settings:
    if len(line) > MAX_PROMPT:
        raise ValueError(f"{where}: the limit is {MAX_PROMPT} characters.")
    return Settings(prompt=line)


def _has_prompt_key(line: str) -> bool:
    with suppress(ValueError, RecursionError):
        return line.startswith("{") and "prompt" in map(canonical, json.loads(line))
    return False


def _from_json(line: str, where: str) -> Settings:
    values: dict[str, Any] = {}
    for key, value in _pairs(line, where):
        if (name := canonical(key)) in values:
            raise ValueError(f"{where}: {name} is set twice. Keep one.")
        if name in _OF_THE_RUN:
            raise ValueError(
                f"{where}: {key} holds for the whole run, so a line cannot set it. Give it as a "
                "flag, or in the settings file."
            )
        if isinstance(value, list | tuple):
            raise ValueError(f"{where}: {key} takes one number or one text in quotes.")
        values[name] = json.dumps(value) if isinstance(value, bool) else value
    settings = Settings.parse({k: v for k, v in values.items() if v is not None}, where)
    if not (settings.prompt or "").strip():
        raise ValueError(f"{where} has no prompt. {_EXAMPLE}")
    return settings


def _pairs(line: str, where: str) -> tuple[tuple[str, Any], ...]:
    """The object's keys and values. Numbers stay text, so that they are checked as a flag's are."""
    try:
        pairs = json.loads(line, object_pairs_hook=tuple, parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        problem = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        raise ValueError(f"{where} is no JSON object: {problem}. {_EXAMPLE}") from None
    except RecursionError:
        pairs = None
    if not isinstance(pairs, tuple):
        raise ValueError(f"{where} is no JSON object. {_EXAMPLE}")
    return pairs
