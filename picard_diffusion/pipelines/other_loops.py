"""Warning of the sampling loops that a pipeline has besides `__call__`, such as `invert`.

They are found in the bytecode. A sampling loop calls a denoiser inside a `for` or a `while`, if
only through helpers.
"""

import dis
import functools
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import aclosing
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any

from ..objects.standin import StandIn
from .networks import likely_denoisers_of

_LOOKUPS = ("LOAD_ATTR", "LOAD_METHOD")
_WARNING = (
    "Sampling sequentially: only a pipeline's __call__ runs in parallel, and this loop is in `{}`. "
    "Call that from a __call__ of your own, or give its loop to speculate."
)


def warn_of_other_loops(parallel: type, stock: type) -> None:
    """Override each public method of `stock` that samples with one that warns first."""
    for name in dir(stock):
        method = inspect.getattr_static(stock, name)
        is_public = type(method) is FunctionType and not name.startswith("_")
        if is_public and name not in vars(parallel) and has_sampling_loop(stock, method):
            setattr(parallel, name, _with_warning(method))


def has_sampling_loop(kind: type, method: FunctionType) -> bool:
    """Whether a method of this class, or a helper of it, calls a denoiser step after step."""
    denoisers = likely_denoisers_of(kind)
    functions = _with_helpers(kind, _code_of(method))
    if any("super" in x.co_names and _calls(x, {"__call__"}) for x in functions):
        return True  # It runs the stock `__call__`, and not ours.
    callers = {code for code in functions if _calls(code, denoisers)}
    for code in functions if callers else ():
        if not _takes_one_step(code):
            names = _called_in(code, only_in_loops=True)
            helpers = _with_helpers(kind, _functions_named(kind, code, names))
            if names & denoisers or callers.intersection(helpers):
                return True
    return False


def _takes_one_step(code: CodeType) -> bool:
    """Whether it is handed one timestep, so that a loop in it is over prompts or tiles."""
    given = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount] + code.co_freevars
    has_schedule = {"timesteps", "sigmas"}.intersection(code.co_names + code.co_varnames)
    return not has_schedule and bool({"t", "timestep", "sigma"}.intersection(given))


def _with_helpers(kind: type, functions: Iterable[CodeType]) -> list[CodeType]:
    """These functions, and the methods and inner functions that they lead to."""
    found = [*functions]
    for code in found:
        inner = (x for x in code.co_consts if type(x) is CodeType)
        found += {*inner, *_functions_named(kind, code, code.co_names)}.difference(found)
    return found


def _functions_named(kind: type, caller: CodeType, names: Collection[str]) -> Iterator[CodeType]:
    """The caller's inner functions and the methods, but for `__call__`, that have these names."""
    yield from (x for x in caller.co_consts if type(x) is CodeType and x.co_name in names)
    for base in kind.__mro__:  # An override may call the method that it replaces.
        for name in (vars(base).keys() & names) - {"__call__", "__init__"}:
            yield from _code_of(vars(base)[name])


def _code_of(member: Any) -> list[CodeType]:
    is_function = isinstance(member, FunctionType | staticmethod)
    code = getattr(inspect.unwrap(member), "__code__", None) if is_function else None
    return [code] if code else []


def _calls(code: CodeType, names: set[str]) -> bool:
    is_named = not names.isdisjoint(code.co_names + code.co_varnames + code.co_freevars)
    return is_named and not names.isdisjoint(_called_in(code))  # The second is far slower.


@functools.lru_cache(maxsize=4096)
def _called_in(code: CodeType, only_in_loops: bool = False) -> frozenset[Any]:
    """The last name of each callee, as `unet` for `self.unet(x)` or after `model = self.unet`."""
    program = [one for one in dis.get_instructions(code) if one.opname != "EXTENDED_ARG"]
    loops = [range(one.argval, one.offset) for one in program if "JUMP_BACKWARD" in one.opname]
    # A call begins at the same place in the source as its callee.
    calls = {_place_of(one) for one in program if one.opname.startswith("CALL")}
    called, stored = set(), set()
    for one, after in pairwise(program):
        name = one.argval.co_name if type(one.argval) is CodeType else one.argval
        is_last = after.opname not in _LOOKUPS or after.argval == "forward"
        if one.opname in _LOOKUPS and after.opname.startswith("STORE_"):
            stored.add((after.argval, name))
        is_callee = one.opname.startswith("LOAD_") and is_last and _place_of(one) in calls
        if is_callee and (not only_in_loops or any(one.offset in loop for loop in loops)):
            called.add(name)
    return frozenset(called | {name for variable, name in stored if variable in called})


def _place_of(instruction: dis.Instruction) -> Any:
    return instruction.positions and (instruction.positions[0], instruction.positions[2])


def _with_warning(method: FunctionType) -> Any:
    """Wrap the method in one of its own kind: web frameworks ask whether it yields or awaits."""

    def start(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not any(type(part) is StandIn for part in vars(self).copy().values()):  # In no call.
            warnings.warn(_WARNING.format(method.__name__), RuntimeWarning, stacklevel=2)
        return method(self, *args, **kwargs)

    def yielding(*args: Any, **kwargs: Any) -> Any:
        return (yield from start(*args, **kwargs))

    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        return await start(*args, **kwargs)

    async def streaming(*args: Any, **kwargs: Any) -> Any:
        async with aclosing(start(*args, **kwargs)) as items:
            async for item in items:
                yield item

    kinds = {
        inspect.isgeneratorfunction: yielding,
        inspect.iscoroutinefunction: awaiting,
        inspect.isasyncgenfunction: streaming,
    }
    return functools.wraps(method)(next((v for fits, v in kinds.items() if fits(method)), start))
