"""A copy of the pipeline that takes from the journal all that the real call has done."""

import functools
import inspect
import logging
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from types import MethodType
from typing import Any

from torch import Tensor, nn
from tqdm import tqdm

from ...engine.rehearsal import Stop
from ...engine.standin import StandIn
from ...execution.trees import map_tensors
from .journal import Journal
from .roles import is_action, loop_of, preparations, with_callbacks
from .state import frozen, is_stepper, is_tool, with_stock_step

_EDITS = re.compile(
    r"_?(to|cpu|cuda|half|float|bfloat16|eval|train|requires_grad_)$"
    r"|_?(set|enable|disable|fuse|unfuse|load|unload|reset|clear|register)_"
)


class PipelineTwin:
    """Made before the real call starts, from the pipeline and the arguments as they are then.

    Args:
        handlers: What stands for each network, by the name of its attribute.
    """

    def __init__(
        self,
        pipe: Any,
        bound: inspect.BoundArguments,
        journal: Journal,
        handlers: Mapping[str, Callable[..., Any]],
    ) -> None:
        self._pipe, self._journal, self._handlers = pipe, journal, handlers
        self._state = {name: frozen(value) for name, value in vars(pipe).items()}
        self._state |= {"_progress_bar_config": {"disable": True}, "progress_bar": _no_bar}
        self._signature = bound.signature
        self._arguments = frozen(map_tensors(Tensor.clone, dict(bound.arguments)))
        self._runs_subclass_step = False
        self._constants: dict[Any, Any] = {}

    def run(self) -> object:
        kind: Any = type(self._pipe)
        self._twin = twin = object.__new__(_twin_class(kind))
        self._unread = {name: iter(entries) for name, entries in self._journal.entries.items()}
        self._adopt(self._state)
        vars(twin)["_constants_of_the_call"] = self._constants
        for name in preparations(twin):
            vars(twin)[name] = functools.partial(self._prepare, name, getattr(twin, name))
        bound = inspect.BoundArguments(self._signature, frozen(self._arguments))
        bound = with_callbacks(bound, self._call_back)
        try:
            with _quiet(kind):
                return loop_of(twin)(twin, *bound.args, **bound.kwargs)
        finally:
            vars(twin).clear()  # It refers to itself, and would wait for the collector.

    def mend(self) -> bool:
        """A subclass whose `step` does other arithmetic has to see guesses after all."""
        steppers = [frozen(value) for value in self._state.values() if is_stepper(value)]
        could = any("step" in vars(with_stock_step(one)) for one in steppers)
        was, self._runs_subclass_step = self._runs_subclass_step, True
        return could and not was

    def _adopt(self, attributes: dict[str, Any]) -> None:
        own = vars(self._twin)
        for name, value in attributes.items():
            if type(value) is dict and type(own.get(name)) is dict:  # The loop may hold it too.
                own[name].clear()
                own[name].update(frozen(value))
            else:
                own[name] = self._own(name, value)

    def _own(self, name: str, value: Any) -> Any:
        if name in self._handlers:
            attribute = functools.partial(self._of_network, name, value)
            return StandIn(value, self._handlers[name], attribute, _ignore)
        if is_tool(value):
            return self._tool(name, value)
        if isinstance(value, MethodType) and value.__self__ is self._pipe:
            return MethodType(value.__func__, self._twin)
        if is_stepper(value) and not self._runs_subclass_step:
            return with_stock_step(frozen(value))
        return frozen(value)

    def _of_network(self, name: str, network: Any, key: str) -> Any:
        if key == "forward":
            return self._handlers[name]
        if key == "cache_context":
            return lambda *args, **kwargs: nullcontext()
        value = self._read(name, network, key)
        if inspect.ismethod(value) and _EDITS.match(key):
            return lambda *args, **kwargs: vars(self._twin)[name]
        return value

    def _tool(self, name: str, tool: Any) -> StandIn:
        attribute = functools.partial(self._of_tool, name, tool)
        return StandIn(tool, functools.partial(self._repeat, name), attribute, _ignore)

    def _of_tool(self, name: str, tool: Any, key: str) -> Any:
        if isinstance(value := getattr(tool, key), nn.Module):
            return self._tool(f"{name}.{key}", value)
        return functools.partial(self._repeat, f"{name}.{key}") if is_action(key, value) else value

    def _read(self, name: str, part: Any, key: str) -> Any:
        if key != "dtype":
            return getattr(part, key)
        if (name, key) not in self._constants:  # It takes a walk through all the modules.
            self._constants[name, key] = getattr(part, key)
        return self._constants[name, key]

    def _repeat(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        def missing() -> None:
            raise Stop(f"it calls `{name}` between steps")

        return self._from_journal(name, missing, args, kwargs)

    def _prepare(self, name: str, method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if name == "maybe_free_model_hooks":
            return None
        return self._from_journal(name, lambda: method(*args, **kwargs), args, kwargs)

    def _call_back(self, name: str, callback: Any, /, *args: Any, **kwargs: Any) -> Any:
        """A callback that the real loop has not reached is taken to change nothing.

        A function under another name is a callback too, unless the loop gets values from it.
        """

        def ahead() -> Any:
            if "callback" in name:
                given = reversed((*args, *kwargs.values()))
                return next((x for x in given if type(x) is dict), None)
            if not (entries := self._journal.entries.get(name)):
                raise Stop(f"it calls `{name}` between steps")
            return None if entries[-1].result is None else callback(*args, **kwargs)

        return self._from_journal(name, ahead, args, kwargs)

    def _from_journal(self, name: str, otherwise: Callable[[], Any], *arguments: Any) -> Any:
        if (entry := next(self._unread.get(name, iter(())), None)) is None:
            return otherwise()
        self._adopt(entry.attributes)
        result = entry.repeat(arguments)
        owner = name.partition(".")[0]
        return vars(self._twin)[owner] if result is self._state.get(owner, self) else result


@functools.cache
def _twin_class(kind: Any) -> Any:
    """Finding a pipeline's device takes a walk through all its modules, so a call does it once."""

    def constant(name: str) -> property:
        def read(twin: Any) -> Any:
            if name not in (known := twin._constants_of_the_call):
                known[name] = getattr(kind, name).__get__(twin)
            return known[name]

        return property(read)

    names = ("device", "_execution_device")
    constants = {name: constant(name) for name in names if type(getattr(kind, name)) is property}
    return type(kind.__name__, (kind,), constants | {"__module__": kind.__module__})


def _no_bar(iterable: Any = None, total: int | None = None, **_: Any) -> tqdm:
    return tqdm(iterable, total=total, disable=True)


def _ignore(name: str, value: Any) -> None:
    """A twin's writes do not reach the real component."""


@contextmanager
def _quiet(kind: type) -> Iterator[None]:
    """The real call has logged all this already."""
    thread = threading.get_ident()

    def from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    loggers = [logging.getLogger(base.__module__) for base in kind.__mro__]
    with ExitStack() as stack:
        for target in (*loggers, *logging.getLogger("diffusers").handlers):
            target.addFilter(from_another_thread)
            stack.callback(target.removeFilter, from_another_thread)
        yield
