"""Settings files and presets."""

import re
from pathlib import Path
from typing import Any

import yaml

from ..files import write_atomically
from ..notes import note
from .keys import canonical
from .metadata import read_metadata
from .model import REPEATABLE, RunFlags, Settings
from .places import absolute, anchored, local_paths, nearby, replaced
from .tags import IMAGE_SUFFIXES, VIDEO_SUFFIXES
from .text import read_text
from .versions import VERSION, check_version, migrated

PRESETS = {path.stem: path for path in sorted(Path(__file__).with_name("presets").glob("*.yaml"))}
MAX_DEPTH = 20


def read_config(path: Path) -> tuple[Settings, RunFlags]:
    """Read a YAML file, a preset or one of our outputs. Relative paths start at its folder."""
    path = _located(path.expanduser())
    if path.suffix.lower() in IMAGE_SUFFIXES + VIDEO_SUFFIXES:
        return read_metadata(path), RunFlags()
    values = _from_yaml(path)
    version = check_version(values.pop("version", VERSION), path)
    run = RunFlags.parse(
        {k: values.pop(k) for k in RunFlags.model_fields if k in values}, str(path)
    )
    settings = migrated(Settings.parse(values, str(path)), version, path)
    return anchored(settings, path.parent), run.starting_at(path.parent)


def write_settings(settings: Settings, path: Path, overwrite: bool) -> None:
    folder, paths = absolute(path).parent, local_paths(settings).items()
    settings = replaced(settings, {key: nearby(one, folder) or str(one) for key, one in paths})
    values = {"version": VERSION} | settings.model_dump(exclude_defaults=True)
    text = yaml.safe_dump(values, sort_keys=False, allow_unicode=True)
    write_atomically(path, text.encode(), replace=overwrite)


def _located(path: Path) -> Path:
    """The file of that name, or if there is none, the preset's."""
    name = re.sub(r"\.ya?ml$|\.(?=\d)", "", path.name.lower())  # wan2.2 is wan22.
    is_a_name = str(path.parent) in (".", "configs") and "." not in name
    if path.is_file() or not is_a_name:
        return path
    if (preset := PRESETS.get(name)) is None:
        raise ValueError(
            f"Cannot read {path}: it is no file, and none of the presets {', '.join(PRESETS)}."
        )
    return preset


def _from_yaml(path: Path) -> dict[str, Any]:
    """The file's values as text, by our names for their keys.

    YAML itself would turn `1e-2` into a string, `010` into 8 and the prompt `no` into False.
    """
    text = read_text(path)
    text = "\n".join(line.rstrip() for line in text.split("\n")).replace(":\t", ": ")
    try:
        _check_depth(text, path)
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", None) or error
        raise ValueError(
            f"{where}: {problem}. Write `key: value` lines, and quote text that holds a colon."
        ) from None
    if root is None:
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} must hold `key: value` lines, with a space after the colon.")
    values: dict[str, Any] = {}
    for key, value in root.value:
        where = f"{path}, line {key.start_mark.line + 1}"
        name = canonical(str(key.value))
        if name in values:
            how = f"List them, as in `{name}: [a, b]`." if name in REPEATABLE else "Keep one."
            raise ValueError(f"{where}: {name} is set twice. {how}")
        values[name] = _text_of(value, name, where)
        if name in ("prompt", "negative_prompt") and (comment := _comment_after(value, text)):
            note(
                f"Warning: {where}: YAML reads {comment!r:.60} as a comment, so it is no part of "
                f"the {name.replace('_', ' ')}. Put all of the text in quotes."
            )
    return {name: value for name, value in values.items() if value is not None}


def _text_of(node: yaml.Node, name: str, where: str) -> str | list[str] | None:
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value.strip()
    if name not in ("devices", *REPEATABLE):
        raise ValueError(f"{where}: {name} takes one value. Quote text that starts with [ or {{.")
    if not all(isinstance(item, yaml.ScalarNode) for item in node.value):
        raise ValueError(f"{where}: {name} takes one value, or a plain list such as [a, b].")
    items = [item.value.strip() for item in node.value]
    return ",".join(items) if name == "devices" else items or None


def _comment_after(value: yaml.ScalarNode, text: str) -> str | None:
    """The comment that cuts an unquoted value short, if there is one."""
    match = re.compile(r"[ \t]+(#.*)").match(text, value.end_mark.index)
    return match[1] if match and value.style is None else None


def _check_depth(text: str, path: Path) -> None:
    """Refuse deep nesting before YAML builds its tree by recursion."""
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise ValueError(
                f"{path} is nested past the limit of {MAX_DEPTH} levels. Write flat `key: value` "
                "lines."
            )
