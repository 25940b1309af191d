"""Making a function that goes on from where a running one stands.

Python cannot copy a frame. But the frame shows its variables and its position, and the source
shows what comes next: the rest of the present block, the remaining turns of each loop around it,
and so on outwards. For a frame that waits in `network(x, t)` here,

    for t in timesteps:
        with no_cache():
            noise = network(x, t)
        x = step(noise, t, x)

the continuation is

    noise = network(x, t)
    x = step(noise, t, x)
    for t in remaining(timesteps, t):
        ...  # The whole body.

A `with` or `try` around the present statement is not entered again: the real run is inside it.
"""

import ast
import copy
import functools
import inspect
import linecache
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from types import CellType, CodeType, FrameType, FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..execution.state import is_iterator
from ..execution.trees import leaves_of
from .isolation import Stop, unwatched

_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_LOOPS = (ast.For, ast.While)
_BARS = ("progress_bar", "tqdm", "trange")
_MOST_TURNS = 20_000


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
        return any(isinstance(node, _LOOPS) for node in self.path)

    @property
    def is_in_a_call(self) -> bool:
        return isinstance(self.path[-1], ast.Call)


def position_of(frame: FrameType) -> Position | None:
    """None where there is no source, and for lambdas, comprehensions and generators."""
    linecache.lazycache(frame.f_code.co_filename, frame.f_globals)
    return _position(frame.f_code, frame.f_lasti)


def continuation(
    frame: FrameType,
    position: Position,
    cells: dict[tuple[str, int], CellType],
    *,
    repeats_call: bool,
    ends_with_loop: bool,
) -> Any:
    """A function of the frame's variables, and of the result of the call that it waits in.

    Args:
        cells: Those of the closures that are known, by name and by the identity of their contents.
            The continuation shares them, so that those closures see what it assigns.
        repeats_call: Make that call again, in place of taking its result.
        ends_with_loop: Stop when the outermost loop ends.
    """
    code = _compiled(position, repeats_call, ends_with_loop)

    def resume(variables: dict[str, Any], result: Any) -> Any:
        def cell(name: str) -> CellType:
            if name not in variables:
                return CellType()
            return cells.get((name, id(variables[name]))) or CellType(variables[name])

        closure = tuple(map(cell, code.co_freevars))
        function = FunctionType(code, frame.f_globals, closure=closure)
        return function(variables, result, functools.partial(unwatched, _remaining), silent_bar)

    return resume


def silent_bar(iterable: Any = None, *args: Any, **kwargs: Any) -> Any:
    from tqdm import tqdm

    return tqdm(iterable, disable=True)


