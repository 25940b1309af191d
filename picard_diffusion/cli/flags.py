"""The flags that the commands share, and the settings that they make."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..recipes.settings import Settings
from ..recipes.stored import anchored, read_settings, require_present

FILE = click.Path(path_type=Path)


def setting_flags(*left_out: str) -> Callable[[Any], Any]:
    """A flag for each setting, with the two that every command shares. Values stay text."""

    def decorate(command: Any) -> Any:
        command = click.option(
            "--allow-pickle", is_flag=True, help="Load .ckpt and .bin files, which can run code."
        )(command)
        for name, field in reversed(Settings.model_fields.items()):
            if name not in ("prompt", *left_out):
                default = "" if field.default is None else f" [default: {field.default}]"
                flags = ["--" + name.replace("_", "-"), *["-n"] * (name == "count")]
                command = click.option(
                    *flags,
                    metavar=name.split("_")[-1].upper(),
                    help=f"{field.description}{default}",
                )(command)
        return click.option(
            "--config", type=FILE, help="A YAML file or one of our PNGs. Flags override it."
        )(command)

    return decorate


def settings_of(config: Path | None, flags: dict[str, Any]) -> Settings:
    given = anchored(Settings.parse({k: v for k, v in flags.items() if v is not None}), Path())
    stored = Settings() if config is None else read_settings(config)
    settings = stored.changed(**given.model_dump(exclude_unset=True)).coherent()
    require_present(settings)
    return settings
