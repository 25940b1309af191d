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
from types import CellType, CodeType, FrameType, FunctionType
from typing import Any

from tqdm import tqdm

from .isolation import unwatched
from .positions import LOOPS, Position
from .turns import remaining

_BARS = ("progress_bar", "tqdm", "trange")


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
        return function(variables, result, functools.partial(unwatched, remaining), silent_bar)

    return resume


def silent_bar(iterable: Any = None, *args: Any, **kwargs: Any) -> Any:
    return _idle_bar() if iterable is None else tqdm(iterable, disable=True)


@functools.cache
def _idle_bar() -> Any:
    return tqdm(disable=True)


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
        if isinstance(parent, LOOPS) and block is parent.body:
            body = [_with_later_turns(parent, body, f"__turns_{k}", headers)]
            if ends_with_loop and not any(isinstance(node, LOOPS) for node in path[:k]):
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
