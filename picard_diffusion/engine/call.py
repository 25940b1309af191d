"""A call of the network, copied out of the loop's reach."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..execution.batch import autocast_of
from ..execution.flat import Flat, Unfit, equal, is_float, own
from ..execution.trees import leaves_of, read
from .deferred import Deferred, flatten_call


@dataclass(frozen=True)
class Call:
    """Attributes:
    index: Its position among the loop's calls.
    step: Consecutive calls on the same latents are one step.
    place: Its position in the step.
    """

    flat: Flat
    index: int
    step: int
    place: int

    @property
    def network(self) -> str:
        return self.flat.leaves[0]

    @property
    def networks(self) -> tuple[str, ...]:
        """Its network, and the helpers that run with it."""
        paths = self.flat.layout.paths.items()
        helpers = (self.flat.leaves[k] for path, k in paths if path[0] == 1 and path[2:] == (0,))
        return self.network, *helpers

    @property
    def autocast(self) -> torch.dtype | None:
        return self.flat.leaves[1]

    def scaled(self, factor: float) -> Flat:
        """The call with the likely sample of each of its networks multiplied."""
        leaves, samples = self.flat.leaves, dict[Any, int]()
        floats = [(path, k) for path, k in self.flat.layout.paths.items() if is_float(leaves[k])]
        for path, k in sorted(floats, key=lambda pair: -min(2, leaves[pair[1]].ndim)):
            samples.setdefault(path[1] if path[0] else None, k)
        return self.flat.replaced({k: own(factor * leaves[k]) for k in samples.values()})


def flattened(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat:
    """The call as the loop made it, on the loop's own tensors."""
    flat = flatten_call(name, autocast_of(device_of(leaves_of((args, kwargs)))), args, kwargs)
    if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in flat.leaves):
        raise Unfit(
            "the network's arguments require gradients (if the loop takes none, run it under "
            "torch.no_grad())"
        )
    return flat


def snapshot(flat: Flat, earlier: Sequence[Call]) -> Flat:
    """A private copy. A leaf that equals the same argument of an earlier call is that very object.

    So conditioning is kept and sent once, and `is` tells what has not changed.
    """
    pairs = [
        (position, candidate)
        for path, position in flat.layout.paths.items()
        for candidate in _values_at(path, earlier)
    ]
    verdicts = read([equal(flat.leaves[position], candidate) for position, candidate in pairs])
    known = dict(
        pair for pair, is_equal in zip(pairs[::-1], verdicts[::-1], strict=True) if is_equal
    )
    return Flat(
        flat.layout, [known[k] if k in known else own(x) for k, x in enumerate(flat.leaves)]
    )


def device_of(leaves: Iterable[Any]) -> torch.device:
    tensors = (leaf for leaf in leaves if isinstance(leaf, Tensor) and type(leaf) is not Deferred)
    return next((t.device for t in tensors if t.device.type != "cpu"), torch.device("cpu"))


def _values_at(path: tuple[Any, ...], calls: Sequence[Call]) -> Iterable[Any]:
    flats = (call.flat for call in calls if path in call.flat.layout.paths)
    return {id(x := flat.leaves[flat.layout.paths[path]]): x for flat in flats}.values()
