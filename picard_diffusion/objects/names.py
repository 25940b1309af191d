"""The global variables that a piece of code reads or writes, found in its bytecode."""

import dis
import functools
from collections.abc import Iterator
from types import CodeType, ModuleType
from typing import Any

from .origins import is_library_module
from .variables import MISSING, Place


class Names:
    """As a root of a `State`: the globals that some code reads or writes."""

    def __init__(self, code: CodeType, namespace: dict[str, Any]) -> None:
        self.source = code, namespace


def globals_of(code: CodeType, namespace: dict[str, Any]) -> list[Place]:
    """With the attributes that the code names in the user's own modules."""
    names, attributes = names_in(code)
    places = [Place(namespace, name, namespace.get(name, MISSING)) for name in names]
    for module in [place.value for place in places if type(place.value) is ModuleType]:
        if not is_library_module(module.__name__):
            places += (Place(vars(module), k, vars(module).get(k, MISSING)) for k in attributes)
    return places


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> tuple[set[str], set[str]]:
    """The globals and the attributes that the code names, or a function inside it."""
    instructions = [*_instructions(code)]
    names = {one.argval for one in instructions if one.opname.endswith(("_GLOBAL", "_NAME"))}
    return names, {one.argval for one in instructions if one.opname.endswith(("_ATTR", "_METHOD"))}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
