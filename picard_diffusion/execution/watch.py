"""Noticing that a callback has changed the network itself: a LoRA, an IP-Adapter's scale."""

from typing import Any

from torch import nn


class NetworkWatch:
    """A snapshot of the attributes of every module, cheap enough to compare at each step."""

    def __init__(self, models: list[Any]) -> None:
        self._models = nn.ModuleList(models)
        self._take()

    def changed(self) -> bool:
        """Whether anything differs since the last call."""
        try:
            if self._live == self._saved and self._versions() == self._saved_versions:
                return False
        except (RuntimeError, ValueError):  # `==` met a tensor or an array that was replaced.
            pass
        self._take()
        return True

    def _take(self) -> None:
        self._live: list[Any] = []
        for module in self._models.modules():
            attributes = vars(module)
            self._live.append(attributes)
            self._live += (value for value in attributes.values() if type(value) in (dict, list))
            if "processor" in attributes:
                self._live.append(vars(attributes["processor"]))
        self._saved = [container.copy() for container in self._live]
        self._weights = [w for w in self._models.parameters() if not w.is_inference()]
        self._saved_versions = self._versions()

    def _versions(self) -> list[int]:
        return [weight._version for weight in self._weights]
