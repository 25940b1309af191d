"""A pipeline's attributes, in a form that outlasts the call and can seed a twin."""

import copy
import enum
import functools
import logging
import random
from collections import deque
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from diffusers import ConfigMixin, DiffusionPipeline, SchedulerMixin
from diffusers.configuration_utils import FrozenDict
from PIL import Image
from torch import Tensor, nn

from ...execution.trees import same
from ...scheduler import PicardScheduler

_DEPTH = 5
_LARGE = 2**20  # An array of more values, such as a video, is not copied for each rehearsal.
_TOOLS = ("Processor", "Tokenizer", "Extractor", "Hook", "Watermark", "Checker")
_SHARED = (
    *(Tensor, Image.Image, FrozenDict, enum.Enum, logging.Logger),
    *(type, ModuleType, FunctionType, MethodType, functools.partial),
)
_STREAMS = (random.Random, np.random.Generator, np.random.RandomState)


def is_tool(value: Any) -> bool:
    """Whether it is an encoder, a decoder, a processor or the like, which a twin must not run."""
    return isinstance(value, nn.Module | DiffusionPipeline) or _is_named_a_tool(
        type(value).__name__
    )


def is_stepper(value: Any) -> bool:
    """Whether it is a scheduler or a guider, whose state moves with the loop."""
    steps = isinstance(value, ConfigMixin | SchedulerMixin) or hasattr(type(value), "step")
    return steps and hasattr(value, "__dict__") and not is_tool(value)


def frozen(value: Any, depth: int = _DEPTH) -> Any:
    """A copy that neither it nor the original can change for the other.

    Tensors, pictures, tools and functions are shared.
    """
    if isinstance(value, _STREAMS):
        return copy.deepcopy(value)
    if isinstance(value, np.ndarray) and value.size > _LARGE:
        view = value.view()
        view.flags.writeable = False
        return view
    if isinstance(value, np.ndarray | set):
        return value.copy()
    if not depth or (members := _members(value)) is None:
        return value
    members = {key: frozen(member, depth - 1) for key, member in members.items()}
    if type(value) in (list, tuple):
        return type(value)(members.values())
    if isinstance(value, dict | list | deque):
        twin = copy.copy(value)
        for key, member in members.items():
            twin[key] = member
    else:
        twin = object.__new__(type(value))
        vars(twin).update(members)
    return twin


def differs(before: Any, value: Any, depth: int = _DEPTH) -> bool:
    """Whether a value has changed since it was frozen."""
    if before is value or type(before) is not type(value):
        return before is not value
    if isinstance(value, np.ndarray):
        return not np.array_equal(before, value)
    if not depth or (members := _members(value)) is None:
        return not same(before, value, lambda one, other: False)
    earlier = _members(before) or {}
    return earlier.keys() != members.keys() or any(
        differs(earlier[key], member, depth - 1) for key, member in members.items()
    )


def with_stock_step(scheduler: Any) -> Any:
    """The user's code in a subclass's `step` is to see real steps only."""
    kinds = type(scheduler).__mro__
    ours = (k for k in kinds if k is PicardScheduler or k.__module__.startswith("diffusers."))
    step = getattr(next(ours, None), "step", None)
    if step is not None and step is not getattr(kinds[0], "step", None):
        vars(scheduler)["step"] = MethodType(step, scheduler)
    return scheduler


def _members(value: Any) -> dict[Any, Any] | None:
    """What a container or a plain object holds. None for all that is shared with a twin."""
    kind = type(value)
    if isinstance(value, _SHARED):
        return None
    if isinstance(value, dict):
        return value
    if kind is tuple or isinstance(value, list | deque):
        return dict(enumerate(value))
    is_plain = kind.__new__ is object.__new__ and hasattr(value, "__dict__")
    if not is_stepper(value) and (not is_plain or is_tool(value) or hasattr(kind, "__del__")):
        return None
    # A method that was patched onto it would act on the original.
    return {k: v for k, v in vars(value).items() if not (callable(v) and hasattr(kind, k))}


@functools.cache
def _is_named_a_tool(name: str) -> bool:
    return any(word in name for word in _TOOLS)
