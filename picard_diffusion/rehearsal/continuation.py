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

A `with` around the present statement is not entered again: the real run is inside it.
"""

import ast
import copy
import functools
import sys
from collections.abc import Callable, Iterator
from itertools import pairwise
from types import CodeType, FrameType, FunctionType
from typing import Any

from ..objects.variables import MISSING
from .copies import Copies
from .copies.inert import SilentBar
from .copies.tensors import unwatched
from .copies.vocabulary import is_trusted
from .endings import Stop, is_for_the_caller
from .iterations import remaining
from .positions import LOOPS, Position

_BARS = ("progress_bar", "tqdm", "trange")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


def continuation(
    frame: FrameType,
    position: Position,
    copies: Copies,
    *,
    repeats_call: bool,
    ends_with_loop: bool,
) -> Callable[[], Callable[[Any], Any]]:
    """Begin the rest of a frame's function, on copies of the variables that it uses.

    Begin all frames before finishing any, so that closures find the cells of each. Finishing gives
    a function of the result of the call that the frame waits in.

    Args:
        repeats_call: Make that call again, in place of taking its result.
        ends_with_loop: Stop when the outermost loop ends.
    """
    code, live = _compiled(position, repeats_call, ends_with_loop), dict(frame.f_locals)
    cell = functools.partial(copies.code.frame_cell, frame.f_code)
    closure = tuple(cell(name, live.get(name, MISSING)) for name in code.co_freevars)
    function = FunctionType(code, copies.code.globals(code, frame.f_globals), closure=closure)
    copies.vocabulary.has_own_code |= not is_trusted(frame.f_globals.get("__name__"))

    def finish() -> Callable[[Any], Any]:
        names = [*live.keys() & (code.co_varnames + code.co_cellvars)]
        variables = zip(names, copies.of([live[name] for name in names]), strict=True)
        turns = functools.partial(unwatched, remaining)
        return functools.partial(function, dict(variables), turns, SilentBar, _passing)

    return finish


def _passing() -> Any:
    """The class of the exception in flight, if the loop's own handlers must let it pass."""
    error = sys.exception()
    return type(error) if error is not None and is_for_the_caller(error) else Stop


@functools.lru_cache(maxsize=256)
def _compiled(position: Position, repeats_call: bool, ends_with_loop: bool) -> CodeType:
    code, path = position
    rewriter = _Rewriter(code.co_varnames[0] if code.co_argcount else "None")
    rest = _rest_of(path, repeats_call, ends_with_loop)
    body = [rewriter.visit(copy.deepcopy(statement)) for statement in rest]
    named = {x.id for statement in body for x in ast.walk(statement) if isinstance(x, ast.Name)}
    owner = _class_around(code)
    named |= {f"_{owner.lstrip('_')}{name}" for name in named if name.startswith("__")}
    named |= {
        name for x in body for y in ast.walk(x) if type(y) is ast.Nonlocal for name in y.names
    }
    shared = [name for name in dict.fromkeys(code.co_cellvars + code.co_freevars) if name in named]
    own = [name for name in code.co_varnames if name in named and name not in shared]
    declared = {name for x in _own_nodes(path[0]) if type(x) is ast.Global for name in x.names}
    lines = [
        f"class {owner}:",  # So that private names are spelled as in the running code.
        f" def outer({', '.join(shared)}):",
        f"  def {path[0].name}(__variables, __remaining, __bar, __passing, __result):",
        *(f"    nonlocal {name}" for name in shared),
        *(f"    global {name}" for name in declared),
        *(f"    if {name!r} in __variables: {name} = __variables[{name!r}]" for name in own),
        "    pass",
    ]
    tree: Any = ast.parse("\n".join(lines))
    tree.body[0].body[0].body[0].body += body
    compiled = compile(ast.fix_missing_locations(tree), code.co_filename, "exec")
    for _ in ("class", "outer", "inner"):
        compiled = next(x for x in compiled.co_consts if isinstance(x, CodeType))
    return compiled


def _rest_of(path: tuple[Any, ...], repeats_call: bool, ends_with_loop: bool) -> list[ast.stmt]:
    depth = max(k for k, node in enumerate(path) if isinstance(node, ast.stmt))
    body = [path[depth] if repeats_call else _with_result(path[depth:])]
    headers: list[ast.stmt] = []
    for k in reversed(range(depth)):
        parent, child = path[k : k + 2]
        block = next((x for _, x in ast.iter_fields(parent) if type(x) is list and child in x), [])
        if isinstance(child, ast.stmt):
            body += block[block.index(child) + 1 :]
        if isinstance(parent, ast.Try) and block is parent.body:
            body = [ast.Try(body, parent.handlers, parent.orelse, parent.finalbody)]
        elif isinstance(parent, ast.Try) and parent.finalbody and block is not parent.finalbody:
            body = [ast.Try(body, [], [], parent.finalbody)]
        if isinstance(parent, LOOPS) and block is parent.body:
            body = [_with_later_turns(parent, body, f"__turns_{k}", headers)]
            if ends_with_loop and not any(isinstance(node, LOOPS) for node in path[:k]):
                break
    return [*headers, *body]


def _class_around(code: CodeType) -> str:
    """The name of the innermost class around the function. One of underscores changes no name."""
    parts = code.co_qualname.split(".")
    classes = [name for name, then in pairwise(parts) if "<locals>" not in (name, then)]
    return classes[-1] if classes else "_"


def _own_nodes(node: ast.AST) -> Iterator[ast.AST]:
    """The nodes below this one, but for what is inside other functions and classes."""
    for child in ast.iter_child_nodes(node):
        yield child
        if not isinstance(child, _DEFINITIONS):
            yield from _own_nodes(child)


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
        match loop:
            case ast.For(ast.Tuple([_, _]), ast.Call(ast.Name("enumerate"), [inner], [])) if (
                type(inner) is not ast.Starred
            ):
                header, around = inner, "enumerate"
            case _:
                header, around = loop.iter, "None"
        given = f"({ast.unparse(header)}), ({ast.unparse(loop.target)}), {around}"
        turns = f"{name} = __remaining({given})"
        headers += ast.parse(turns).body
        later.iter = ast.Name(name, ast.Load())
    once: Any = ast.parse("for __once in [None]: pass").body[0]
    once.body, once.orelse = rest, [later]
    return once


class _Rewriter(ast.NodeTransformer):
    """Makes statements fit for their new function, and silences progress bars."""

    def __init__(self, first_argument: str) -> None:
        self._first = first_argument

    def visit(self, node: Any) -> Any:
        if isinstance(node, _DEFINITIONS):
            return node
        if isinstance(node, ast.Global | ast.Nonlocal):  # The function starts with these.
            return ast.Pass()
        return super().visit(node)

    def visit_AnnAssign(self, node: Any) -> Any:
        """Drop the annotation, which a `nonlocal` variable may not have."""
        plain = ast.Assign([node.target], self.visit(node.value)) if node.value else ast.Pass()
        return ast.copy_location(plain, node)

    def visit_Try(self, node: Any) -> Any:
        self.generic_visit(node)
        first: Any = ast.parse("try: pass\nexcept __passing(): raise").body[0]
        node.handlers[:0] = first.handlers
        return node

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
