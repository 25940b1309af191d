"""Noticing that something has changed the network itself: a LoRA, an IP-Adapter's scale."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn


class NetworkWatch:
    """A snapshot of the attributes of every module, cheap enough to compare at each step.

    A model that is no module has its own attributes watched, and the modules among them.
    """

    def __init__(self, models: list[Any]) -> None:
        self._models = models
        self.take()

    def changed(self) -> bool:
        """Whether anything differs from the snapshot."""
        try:
            return self._live != self._saved or self._versions() != self._saved_versions
        except (RuntimeError, ValueError):  # `==` met a tensor or an array that was replaced.
            return True

    def restore(self) -> bool:
        """Put the attributes back. False if a weight was written to, which cannot be undone."""
        if not self.changed():
            return True
        refill(self._live, self._saved)
        return self._versions() == self._saved_versions

    def take(self) -> None:
        self._live: list[Any] = []
        self._weights: list[Tensor] = []
        for part in parts_of(self._models):
            attributes = vars(part)
            self._live.append(attributes)
            self._live += (value for value in attributes.values() if type(value) in (dict, list))
            if hasattr(attributes.get("processor"), "__dict__"):
                self._live.append(vars(attributes["processor"]))
            weights = attributes.get("_parameters", {}).values()
            self._weights += (w for w in weights if w is not None and not w.is_inference())
        self._saved = [container.copy() for container in self._live]
        self._saved_versions = self._versions()

    def _versions(self) -> list[int]:
        return [weight._version for weight in self._weights]


def refill(containers: list[Any], contents: list[Any]) -> None:
    """Put back what each dict or list held."""
    for live, saved in zip(containers, contents, strict=True):
        if type(live) is list:
            live[:] = saved
        else:
            for key in live.keys() - saved.keys():
                del live[key]
            live.update(saved)


def parts_of(models: list[Any]) -> Iterator[Any]:
    """Every object whose attributes decide what these callables compute, as far as is visible."""
    for model in (getattr(model, "__self__", model) for model in models):
        if isinstance(model, nn.Module):
            yield from _modules_of(model)
        elif type(attributes := getattr(model, "__dict__", None)) is dict:
            yield model
            yield from parts_of([v for v in attributes.values() if isinstance(v, nn.Module)])


def _modules_of(model: nn.Module) -> list[nn.Module]:
    """As `model.modules()`, level by level, without its cost of a generator and a name for each."""
    modules, seen = [model], {id(model), id(None)}
    for module in modules:
        for child in module._modules.values():
            if id(child) not in seen:
                seen.add(id(child))
                modules.append(child)  # type: ignore[arg-type]
    return modules
