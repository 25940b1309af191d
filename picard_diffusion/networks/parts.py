"""The parts of a network, and the code among them that we do not know."""

import sys
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from types import FunctionType
from typing import Any

from torch import nn

from .. import internals
from ..objects.holders import EVERY_MODULE_HAS, function_in
from ..objects.names import usage_of
from ..objects.origins import is_foreign_function, is_foreign_module, is_known_function

PROCESSOR = "the attention processor"
_SEEN_OTHERWISE = ("processor", internals.FORWARD_BEFORE_OFFLOAD)


class Survey:
    """What one pass over the networks finds, or over `parts` if those are known already.

    Attributes:
        parts: As `parts_of` gives them.
        processors: The attention processors that are no modules, and so no parts.
        code: Each function or processor from outside the libraries that we know, with its name.
        hooks: The forward hooks: torch's, and foreign ones of diffusers and accelerate.
        classes: Those of the parts and the processors, with their bases.
    """

    def __init__(self, models: list[Any], parts: list[Any] | None = None) -> None:
        self.parts = [*parts_of(models)] if parts is None else parts
        self.code = [
            (getattr(model, "__qualname__", type(model).__name__), model)
            for model in models
            if not isinstance(model, nn.Module)
        ]
        self.hooks: list[Any] = []
        processors = {}
        for part in self.parts:
            self._look_at(part)
            if callable(processor := processor_of(part)):
                processors[id(processor)] = processor
        self.processors = [
            x
            for x in processors.values()
            if hasattr(x, "__dict__") and not isinstance(x, nn.Module)
        ]
        layers = dict.fromkeys(type(part) for part in self.parts if isinstance(part, nn.Module))
        self.code += (one for kind in layers for one in _foreign_methods(kind))
        kinds = dict.fromkeys(map(type, processors.values()))
        unknown = {k for k in kinds if not is_known_function(k.__call__) or _foreign_methods(k)}
        self.code += (
            (f"{PROCESSOR} {getattr(x, '__name__', type(x).__name__)}", x)
            for x in processors.values()
            if type(x) in unknown
        )
        bases = dict.fromkeys(base for kind in (*layers, *kinds) for base in kind.__mro__[:-1])
        self.classes = [base for base in bases if base.__module__ != "builtins"]

    def switches(self) -> tuple[Any, ...]:
        """The classes, flags and words that may choose a path through the code."""
        parts = *self.parts, *self.processors
        values = chain.from_iterable([vars(part).values() for part in parts])
        return *map(type, parts), *[x for x in values if type(x) is bool or type(x) is str]

    def namespaces(self) -> list[tuple[Any, set[str]]]:
        """Where a patch could replace a function that the libraries' layers call, and its names."""
        named: dict[Any, set[str]] = {}
        for kind in self.classes:
            home, own = sys.modules.get(kind.__module__), vars(kind)
            method: Any = own.get("forward") or own.get("__call__")
            while hasattr(method, "__wrapped__"):
                method = method.__wrapped__
            if home and type(method) is FunctionType and not is_foreign_module(kind.__module__):
                usage = usage_of(method.__code__)
                named.setdefault(home, set()).update(usage.variables)
                named.setdefault(nn.functional, set()).update(usage.attributes)
        if self.classes:
            named.setdefault(nn.functional, set()).add("scaled_dot_product_attention")
        return [*named.items()]

    def _look_at(self, part: Any) -> None:
        attributes = vars(part)
        for table in internals.FORWARD_HOOK_TABLES:
            if hooks := attributes.get(table):
                self.hooks += hooks.values()
        if not isinstance(part, nn.Module):
            return
        for key in attributes.keys() - EVERY_MODULE_HAS:
            if not callable(value := attributes[key]) or key in _SEEN_OTHERWISE:
                continue
            if not is_known_function(value) if key == "forward" else is_foreign_function(value):
                self.code.append((f"the {key} of {type(part).__name__}", value))
        if "forward" in attributes:  # These hooks work by replacing it.
            hooks = *internals.diffusers_hooks_of(part).values(), internals.offload_hook_of(part)
            self.hooks += (hook for hook in hooks if is_foreign_module(type(hook).__module__))


def parts_of(models: list[Any]) -> Iterator[Any]:
    """Every object whose attributes decide what these callables compute, as far as is visible."""
    for model in (getattr(model, "__self__", model) for model in models):
        if isinstance(model, nn.Module):
            yield from _modules_of(model)
        elif type(attributes := getattr(model, "__dict__", None)) is dict:
            yield model
            yield from parts_of([v for v in attributes.values() if isinstance(v, nn.Module)])


def processor_of(part: Any) -> Any:
    children = (attributes := vars(part)).get(internals.CHILDREN, ())
    return children["processor"] if "processor" in children else attributes.get("processor")


def hooks_in(models: list[Any]) -> dict[int, tuple[Any, str]]:
    """Torch's own forward hooks by their handles' ids, each with its name for a message."""
    return {
        key: (hook, f"a forward hook on {type(part).__name__}")
        for part in parts_of(models)
        for table in internals.FORWARD_HOOK_TABLES
        for key, hook in vars(part).get(table, {}).items()
    }


def diffusers_hooks_in(models: list[Any]) -> frozenset[str]:
    """The hooks in diffusers' own registries, each with its name for a message."""
    return frozenset(
        f"{name} ({type(hook).__name__})"
        for part in parts_of(models)
        for name, hook in internals.diffusers_hooks_of(part).items()
    )


def unknown_code(models: list[Any], parts: list[Any] | None = None) -> list[tuple[str, Any]]:
    return Survey(models, parts).code


def build_of(models: list[Any]) -> str:
    """Describes all that decides a call's time, in words that another process would repeat.

    That is the layers, their storage, offloading, compiling and attention, but no weight's values.
    """
    kinds: Counter[Any] = Counter()
    for part in parts_of(models):
        processor, weights = processor_of(part), internals.parameters_of(part).values()
        kinds[
            part.__qualname__ if type(part) is FunctionType else type(part),
            *((type(w), w.dtype, w.shape) for w in weights if w is not None),
            (type(processor), internals.attention_backend_of(processor)),
            (type(internals.offload_hook_of(part)), not internals.is_compiled_part(part)),
            *internals.diffusers_hooks_of(part),
        ] += 1
    return repr(kinds)


def _foreign_methods(kind: type) -> list[tuple[str, Any]]:
    """The class's unknown `forward`, and foreign methods that a library's code would call."""
    forward = getattr(kind, "forward", None)
    found = {} if is_known_function(forward) else {"forward": forward}
    known = [base for base in kind.__mro__ if not is_foreign_module(base.__module__)]
    for base in kind.__mro__[:-1]:
        for key, member in [] if base is nn.Module else vars(base).items():
            member = function_in(member)
            may_run = key[:2] != "__" or key == "__call__"
            if may_run and is_foreign_function(member) and any(key in vars(k) for k in known):
                found.setdefault(key, member)
    return [(f"the {key} of {kind.__name__}", method) for key, method in found.items()]


def _modules_of(model: nn.Module) -> list[nn.Module]:
    """As `model.modules()`, level by level, without its cost of a generator and a name for each."""
    modules, seen = [model], {id(model), id(None)}
    for module in modules:
        for child in internals.children_of(module).values():
            if id(child) not in seen:
                seen.add(id(child))
                modules.append(child)
    return modules
