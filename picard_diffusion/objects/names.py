"""The variables and attributes that a piece of code names, found in its bytecode."""

import dis
import functools
from collections.abc import Iterator
from itertools import pairwise, takewhile
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from .origins import is_library_module
from .variables import MISSING, Place

#: The methods by which code adds to a container without reading it.
FILLS = frozenset({"add", "append", "appendleft", "extend", "update"})
_BY_NAME = {"attrgetter", "getattr", "setattr"}
_ALL_AT_ONCE = {"__dict__", "asdict", "astuple", "globals", "vars"}


class Usage(NamedTuple):
    """The names in a piece of code, and in the functions inside it.

    Attributes:
        variables: The globals and the variables of closures that it reads.
        attributes: Those that it reads, of whichever object.
        filled: The variables and attributes that it loads just to call one of `FILLS` on them.
        stored: The variables and attributes that it assigns to or deletes.
        strings: Its constants that could name an attribute or a module.
        imports: The modules that it imports, with a dot in front for each level up.
        computes_names: Whether it gets at attributes by names that are not written out.
    """

    variables: frozenset[str]
    attributes: frozenset[str]
    filled: frozenset[str]
    stored: frozenset[str]
    strings: frozenset[str]
    imports: frozenset[str]
    computes_names: bool


@functools.lru_cache(maxsize=4096)
def usage_of(code: CodeType) -> Usage:
    steps = [one for one in _instructions(code) if one.opname != "EXTENDED_ARG"]
    variables, attributes, filled, stored, strings, imports = (set[str]() for _ in range(6))
    computes_names = False
    for position, (one, following) in enumerate(pairwise(steps)):
        kind, name = one.opname, one.argval
        is_variable = kind.endswith(("_GLOBAL", "_NAME", "_DEREF"))
        if kind == "IMPORT_NAME":
            imports.add("." * steps[position - 2].argval + name)
        elif kind == "LOAD_CONST":
            values = name if type(name) in (tuple, frozenset) else [name]
            strings.update(x for x in values if type(x) is str and " " not in x)
        elif not (is_variable or _is_attribute(one)):
            continue
        elif kind.startswith(("STORE", "DELETE")):
            stored.add(name)
        elif _is_attribute(following) and following.argval in FILLS:
            filled.add(name)
        else:
            (variables if is_variable else attributes).add(name)
            is_computed = name in _BY_NAME and not _passes_a_literal(steps[position + 1 :])
            computes_names |= is_computed or name in _ALL_AT_ONCE
    found = variables, attributes, filled, stored, strings, imports
    return Usage(*map(frozenset, found), computes_names)  # type: ignore[call-arg,arg-type]


def _is_attribute(instruction: dis.Instruction) -> bool:
    return instruction.opname.endswith(("_ATTR", "_METHOD", "IMPORT_FROM"))


def _passes_a_literal(steps: list[dis.Instruction]) -> bool:
    """Whether these instructions, which follow the name of `getattr`, spell out the attribute."""
    arguments = [*takewhile(lambda one: "CALL" not in one.opname, steps)]
    is_built = any(one.opname in ("BINARY_OP", "BUILD_STRING") for one in arguments)
    return not is_built and any(
        one.opname == "LOAD_CONST" and type(one.argval) is str for one in arguments
    )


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
