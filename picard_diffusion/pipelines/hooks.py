"""Hooks through which a network's insides could reach the loop, behind its answers."""

from typing import Any

from ..networks.parts import survey_of
from ..objects.classes import is_pipeline
from ..objects.full_reach import FullReach
from ..objects.variables import peek


def leaking_hook_in(pipe: Any, models: list[Any]) -> str | None:
    """The first hook that holds the pipeline, or something of its own that it could write to."""
    writable = {id(pipe), *(id(x) for x in vars(pipe).values() if _is_writable(x))}
    for hook, name in survey_of(models).torch_hooks.values():
        reached = FullReach([hook], finds_modules=False).objects
        if writable & reached.keys() or any(is_pipeline(type(x)) for x in reached.values()):
            return f"{name}, which reports to the pipeline"
    return None


def _is_writable(value: Any) -> bool:
    return type(value) in (dict, list, set) or peek(value, "__dict__") is not None
