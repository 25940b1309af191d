"""Refusing, by name, what batching would break.

The look-ahead is right if the network is a function of each row alone. It is wrong where rows
interact, or where the network remembers earlier calls.
"""

import inspect
from typing import Any

from diffusers.utils.torch_utils import is_compiled_module

from ..execution.options import Options
from ..scheduler import PicardScheduler
from .adapters.families import Family
from .adapters.network import Network
from .adapters.schedulers import SCHEDULERS, is_supported


def check_depth(scheduler: Any, options: Options) -> None:
    if options.depth is not None and not isinstance(scheduler, PicardScheduler):
        raise ValueError(
            f"depth needs the time slices of PicardScheduler, not {type(scheduler).__name__}. Set "
            "pipe.scheduler = PicardScheduler.from_config(pipe.scheduler.config), or omit depth."
        )


def check_batchable(
    scheduler: Any, network: Network, family: Family, arguments: dict[str, Any]
) -> None:
    obstacles = [name for name, off in family.refused if arguments.get(name, off) != off]
    if not is_supported(scheduler):
        obstacles.append(f"{type(scheduler).__name__} (use one of {', '.join(SCHEDULERS)})")
    elif "step" in vars(scheduler):
        obstacles.append("a replaced scheduler.step")
    obstacles += filter(None, map(_obstacle, network.modules()))
    if obstacles:
        raise ValueError(
            f"Parallel sampling does not support {obstacles[0]}: it could change the image. Do "
            "without it, or sample sequentially with window=1 (and distributed=False on several "
            "ranks)."
        )


def _obstacle(module: Any) -> str | None:
    attributes = vars(module)
    if (processor := attributes.get("processor") or module._modules.get("processor")) is not None:
        kind = type(processor)
        if not kind.__module__.startswith("diffusers.models.") or kind.__name__.startswith("PAG"):
            return f"the attention processor {kind.__name__}"
    if "_tome_info" in attributes:
        return "token merging (tomesd)"
    hooks = getattr(attributes.get("_diffusers_hook"), "hooks", {})
    for name, hook in hooks.items():
        if hook._is_stateful:
            return f"the hook {name} ({type(hook).__name__})"
    if "forward" in attributes and not hooks and not is_compiled_module(module):
        forward = inspect.unwrap(attributes["forward"])  # Offloading and compiling wrap it.
        if inspect.unwrap(getattr(forward, "__func__", forward)) is not inspect.unwrap(
            type(module).forward
        ):
            return f"the replaced forward of {type(module).__name__}"
    return None
