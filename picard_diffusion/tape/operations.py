"""What a tape consists of, and which of torch's functions it may replay."""

import functools
import re
from enum import Enum, auto
from typing import Any, NamedTuple

import torch

from ..internals import operator_schema
from ..objects.rng import DRAWS

_IN_PLACE = re.compile(r".*[^_]_|__(setitem|i(?!n[dtv])[a-z]+)__")
_WRITES_ITS_STATISTICS = re.compile("batch_norm|instance_norm|embedding")
#: These draw where no generator can be passed, run the user's functions, or need a graph.
_NEVER = re.compile("rrelu|gumbel|fractional|attention|lstm|gru|rnn|^(apply_|map2?_|grad|__set__)$")


class Role(Enum):
    """What a replay does with an operation."""

    PLAIN = auto()
    DRAW = auto()  # It draws from a private copy of the stream.
    SEED = auto()  # It seeds that copy.
    GUARD = auto()  # It stops where the outcome would differ.
    METHOD = auto()  # It runs a scheduler's method on a copy of the scheduler.
    CALL = auto()  # It gives the network's next call.
    ANSWER = auto()  # It takes a guess.


class Operation:
    """A function, the leaves of its arguments, and those of its result.

    Attributes:
        kind: The function and the outline of its arguments, by which two steps are lined up.
            Where they hold no container, that is their count and the names of the keywords.
        given: A `Value` for each tensor, and all else as it was.
        made: A `Value` for each tensor or float, and all else as it was.
        writes: How many of the first leaves it may write to.
    """

    __slots__ = ("given", "kind", "made", "role", "writes")

    def __init__(
        self, role: Role, kind: tuple[Any, Any], given: list[Any], made: list[Any], writes: int = 0
    ) -> None:
        self.role, self.kind, self.given, self.made, self.writes = role, kind, given, made, writes


class Segment(NamedTuple):
    """The operations from one answer up to the next call, and that call's step and place.

    `kind` is the same for segments whose operations are of the same kinds.
    """

    operations: list[Operation]
    kind: int
    step: int
    place: int


class Nature(NamedTuple):
    """How a function of torch goes on the tape.

    Attributes:
        role: None if it must not be replayed.
        function: What the replay calls.
        writes: Whether it writes to its first argument, or even to others.
        reads_a_table: Whether its first argument may be a table that the loop goes through.
    """

    role: Role | None
    function: Any
    writes: bool = False
    writes_anywhere: bool = False
    reads_a_table: bool = False


@functools.lru_cache(maxsize=2048)
def nature_of(function: Any) -> Nature:
    name, home = getattr(function, "__name__", ""), getattr(function, "__module__", None) or "torch"
    if (schema := operator_schema(function)) is not None:  # As compiled code calls them.
        is_seeded = torch.Tag.nondeterministic_seeded in function.tags
        role = Role.PLAIN if function.namespace == "aten" and not is_seeded else None
        return Nature(role, function, writes_anywhere=schema.is_mutable)
    if not re.fullmatch(r"torch(\.(_C|_tensor|functional|nn)\b.*)?", home) or _NEVER.search(name):
        return Nature(None, function)
    if name == "__deepcopy__" or "dropout" in name:
        return Nature(Role.PLAIN, unchanged)
    return Nature(
        Role.GUARD if name == "__bool__" else Role.DRAW if name in DRAWS else Role.PLAIN,
        function,
        bool(_IN_PLACE.fullmatch(name)),
        bool(_WRITES_ITS_STATISTICS.search(name)),
        name in ("__array__", "__getitem__", "numpy", "tolist", "unbind"),
    )


def unchanged(value: Any, *args: Any, **kwargs: Any) -> Any:
    return value


def opened(value: Any) -> Any:
    """The `Opener` of a function's arguments."""
    if (kind := type(value)) is tuple or kind is list:
        return kind, range(len(value)), value
    if kind is dict:
        return kind, tuple(value), value.values()
    return (kind, range(3), (value.start, value.stop, value.step)) if kind is slice else None