@functools.lru_cache(maxsize=256)
def _position(code: CodeType, offset: int) -> Position | None:
    _, line, _, column = next(islice(code.co_positions(), offset // 2, None))
    if code.co_flags & _SUSPENDS or line is None or column is None:
        return None
    path = [*_nodes_around(_parsed(code.co_filename), (line, column))]
    functions = [k for k, node in enumerate(path) if isinstance(node, ast.FunctionDef)]
    if not functions or path[functions[-1]].name != code.co_name:
        return None
    path = path[functions[-1] :]
    statement = max(k for k, node in enumerate(path) if isinstance(node, ast.stmt))
    calls = [k for k, x in enumerate(path) if isinstance(x, ast.Call) and _end(x) == (line, column)]
    if not statement or hasattr(path[statement], "body"):  # It stands in a loop's header, say.
        calls = []
    is_plain = calls and not any(isinstance(node, _SCOPES) for node in path[: calls[0]])
    return (
        Position(code, (*path[: (calls[0] if is_plain else statement) + 1],)) if statement else None
    )


@functools.lru_cache(maxsize=16)
def _parsed(filename: str) -> ast.Module:
    try:
        return ast.parse("".join(linecache.getlines(filename)))
    except SyntaxError:  # As in a notebook's cell with magics, or a file that has changed.
        return ast.Module([], [])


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


@functools.lru_cache(maxsize=256)
def _compiled(position: Position, repeats_call: bool, ends_with_loop: bool) -> CodeType:
    code, path = position
    depth = max(k for k, node in enumerate(path) if isinstance(node, ast.stmt))
    body = [path[depth] if repeats_call else _with_result(path[depth:])]
    headers: list[ast.stmt] = []
    for k in reversed(range(depth)):
        parent, child = path[k : k + 2]
        block = next((x for _, x in ast.iter_fields(parent) if type(x) is list and child in x), [])
        if isinstance(child, ast.stmt):
            body += block[block.index(child) + 1 :]
        if isinstance(parent, ast.Try) and block is parent.body:
            body += [*parent.orelse, *parent.finalbody]
        if isinstance(parent, _LOOPS) and block is parent.body:
            body = [_with_later_turns(parent, body, f"__turns_{k}", headers)]
            if ends_with_loop and not any(isinstance(node, _LOOPS) for node in path[:k]):
                break
    shared = [*dict.fromkeys(code.co_cellvars + code.co_freevars)]
    own = [name for name in code.co_varnames if name not in shared and name.isidentifier()]
    declared = [name for x in path[0].body if isinstance(x, ast.Global) for name in x.names]
    lines = [
        f"def outer({', '.join(shared)}):",
        f"  def {code.co_name}(__variables, __result, __remaining, __bar):",
        *(f"    nonlocal {name}" for name in shared),
        *(f"    global {name}" for name in declared),
        *(f"    if {name!r} in __variables: {name} = __variables[{name!r}]" for name in own),
        "    pass",
    ]
    tree: Any = ast.parse("\n".join(lines))
    rewriter = _Rewriter(code.co_varnames[0] if code.co_argcount else "None")
    tree.body[0].body[0].body += (rewriter.visit(copy.deepcopy(x)) for x in (*headers, *body))
    compiled = compile(ast.fix_missing_locations(tree), code.co_filename, "exec")
    for _ in ("outer", "inner"):
        compiled = next(x for x in compiled.co_consts if isinstance(x, CodeType))
    return compiled


def _with_result(path: tuple[Any, ...]) -> Any:
    """A copy of `path[0]`, with a variable in place of the call `path[-1]`."""
    if len(path) == 1:
        return ast.Name("__result", ast.Load())
    node, child, inner = copy.copy(path[0]), path[1], _with_result(path[1:])
    for name, value in ast.iter_fields(node):
        if value is child:
            setattr(node, name, inner)
        elif type(value) is list:
            setattr(node, name, [inner if item is child else item for item in value])
    return node


def _with_later_turns(loop: Any, rest: list[Any], name: str, headers: list[ast.stmt]) -> ast.stmt:
    """The rest of this turn, in which `continue` and `break` still work, and then the others."""
    later = copy.copy(loop)
    if isinstance(loop, ast.For):
        turns = f"{name} = __remaining({ast.unparse(loop.iter)}, ({ast.unparse(loop.target)}))"
        headers += ast.parse(turns).body
        later.iter = ast.Name(name, ast.Load())
    once: Any = ast.parse("for __once in [None]: pass").body[0]
    once.body, once.orelse = rest, [later]
    return once


class _Rewriter(ast.NodeTransformer):
    """Silences progress bars, and spells out the `super()` that only a class's own body knows."""

    def __init__(self, first_argument: str) -> None:
        self._first = first_argument

    def visit_Call(self, node: Any) -> Any:
        self.generic_visit(node)
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
        if name == "trange":
            node.args = [ast.Call(ast.Name("range", ast.Load()), node.args, [])]
        if name in _BARS:
            node.func = ast.Name("__bar", ast.Load())
        elif name == "super" and not node.args:
            node.args = [ast.Name(word, ast.Load()) for word in ("__class__", self._first)]
        return node


def _remaining(iterable: Iterable[Any], present: Any) -> Iterable[Any]:
    """The items after the one that gave the loop's variables their `present` values."""
    items, wanted = iter(iterable), [*leaves_of(present)]
    seen, best = list[Any](), (0, -1)
    for item in islice(items, _MOST_TURNS):
        matches = sum(map(_is_that, leaves_of(item), wanted))
        if matches == len(wanted):
            return items
        best = max(best, (matches, -len(seen)))
        seen.append(item)
    if best[0]:  # The body has assigned to some of the variables.
        return chain(seen[1 - best[1] :], items)
    for number, item in enumerate(seen):  # The header makes new tensors each time.
        if any(map(_has_values_of, leaves_of(item), wanted)):
            return chain(seen[number + 1 :], items)
    if is_iterator(iterable):  # It stands after the present item already.
        return chain(seen, items)
    raise Stop("it overwrites the variables of its loop")


def _is_that(item: Any, value: Any) -> bool:
    if isinstance(item, Tensor):
        return isinstance(value, Tensor) and item.data_ptr() == value.data_ptr()
    is_plain = type(item) is type(value) and getattr(item, "ndim", 0) == 0
    if is_plain and item is not value and hasattr(item, "__dict__"):  # Its `==` may ignore them.
        ours, theirs = [*leaves_of(vars(item))], [*leaves_of(vars(value))]
        is_plain = len(ours) == len(theirs) and all(map(_is_that, ours, theirs))
    return item is value or (is_plain and bool(item == value))


def _has_values_of(item: Any, value: Any) -> bool:
    are_tensors = isinstance(item, Tensor) and isinstance(value, Tensor) and value.numel()
    return bool(are_tensors and torch.equal(item.flatten()[:1].to(value), value.flatten()[:1]))
