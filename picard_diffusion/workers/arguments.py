"""The named parts of one call, as it is flattened and sent to a worker."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

NETWORK, AUTOCAST = 0, 1  # Their positions among the leaves.
MAIN, HELPERS = 0, 1  # Their positions among the parts of `Arguments`.


class MainCall(NamedTuple):
    network: str
    autocast: torch.dtype | None
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


class HelperCall(NamedTuple):
    """A call, such as a ControlNet's, that runs first. `mask` has a factor for each output row."""

    network: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    mask: Tensor | None = None


class Link(NamedTuple):
    """The leaf of the main call that gets one output of one helper."""

    leaf: int
    helper: int
    output: int


class Arguments(NamedTuple):
    main: MainCall
    helpers: Sequence[HelperCall] = ()
    links: Sequence[Link] = ()
