"""An object that passes for a network, or for another part of a pipeline."""

import copy
from collections.abc import Callable, Iterator
from typing import Any


class StandIn:
    """Has the class and the attributes of `real`, but hands its calls to `call`.

    `attribute(name)` stands for reading an attribute, and `assign(name, value)` for writing one.
    """

    __slots__ = ("__weakref__", "_assign", "_attribute", "_call", "_real")

    def __init__(
        self,
        real: Any,
        call: Callable[..., Any],
        attribute: Callable[[str], Any] | None = None,
        assign: Callable[[str, Any], None] | None = None,
    ) -> None:
        parts = {"_real": real, "_call": call, "_attribute": attribute, "_assign": assign}
        for name, value in parts.items():
            object.__setattr__(self, name, value)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._real)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self._call(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return self._attribute(name) if self._attribute else getattr(self._real, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._assign(name, value) if self._assign else setattr(self._real, name, value)

    def __delattr__(self, name: str) -> None:
        delattr(self._real, name)

    def __bool__(self) -> bool:
        return bool(self._real)

    def __len__(self) -> int:
        return len(self._real)

    def __getitem__(self, key: Any) -> Any:
        return self._real[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._real)

    def __eq__(self, other: object) -> bool:
        return bool(self._real == real(other))

    def __hash__(self) -> int:
        return hash(self._real)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A copy or a pickle is one of the real object."""
        return copy.copy, (self._real,)

    def __repr__(self) -> str:
        return repr(self._real)


def real(part: Any) -> Any:
    return part._real if type(part) is StandIn else part
