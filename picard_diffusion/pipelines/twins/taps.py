"""Hooks through which a network's insides could reach the loop, behind its answers."""

from typing import Any

from diffusers import DiffusionPipeline

from ...engine.isolation import reachable
from ...execution.guards import hooks_in
from .state import frozen


def tap_in(pipe: Any, models: list[Any]) -> str | None:
    """The first hook that holds a pipeline, or something of this one's that it could write to."""
    if not (hooks := hooks_in(models)):
        return None
    writable = {id(value) for value in vars(pipe).values() if frozen(value, 1) is not value}
    for hook, name in hooks.values():
        if any(isinstance(x, DiffusionPipeline) or id(x) in writable for x in reachable(hook)):
            return f"{name}, which reports to the pipeline"
    return None
