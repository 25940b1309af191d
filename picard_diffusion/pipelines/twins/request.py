"""One call of a pipeline under replay: the real run, with stand-ins that keep the journal."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from torch import Tensor, nn

from ...engine.isolation import Isolation, shared_state
from ...engine.request import Replay, Subject
from ...engine.standin import StandIn
from ...execution.batch import Runner
from ...execution.guards import obstacle_in, refuse
from ...execution.options import Options
from ...execution.trees import generators_in, leaves_of
from ...solver.faults import not_finite
from ...solver.report import Report
from ..locks import one_call
from ..parts import Parts, is_inner_pipeline, networks_in
from .journal import Journal
from .roles import is_action, loop_of, preparations, with_callbacks
from .state import is_stepper, is_tool
from .taps import tap_in
from .twin import PipelineTwin


class ReplayedCall:
    """Runs the pipeline's own `__call__`. `bound` holds its arguments, without `self`.

    A call of a pipeline that it holds is replayed on its own, and counts in the same report.
    """

    def __init__(
        self,
        pipe: Any,
        parts: Parts,
        bound: inspect.BoundArguments,
        runner: Runner,
        options: Options | None,
    ) -> None:
        self._pipe, self._parts, self._bound = pipe, parts, bound
        self._runner, self._options = runner, options
        self._names = parts.names_in(pipe)
        self._inner_reports: list[Report] = []
        self._hidden: dict[str, tuple[Any, Any]] = {}
        generators = generators_in([dict(bound.arguments), vars(pipe)])
        self._journal = Journal(pipe, generators)
        handlers = {key: functools.partial(self._route, name) for key, name in self._names.items()}
        shared = [*filter(is_stepper, vars(pipe).values())]
        if options is not None and not loop_of(pipe).__module__.startswith("diffusers."):
            refuse(tap_in(pipe, parts.models))
            shared += shared_state(loop_of(pipe))
        subject = Subject(
            parts.replayed,
            parts.models,
            PipelineTwin(pipe, bound, self._journal, handlers),
            Isolation(generators, shared),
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
                output = loop_of(pipe)(pipe, *bound.args, **bound.kwargs)
        finally:
            self._step_aside()
        has_own_loop = self._replay.steps or not self._inner_reports
        reports = [*self._inner_reports, *([self._replay.report()] if has_own_loop else [])]
        return output, functools.reduce(_in_sequence, reports)

    def _call_inner(self, inner: Any, /, *args: Any, **kwargs: Any) -> Any:
        bound = inspect.signature(inner.__call__).bind(*args, **kwargs)
        with one_call(inner):
            call = ReplayedCall(inner, self._parts, bound, self._runner, self._options)
            output, report = call.run()
        self._inner_reports.append(report)
        return output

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
            if name in self._names and value is self._parts.by_name[self._names[name]]:
                call = functools.partial(self._checked, self._names[name])
                attribute = functools.partial(self._of_network, call, value)
                wrappers[name] = StandIn(value, call, attribute)
            elif is_inner_pipeline(value) and networks_in(value):
                wrappers[name] = self._tool(name, value, functools.partial(self._call_inner, value))
            elif self._options is not None and is_tool(value):
                wrappers[name] = self._tool(name, value, value)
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

    def _tool(self, name: str, tool: Any, call: Callable[..., Any]) -> StandIn:
        attribute = functools.partial(self._of_tool, name, tool)
        return StandIn(tool, functools.partial(self._record, name, call), attribute)

    def _of_tool(self, name: str, tool: Any, key: str) -> Any:
        if isinstance(value := getattr(tool, key), nn.Module):
            return self._tool(f"{name}.{key}", value, value)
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


def _in_sequence(first: Report, second: Report) -> Report:
    later = (range(r.start + first.steps, r.stop + first.steps) for r in second.wavefront)
    return Report._of(
        [*first.wavefront, *later],
        steps=first.steps + second.steps,
        window=max(first.window, second.window),
        ranks=second.ranks,
        messages=second.messages,  # They share the runner, which counts on.
    )
