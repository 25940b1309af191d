"""Finding where a running frame stands in its source."""

import ast
import functools
import inspect
from collections.abc import Iterator
from itertools import islice
from types import CodeType, FrameType
from typing import Any, NamedTuple

from .sources import definition_of

LOOPS = (ast.For, ast.While)

_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Position(NamedTuple):
    """Where a frame stands in its source.

    Attributes:
        path: The nodes from the function's definition down to the call that the frame waits in,
            or to its statement if that call cannot be singled out.
    """

    code: CodeType
    path: tuple[Any, ...]

    @property
    def is_in_a_loop(self) -> bool:
        return any(isinstance(node, LOOPS) for node in self.path)

    @property
    def is_in_a_call(self) -> bool:
        return isinstance(self.path[-1], ast.Call)


def position_of(frame: FrameType) -> Position | None:
    """Where the frame stands. None without source, or in a lambda, comprehension or generator."""
    if frame.f_code.co_flags & _SUSPENDS or (definition := definition_of(frame)) is None:
        return None
    return _position(frame.f_code, definition, frame.f_lasti)


@functools.lru_cache(maxsize=256)
def _position(code: CodeType, definition: ast.FunctionDef, offset: int) -> Position | None:
    _, line, _, column = next(islice(code.co_positions(), offset // 2, None))
    if line is None or column is None:
        return None
    path = [definition, *_nodes_around(definition, (line, column))]
    statement = max(k for k, node in enumerate(path) if isinstance(node, ast.stmt))
    calls = [k for k, x in enumerate(path) if isinstance(x, ast.Call) and _end(x) == (line, column)]
    if not statement or hasattr(path[statement], "body"):  # It stands in a loop's header, say.
        calls = []
    is_plain = calls and not any(isinstance(node, _SCOPES) for node in path[: calls[0]])
    return (
        Position(code, (*path[: (calls[0] if is_plain else statement) + 1],)) if statement else None
    )


def _nodes_around(node: Any, end: tuple[int, int]) -> Iterator[Any]:
    """Each node that holds the expression which ends at `end`, from the outside in."""
    child: Any
    for child in ast.iter_child_nodes(node):
        if not hasattr(child, "lineno"):
            inner = [*_nodes_around(child, end)]
        elif (child.lineno, child.col_offset) < end <= _end(child):
            inner = [*_nodes_around(child, end)] or [None]
        else:
            continue
        if inner:
            yield child
            yield from filter(None, inner)
            return


def _end(node: Any) -> tuple[int, int]:
    return node.end_lineno, node.end_col_offset
