"""The variables and attributes that a piece of code names, found in its bytecode."""

import dis
import functools
from collections.abc import Iterator
from itertools import pairwise, takewhile
from types import CodeType
from typing import NamedTuple

#: The methods by which code adds to a container without reading it.
FILLS = frozenset({"add", "append", "appendleft", "extend", "update"})
_BY_NAME = {"attrgetter", "getattr", "setattr"}
_ALL_AT_ONCE = {"__dict__", "asdict", "astuple", "globals", "vars"}


class Usage(NamedTuple):
    """The names in a piece of code, and in the functions inside it.

    Attributes:
        globals: All that it reads, assigns to or deletes.
        variables: The globals and the variables of closures that it reads.
        attributes: Those that it reads, of whichever object.
        filled: The variables and attributes that it loads just to call one of `FILLS` on them.
        stored: The variables and attributes that it assigns to or deletes.
        strings: Its constants that could name an attribute or a module.
        imports: The modules that it imports, with a dot in front for each level up.
        computes_names: Whether it gets at attributes by names that are not written out.
    """

    globals: frozenset[str]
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
    own = {one.argval for one in steps if one.opname.endswith(("_GLOBAL", "_NAME"))}
    found = own, variables, attributes, filled, stored, strings, imports
    return Usage(*map(frozenset, found), computes_names)  # type: ignore[call-arg,arg-type]


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> frozenset[str]:
    """All its globals and attributes, with those of the functions inside it."""
    inner = (names_in(x) for x in code.co_consts if type(x) is CodeType)
    return frozenset(code.co_names).union(*inner)


def _is_attribute(instruction: dis.Instruction) -> bool:
    return instruction.opname.endswith(("_ATTR", "_METHOD", "IMPORT_FROM"))


def _passes_a_literal(steps: list[dis.Instruction]) -> bool:
    """Whether these instructions, which follow the name of `getattr`, spell out the attribute."""
    arguments = [*takewhile(lambda one: "CALL" not in one.opname, steps)]
    is_built = any(one.opname in ("BINARY_OP", "BUILD_STRING") for one in arguments)
    return not is_built and any(
        one.opname == "LOAD_CONST" and type(one.argval) is str for one in arguments
    )


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
