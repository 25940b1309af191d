"""One call of a pipeline under replay: the real run, with stand-ins that keep the journal."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from torch import Tensor

from ...execution.batch import Runner
from ...execution.guards import obstacle_in
from ...execution.options import Options
from ...execution.standin import StandIn
from ...execution.trees import generators_in, leaves_of
from ...replay.isolation import Isolation
from ...replay.request import Replay, Subject
from ...solver.faults import not_finite
from ...solver.report import Report
from ..parts import Parts
from .journal import Journal
from .roles import is_action, preparations, with_callbacks
from .state import is_tool
from .twin import PipelineTwin


class ReplayedCall:
    """Runs the pipeline's own `__call__`. `bound` holds its arguments, without `self`."""

    def __init__(
        self,
        pipe: Any,
        parts: Parts,
        bound: inspect.BoundArguments,
        runner: Runner,
        options: Options | None,
    ) -> None:
        self._pipe, self._parts, self._bound = pipe, parts, bound
        self._keeps_journal = options is not None
        self._hidden: dict[str, tuple[Any, Any]] = {}
        generators = generators_in(dict(bound.arguments))
        self._journal = Journal(pipe, generators)
        handlers = {name: functools.partial(self._route, name) for name in parts.by_name}
        subject = Subject(
            parts.replayed,
            parts.models,
            PipelineTwin(pipe, bound, self._journal, handlers),
            Isolation(generators, []),
            is_familiar=True,
            steps=self._planned_steps,
            obstacle=lambda: obstacle_in(parts.models),
        )
        self._replay = Replay(subject, runner, options)

    def run(self) -> tuple[Any, Report]:
        pipe = self._pipe
        bound = with_callbacks(self._bound, self._record)
        self._stand_in()
        try:
            with self._replay:
                output = pipe._stock_class.__call__(pipe, *bound.args, **bound.kwargs)
        finally:
            self._step_aside()
        return output, self._replay.report()

    def _route(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        handle = self._replay.defer if name in self._parts.helpers else self._replay.call
        return handle(name, *args, **kwargs)

    def _checked(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        output = self._route(name, *args, **kwargs)
        if name not in self._parts.helpers and self._replay.may_have_failed:
            first = next((x for x in leaves_of(output) if isinstance(x, Tensor)), None)
            if first is not None and not first.isfinite().all():
                step = self._replay.steps - 1
                raise not_finite(step, self._planned_steps() or step + 1)
        return output

    def _planned_steps(self) -> int | None:
        scheduler = getattr(self._pipe, "scheduler", None)
        if (timesteps := getattr(scheduler, "timesteps", None)) is None:
            return None
        return len(timesteps) - (getattr(scheduler, "begin_index", None) or 0)

    def _stand_in(self) -> None:
        attributes, wrappers = vars(self._pipe), dict[str, Any]()
        for name, value in attributes.items():
            if value is self._parts.by_name.get(name, self):
                call = functools.partial(self._checked, name)
                attribute = functools.partial(self._of_network, call, value)
                wrappers[name] = StandIn(value, call, attribute)
            elif self._keeps_journal and is_tool(value):
                attribute = functools.partial(self._of_tool, name, value)
                wrappers[name] = StandIn(
                    value, functools.partial(self._record, name, value), attribute
                )
        for name in preparations(self._pipe):
            method = getattr(self._pipe, name)
            wrappers[name] = functools.wraps(method)(functools.partial(self._record, name, method))
        self._hidden = {name: (new, attributes.get(name)) for name, new in wrappers.items()}
        attributes.update(wrappers)

    def _step_aside(self) -> None:
        attributes, hidden, self._hidden = vars(self._pipe), self._hidden, {}
        for name, (wrapper, original) in hidden.items():
            if attributes.get(name) is not wrapper:
                continue
            if original is None:
                del attributes[name]
            else:
                attributes[name] = original

    def _of_network(self, call: Callable[..., Any], network: Any, key: str) -> Any:
        if key == "cache_context" and not self._replay.is_sequential:  # Caches are refused.
            return lambda *args, **kwargs: nullcontext()
        return call if key == "forward" else getattr(network, key)

    def _of_tool(self, name: str, tool: Any, key: str) -> Any:
        value = getattr(tool, key)
        if not is_action(key, value):
            return value
        return functools.wraps(value)(functools.partial(self._record, f"{name}.{key}", value))

    def _record(self, name: str, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """What it calls in turn sees the pipeline's real parts, and is no entry of its own."""
        if not self._hidden:
            return function(*args, **kwargs)
        with self._aside():
            if self._replay.is_sequential:
                return function(*args, **kwargs)
            return self._journal.record(name, function, args, kwargs)

    @contextmanager
    def _aside(self) -> Iterator[None]:
        self._step_aside()
        try:
            yield
        finally:
            self._stand_in()
