"""The source of a running function. Text that differs from the running code is never used."""

import __future__

import ast
import copy
import dis
import functools
import linecache
from collections.abc import Iterator
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any

#: Instructions that depend on what was compiled along with a function, and not on its text.
_INCIDENTAL = ("EXTENDED_ARG", "JUMP", "NOP", "NOT_TAKEN", "PUSH_NULL", "RESUME")


def definition_of(frame: FrameType) -> ast.FunctionDef | None:
    """The syntax tree of the function that the frame runs, if its source still says the same."""
    code = frame.f_code
    if code.co_name.startswith("<"):
        return None
    linecache.lazycache(code.co_filename, frame.f_globals)
    return _definition(code, code.co_filename)


def why_unreadable(frame: FrameType) -> str | None:
    if definition_of(frame) is not None:
        return None
    name, file = frame.f_code.co_name, frame.f_code.co_filename
    if linecache.getlines(file):
        return f"the source of `{name}` in {file} has changed since it was imported: reload it"
    return f"`{name}` has no source that can be read: write the loop in a file or a notebook"


@functools.lru_cache(maxsize=256)
def _definition(code: CodeType, file: str) -> ast.FunctionDef | None:
    if (found := _matching(code, "".join(linecache.getlines(file)))) is None:
        linecache.checkcache(file)  # The module may have been reloaded.
        found = _matching(code, "".join(linecache.getlines(file)))
    return found


def _matching(code: CodeType, source: str) -> ast.FunctionDef | None:
    for statement in _parsed(source).body:
        if not _first_line(statement) <= code.co_firstlineno <= (statement.end_lineno or 0):
            continue
        for node in ast.walk(statement):
            # Not by name: torch renames the code of a wrapper, as for `no_grad`.
            if isinstance(node, ast.FunctionDef) and _first_line(node) == code.co_firstlineno:
                return _checked(node, statement, code)
    return None


def _checked(definition: Any, statement: ast.stmt, code: CodeType) -> ast.FunctionDef | None:
    """Pytest rewrites assertions as it imports, so if only those differ, they are left out."""
    flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT | code.co_flags & __future__.annotations.compiler_flag
    try:
        module = compile(ast.Module([statement], []), code.co_filename, "exec", flags, True)
    except SyntaxError:
        return None
    key = definition.name, code.co_firstlineno
    if not (twins := [x for x in _codes_in(module) if (x.co_name, x.co_firstlineno) == key]):
        return None
    ours, theirs = _operations(twins[0]), _operations(code)
    if ours == theirs:
        return definition
    assertions = [node for node in ast.walk(definition) if isinstance(node, ast.Assert)]
    lines = {k for node in assertions for k in range(node.lineno, (node.end_lineno or 0) + 1)}
    if assertions and all(line in lines for line, *_ in ours ^ theirs):
        return _WithoutAssertions().visit(copy.deepcopy(definition))
    return None


def _operations(code: CodeType) -> set[tuple[Any, ...]]:
    """What the code does, each with the place at which its expression ends."""
    found = set()
    for inner in _codes_in(code):
        instructions = [*dis.get_instructions(inner)]
        for one, following in pairwise(instructions + instructions[-1:]):
            name = one.opname.replace("METHOD", "ATTR")
            place: Any = (following if name == "KW_NAMES" else one).positions  # That has none.
            value = inner.co_consts[one.arg or 0] if one.opcode in dis.hasconst else one.argval
            if one.opcode in dis.hasjrel or type(value) is CodeType:
                value = None
            matters = name.startswith("JUMP_IF") or not name.startswith(_INCIDENTAL)
            if matters and place.end_lineno:
                found.add((place.end_lineno, place.end_col_offset, name, _comparable(value)))
    return found


def _comparable(value: Any) -> Any:
    """A constant in a form that compares exactly: a set has no fixed order, and `1 == 1.0`."""
    return value if type(value) is frozenset else repr(value)


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes_in(inner)


def _first_line(node: Any) -> int:
    return min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))


@functools.lru_cache(maxsize=16)
def _parsed(source: str) -> ast.Module:
    try:
        return ast.parse(source)
    except (SyntaxError, ValueError):  # As in a notebook's cell with magics.
        return ast.Module([], [])


class _WithoutAssertions(ast.NodeTransformer):
    def visit_Assert(self, node: ast.Assert) -> ast.stmt:
        return ast.copy_location(ast.Pass(), node)
