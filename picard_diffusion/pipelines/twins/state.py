"""A pipeline's attributes, in a form that outlasts the call and can seed a twin."""

from types import MethodType
from typing import Any

from diffusers import ConfigMixin, DiffusionPipeline, SchedulerMixin
from torch import nn

from ...execution.trees import copied, same
from ...scheduler import PicardScheduler


def is_tool(value: Any) -> bool:
    """Whether it is an encoder, a decoder, a processor or the like, which a twin must not run."""
    words = ("Processor", "Tokenizer", "Extractor", "Hook", "Watermark", "Checker")
    is_named_so = any(word in type(value).__name__ for word in words)
    return isinstance(value, nn.Module | DiffusionPipeline) or is_named_so


def is_stepper(value: Any) -> bool:
    """Whether it is a scheduler or a guider, whose state moves with the loop."""
    steps = isinstance(value, ConfigMixin | SchedulerMixin) or hasattr(type(value), "step")
    return steps and hasattr(value, "__dict__") and not is_tool(value)


def frozen(value: Any) -> Any:
    """A copy that the original's further steps leave alone. Tensors and modules are shared."""
    if not is_stepper(value):
        return copied(value)
    twin = object.__new__(type(value))
    vars(twin).update(copied(_state(value)))
    return twin


def differs(before: Any, value: Any) -> bool:
    if is_stepper(value) and type(before) is type(value):
        before, value = _state(before), _state(value)
    return not same(before, value, lambda one, other: False)


def with_stock_step(scheduler: Any) -> Any:
    """The user's code in a subclass's `step` is to see real steps only."""
    kinds = type(scheduler).__mro__
    ours = (k for k in kinds if k is PicardScheduler or k.__module__.startswith("diffusers."))
    if (step := getattr(next(ours, None), "step", None)) not in (
        None,
        getattr(kinds[0], "step", None),
    ):
        vars(scheduler)["step"] = MethodType(step, scheduler)
    return scheduler


def _state(stepper: Any) -> dict[str, Any]:
    """A method that was patched onto it would step the original."""
    kind = type(stepper)
    return {k: v for k, v in vars(stepper).items() if not (callable(v) and hasattr(kind, k))}
