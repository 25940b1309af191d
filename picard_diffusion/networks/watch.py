"""Noticing that something has changed the network itself: a LoRA, a hook, an adapter's scale."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..objects.origins import is_known_function
from ..objects.state import State
from ..objects.variables import refill


class NetworkWatch:
    """A snapshot of all that decides what the networks compute, cheap enough for every step.

    That is each module's attributes, and whatever unknown code among them can reach.
    """

    def __init__(self, models: list[Any]) -> None:
        self._models = models
        self.take()

    def take(self) -> None:
        parts = [*parts_of(self._models)]
        self._live: list[Any] = []
        tensors: list[Any] = []
        for part in parts:
            attributes = vars(part)
            self._live.append(attributes)
            for value in attributes.values():
                if type(value) in (dict, list):
                    self._live.append(value)
                elif type(value) is Tensor:
                    tensors.append(value)
            if hasattr(attributes.get("processor"), "__dict__"):
                self._live.append(vars(attributes["processor"]))
            if (registry := attributes.get("_diffusers_hook")) is not None:
                self._live += _containers_of(registry)
            tensors += attributes.get("_parameters", {}).values()
            tensors += attributes.get("_buffers", {}).values()
        self._saved = [container.copy() for container in self._live]
        self._own_tensors, self._roots = (
            _counted(tensors),
            _roots_of_unknown_code(self._models, parts),
        )
        self._next_hook = RemovableHandle.next_id
        self._take_reached()

    def changed(self) -> bool:
        """Whether anything differs from the snapshot."""
        return self._attributes_changed() or self._values_changed()

    def follow(self) -> None:
        """Bring the snapshot up to date, after the networks have run."""
        if self._attributes_changed():
            self.take()
        elif self._values_changed():
            self._take_reached()

    def restore(self) -> None:
        """Put the attributes back, and take off new hooks. Tensors are the caller's to restore."""
        if self.new_hook():
            for table in _hook_tables(self._models):
                for number in [number for number in table if number >= self._next_hook]:
                    del table[number]
        if self.changed():
            for live, saved in zip(self._live, self._saved, strict=True):
                refill(live, saved)
            self._reached.restore()
            self._saved_versions = self._versions()

    def new_hook(self) -> str | None:
        """The name of a forward hook that was added since the snapshot.

        Torch numbers all hooks in order, so the modules are searched only when one has been made.
        """
        if self._next_hook == RemovableHandle.next_id:
            return None
        hooks = hooks_in(self._models).items()
        name = next((name for number, (_, name) in hooks if number >= self._next_hook), None)
        self._next_hook = self._next_hook if name else RemovableHandle.next_id
        return name

    def _take_reached(self) -> None:
        self._reached = State(self._roots, _is_model)
        self._tensors = self._own_tensors + _counted(self._reached.tensors)
        self._saved_versions = self._versions()

    def _attributes_changed(self) -> bool:
        try:
            return self._live != self._saved
        except (RuntimeError, ValueError):  # `==` met a tensor or an array that was replaced.
            return True

    def _values_changed(self) -> bool:
        return self._versions() != self._saved_versions or self._reached.changed()

    def _versions(self) -> list[int]:
        return [tensor._version for tensor in self._tensors]


def parts_of(models: list[Any]) -> Iterator[Any]:
    """Every object whose attributes decide what these callables compute, as far as is visible."""
    for model in (getattr(model, "__self__", model) for model in models):
        if isinstance(model, nn.Module):
            yield from _modules_of(model)
        elif type(attributes := getattr(model, "__dict__", None)) is dict:
            yield model
            yield from parts_of([v for v in attributes.values() if isinstance(v, nn.Module)])


def processor_of(part: Any) -> Any:
    return vars(part).get("processor") or vars(part).get("_modules", {}).get("processor")


def hooks_in(models: list[Any]) -> dict[int, tuple[Any, str]]:
    """Torch's own forward hooks by their handles' ids, each with its name for a message."""
    return {
        key: (hook, f"a forward hook on {type(part).__name__}")
        for part in parts_of(models)
        for kind in ("_forward_pre_hooks", "_forward_hooks")
        for key, hook in vars(part).get(kind, {}).items()
    }


def diffusers_hooks_in(models: list[Any]) -> frozenset[str]:
    """The hooks in diffusers' own registries, each with its name for a message."""
    return frozenset(
        f"{name} ({type(hook).__name__})"
        for part in parts_of(models)
        for name, hook in getattr(vars(part).get("_diffusers_hook"), "hooks", {}).items()
    )


def unknown_code(models: list[Any], parts: list[Any] | None = None) -> list[tuple[str, Any]]:
    """Each function or processor from outside the libraries that we know, with its name."""
    found = [
        (getattr(model, "__qualname__", type(model).__name__), model)
        for model in models
        if not isinstance(model, nn.Module)
    ]
    for part in parts_of(models) if parts is None else parts:
        if isinstance(part, nn.Module) and not is_known_function(forward := _forward_of(part)):
            found.append((f"the forward of {type(part).__name__}", forward))
        if callable(processor := processor_of(part)) and not is_known_function(
            type(processor).__call__
        ):
            found.append((f"the attention processor {type(processor).__name__}", processor))
    return found


def _counted(tensors: list[Any]) -> list[Tensor]:
    """Those whose writes torch counts."""
    return [x for x in tensors if x is not None and not x.is_inference()]


def _roots_of_unknown_code(models: list[Any], parts: list[Any]) -> list[Any]:
    """The networks' unknown code and hooks, and the attributes that such code may read."""
    roots = [code for _, code in unknown_code(models, parts)]
    for part in parts:
        attributes = vars(part)
        if attributes.get("_forward_hooks") or attributes.get("_forward_pre_hooks"):
            roots += (*part._forward_hooks.values(), *part._forward_pre_hooks.values())
        if isinstance(part, nn.Module) and not is_known_function(_forward_of(part)):
            roots += (value for key, value in attributes.items() if not key.startswith("_"))
    return roots


def _is_model(value: Any) -> bool:
    """A module, or a pipeline, whose attributes move with the loop."""
    return isinstance(value, nn.Module) or hasattr(type(value), "components")


def _forward_of(module: nn.Module) -> Any:
    return vars(module).get("forward") or type(module).forward


def _containers_of(registry: Any) -> list[Any]:
    """The parts of one of diffusers' hook registries that adding or removing a hook changes."""
    own = [value for value in vars(registry).values() if type(value) in (dict, list)]
    return [*own, *map(vars, getattr(registry, "_fn_refs", ()))]


def _hook_tables(models: list[Any]) -> Iterator[dict[int, Any]]:
    for part in parts_of(models):
        tables = (value for key, value in vars(part).items() if key.startswith("_forward_"))
        yield from (table for table in tables if isinstance(table, dict))


def _modules_of(model: nn.Module) -> list[nn.Module]:
    """As `model.modules()`, level by level, without its cost of a generator and a name for each."""
    modules, seen = [model], {id(model), id(None)}
    for module in modules:
        for child in module._modules.values():
            if id(child) not in seen:
                seen.add(id(child))
                modules.append(child)  # type: ignore[arg-type]
    return modules
