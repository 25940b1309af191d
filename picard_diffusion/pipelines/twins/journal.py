"""What the real call's encoders, helpers and callbacks gave and did, for a twin to repeat."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...execution.streams import Streams
from ...execution.trees import generators_in, leaves_of, map_leaves
from .state import differs, frozen

_LAST_WORDS = ("decode", "postprocess")  # Their results are large, and rarely needed again.


@dataclass(frozen=True)
class _Argument:
    """Stands in a result for one of the call's own arguments."""

    position: int


@dataclass(frozen=True)
class Entry:
    """One call's result and effects.

    Attributes:
        written: The tensors among its arguments that it wrote to, by position.
        drawn: The states in which it left the generators among its arguments.
        attributes: Those of the pipeline that it changed.
    """

    result: Any
    written: dict[int, Tensor]
    drawn: list[Tensor]
    streams: Streams
    attributes: dict[str, Any]

    def repeat(self, arguments: Any) -> Any:
        """Have the same effects on a twin's arguments and on the random streams."""
        given = _objects_in(arguments)
        self.streams.rewind()
        for generator, state in zip(generators_in(given), self.drawn, strict=True):
            generator.set_state(state)
        for position, value in self.written.items():
            given[position].copy_(value)
        return map_leaves(lambda x: given[x.position] if type(x) is _Argument else x, self.result)


class Journal:
    """The entries under each name, in the order of the calls."""

    def __init__(self, pipe: Any, generators: list[torch.Generator]) -> None:
        self.entries: defaultdict[str, list[Entry]] = defaultdict(list)
        self._pipe, self._generators = pipe, generators

    def record(self, name: str, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        given = _objects_in((args, kwargs))
        versions = [*map(_version, given)]
        before = {key: frozen(value) for key, value in vars(self._pipe).items()}
        # Nothing counts the writes to an inference tensor, and callbacks do write.
        unwatched = {
            k: x.clone() for k, x in enumerate(given) if "callback" in name and _is_blind(x)
        }
        result = function(*args, **kwargs)
        written = {
            k: x.detach().clone()
            for k, x in enumerate(given)
            if _version(x) != versions[k] or (k in unwatched and not torch.equal(x, unwatched[k]))
        }
        positions = {id(x): _Argument(k) for k, x in enumerate(given)}

        def keep(leaf: Any) -> Any:
            if id(leaf) in positions:
                return positions[id(leaf)]
            is_copied = isinstance(leaf, Tensor) and not any(word in name for word in _LAST_WORDS)
            return leaf.detach().clone() if is_copied else leaf

        attributes = {
            key: frozen(value)
            for key, value in vars(self._pipe).items()
            if key not in before or differs(before[key], value)
        }
        drawn = [generator.get_state() for generator in generators_in(given)]
        entry = Entry(
            map_leaves(keep, result), written, drawn, Streams(self._generators), attributes
        )
        self.entries[name].append(entry)
        return result


def _objects_in(arguments: Any) -> list[Any]:
    return [leaf for leaf in leaves_of(arguments) if isinstance(leaf, Tensor | torch.Generator)]


def _is_blind(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) and leaf.is_inference()


def _version(leaf: Any) -> int | None:
    return leaf._version if isinstance(leaf, Tensor) and not leaf.is_inference() else None
