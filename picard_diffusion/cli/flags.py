"""The flags that the commands share, and the settings that they make."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..settings.keys import canonical
from ..settings.model import REPEATABLE, RunFlags, Settings
from ..settings.places import anchored, require_present
from ..settings.stored import PRESETS, read_config

FILE = click.Path(path_type=Path)


def any_spelling(token: str) -> str:
    """Turn a flag into our spelling of it, as `--num_inference_steps` into `--steps`."""
    return token if len(token) == 1 else canonical(token).replace("_", "-")


def prompt_flags(command: Any) -> Any:
    """Add the PROMPT argument to a command, and the flags that stand in its place."""
    command = switch("skip_comments", "Skip the lines of --prompts that start with #.")(command)
    each_line = "A file with a prompt on each line, or a JSON object of a prompt and settings."
    command = click.option("--prompts", type=FILE, help=each_line)(command)
    command = click.option("--prompt", hidden=True)(command)
    return click.argument("text", metavar="[PROMPT]", required=False)(command)


def setting_flags(*left_out: str) -> Callable[[Any], Any]:
    """Add `--config`, `--allow-pickle` and a flag for each setting. Values stay text."""

    def decorate(command: Any) -> Any:
        command = click.option(
            "--allow-pickle", is_flag=True, help="Load .ckpt and .bin files, which can run code."
        )(command)
        unused = ("raw_output",) if "mask" in left_out else ()
        for name in reversed(Settings.model_fields):
            if name not in ("prompt", *left_out, *unused):
                command = _flag(name)(command)
        sources = f"A YAML file, an earlier output, or a preset: {', '.join(PRESETS)}."
        return click.option("--config", type=FILE, help=f"{sources} Flags override it.")(command)

    return decorate


def settings_of(config: Path | None, flags: dict[str, Any]) -> Settings:
    return settings_and_run_of(config, flags)[0]


def settings_and_run_of(config: Path | None, flags: dict[str, Any]) -> tuple[Settings, RunFlags]:
    """Read the settings file, and override it with the flags that were given."""
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    if "text" in given:
        if "prompt" in given:
            raise ValueError("Give one prompt, in quotes.")
        given["prompt"] = given.pop("text")
    settings, run = (Settings(), RunFlags()) if config is None else read_config(config)
    if "prompt" in given and "prompts" in given:
        raise ValueError("Give a prompt or --prompts, not both.")
    if "prompt" in given:
        run = run.changed(prompts=None)
    elif "prompts" not in given and run.prompts and settings.prompt is not None:
        raise ValueError(f"{config} has a prompt and a prompts file. Keep one.")
    run = run.changed(**{name: given.pop(name) for name in RunFlags.model_fields if name in given})
    settings = settings.overridden(anchored(Settings.parse(given), Path()))
    if (settings.model or "").lower() == "bundled":
        settings = settings.changed(model=None, base_model=None)
    settings = settings.coherent()
    require_present(settings)
    return settings, run


def switch(name: str, help_text: str | None, parameter: str | None = None) -> Callable[[Any], Any]:
    """A flag with an opposite, so that either can override a settings file."""
    flag = name.replace("_", "-")
    return click.option(f"--{flag}/--no-{flag}", parameter or name, default=None, help=help_text)


def _flag(name: str) -> Callable[[Any], Any]:
    field = Settings.model_fields[name]
    if field.annotation == bool | None:
        return switch(name, field.description)
    default = "" if field.default is None else f" [default: {field.default}]"
    return click.option(
        "--" + name.replace("_", "-"),
        *["-n"] * (name == "count"),
        multiple=name in REPEATABLE,
        metavar=name.split("_")[-1].upper(),
        help=f"{field.description}{default}",
    )
