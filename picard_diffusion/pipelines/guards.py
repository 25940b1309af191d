"""Refusing, by name, what evaluating steps out of turn would break.

The look-ahead is right if the network is a function of each row alone. It is wrong where rows
interact, or where the network remembers earlier calls.
"""

import inspect
from typing import Any

from diffusers.utils.torch_utils import is_compiled_module

from ..execution.options import Options
from ..execution.watch import parts_of
from ..scheduler import PicardScheduler


def check_depth(scheduler: Any, options: Options) -> None:
    if options.depth is not None and not isinstance(scheduler, PicardScheduler):
        raise ValueError(
            f"depth needs the time slices of PicardScheduler, not {type(scheduler).__name__}. Set "
            "pipe.scheduler = PicardScheduler.from_config(pipe.scheduler.config), or omit depth."
        )


def refuse(obstacle: str | None) -> None:
    if obstacle is not None:
        raise ValueError(
            f"Parallel sampling does not support {obstacle}: it could change the image. Do "
            "without it, or sample sequentially with window=1 (and distributed=False on several "
            "ranks)."
        )


def obstacle_in(models: list[Any]) -> str | None:
    """The first thing in these networks that is known to keep state or to mix rows."""
    return next(filter(None, map(_obstacle, parts_of(models))), None)


def _obstacle(module: Any) -> str | None:
    attributes = vars(module)
    if (processor := attributes.get("processor") or module._modules.get("processor")) is not None:
        kind = type(processor)
        if not kind.__module__.startswith("diffusers.models.") or kind.__name__.startswith("PAG"):
            return f"the attention processor {kind.__name__}"
    if type(module).__name__ == "ToMeBlock":  # Its `_tome_info` outlives `remove_patch`.
        return "token merging (tomesd)"
    for name, hook in getattr(attributes.get("_diffusers_hook"), "hooks", {}).items():
        if hook._is_stateful:
            return f"the hook {name} ({type(hook).__name__})"
    if "forward" in attributes and not is_compiled_module(module):
        forward = inspect.unwrap(attributes["forward"])  # Hooks, offloading and compiling wrap it.
        own = inspect.unwrap(type(module).forward)
        if inspect.unwrap(getattr(forward, "__func__", forward)) is not own:
            return f"the replaced forward of {type(module).__name__}"
    return None
