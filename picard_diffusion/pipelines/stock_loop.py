"""The real run of a pipeline's own `__call__`, with stand-ins for its networks."""

import functools
import inspect
import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from diffusers import SchedulerMixin
from torch import nn

from ..engine.request import Request
from ..engine.target import Target
from ..internals import OFFLOAD_HOOK, blocks_of, offload_hook_of
from ..networks.guards import obstacle_in, refuse
from ..objects.classes import foreign_methods
from ..objects.origins import is_foreign_function, is_foreign_module, is_known_function
from ..objects.standin import StandIn, real
from ..objects.variables import is_a
from ..options import Options
from ..report import Report
from ..solver.faults import not_finite
from ..tape.recorder import Recorder
from ..workers.runner import Runner
from .callbacks import with_callbacks
from .components import component_for, put_back, record_whole
from .decoding import decoded, is_decoder
from .depth import FixedDepth
from .hooks import leaking_hook_in
from .locks import one_call
from .mirror import Mirror
from .networks import PipelineNetworks, is_inner_pipeline, networks_in
from .schedulers import check_schedule, is_stock_scheduler, planned_steps

#: Diffusers' own loops only read these, to find a device or a size.
_FACTS = {OFFLOAD_HOOK, "add_embedding", "cache_context", "config", "device", "dtype", "modules"}
_FREE = "maybe_free_model_hooks"
_DEFERRED = (
    "Sampling sequentially: {}.__call__ yields or awaits, so its loop runs after the call has "
    "returned. Write a plain __call__ that hands its previews to a callback, and run that in a "
    "thread."
)


class PipelineCall:
    """One run of a pipeline's own `__call__`. `bound` holds its arguments, without `self`.

    A call of a pipeline that this one holds is a request of its own, and counts in the same report.

    Attributes:
        may_have_patched: Whether the loop had its hands on the networks, and went on sequentially.
    """

    def __init__(
        self,
        pipe: Any,
        networks: PipelineNetworks,
        bound: inspect.BoundArguments,
        runner: Runner,
        options: Options,
    ) -> None:
        self._pipe, self._networks, self._bound = pipe, networks, bound
        self._runner, self._options = runner, options
        self._names = networks.names_in(pipe)
        self._inner_reports: list[Report] = []
        self._has_begun = False
        self._thread: int | None = None  # The one that the stand-ins serve, while they do.
        self._loop = getattr(type(pipe), "_stock_class", type(pipe)).__call__
        # Diffusers' own loops get at a network through its stand-in only.
        is_own_loop = not is_known_function(self._loop)
        is_foreign = is_own_loop or blocks_of(pipe) is not None
        if is_foreign and not options.is_plain(runner.workers):
            refuse(leaking_hook_in(pipe, networks.models))
        self._has_own_code = is_own_loop or _has_own_code(pipe, networks, bound)
        self._has_reached_in = is_foreign or self._has_own_code
        self._schedulers: list[Any] = []  # Those whose methods are recorded at present.
        self._recorder = Recorder(holds_first_step=options.depth is not None)
        self._mirror = Mirror(pipe, networks.models)
        target = Target(
            networks,
            networks.models,
            self._recorder,
            helpers=networks.helpers,
            steps=lambda: planned_steps(getattr(pipe, "scheduler", None)),
            obstacle=lambda: obstacle_in(networks.models),
            may_edit=lambda: self._has_reached_in,
            on_nan=self._raise_not_finite,
        )
        fixed = options.depth and functools.partial(FixedDepth, pipe.scheduler, options.depth)
        self._request = Request(target, runner, options, fixed or None)
        self.may_have_patched = False

    def run(self) -> tuple[Any, Report]:
        request, bound = self._request, with_callbacks(self._bound, self._recorder, self._aside)
        try:
            try:
                self._stand_in()
                output = request.run(lambda: self._loop(self._pipe, *bound.args, **bound.kwargs))
            finally:
                self._step_aside()
        except BaseException:  # It may have interrupted the first try.
            self._step_aside()
            raise
        finally:
            self.may_have_patched = self._has_reached_in and request.is_sequential
            del self._request  # The two refer to each other, and would keep the weights alive.
        if _runs_later(output) and not request.steps:
            if not request.is_sequential:
                text = _DEFERRED.format(type(self._pipe).__name__)
                warnings.warn(text, RuntimeWarning, stacklevel=2)
            return output, Report._of([], steps=0, window=1)
        has_own_loop = request.steps or not self._inner_reports
        reports = [*self._inner_reports, *([request.report()] if has_own_loop else [])]
        return output, functools.reduce(Report._then, reports)

    def _is_ours(self) -> bool:
        """To other threads, and after the call, a stand-in is the part that it stands for."""
        return self._thread == threading.get_ident()

    def _call_network(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_ours():
            return self._networks[name](*args, **kwargs)
        request, scheduler = self._request, getattr(self._pipe, "scheduler", None)
        is_helper = name in self._networks.helpers
        if not (self._has_begun or is_helper):
            self._has_begun = True
            self._recorder.unrecorded(check_schedule, scheduler)
        self._mirror.show()
        output = request.call(name, *args, **kwargs)
        self._mirror.collect()
        if not is_helper and (on_step := self._options._observer.on_step):
            on_step(request.steps, planned_steps(scheduler), request.rounds)
        return output

    def _raise_not_finite(self, step: int) -> None:
        raise not_finite(step, planned_steps(getattr(self._pipe, "scheduler", None)) or step + 1)

    def _call_inner(self, inner: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_ours():
            return inner(*args, **kwargs)
        bound = inspect.signature(inner.__call__).bind(*args, **kwargs)
        given = inner, self._networks, bound, self._runner, self._options
        output, report = self._aside(one_call, inner, lambda: PipelineCall(*given).run())
        self._inner_reports.append(report)
        return output

    def _call_component(self, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_ours():
            return function(*args, **kwargs)
        return self._recorder.component(function, *args, **kwargs)

    def _decode(self, decoder: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_ours():
            return decoder.decode(*args, **kwargs)
        self._request.catch_up()
        self._options._observer.on_decode()
        return decoded(decoder, lambda: decoder.decode(*args, **kwargs), self._request.release)

    def _free_hooks(self, free: Callable[[], None]) -> None:
        """Offload hooks go back on the real modules. Without any, that changes no network."""
        had_reached_in = self._has_reached_in
        self._aside(free)
        self._has_reached_in = had_reached_in or any(map(offload_hook_of, self._networks.models))

    def _of_network(self, call: Callable[..., Any], network: Any, key: str) -> Any:
        if not self._is_ours():
            return getattr(network, key)
        if key == "forward":  # Loops read its signature to choose the arguments that they pass.
            return functools.update_wrapper(functools.partial(call), network.forward, updated=())
        if key == "cache_context" and not self._request.is_sequential:  # Caches are refused.
            return lambda *args, **kwargs: nullcontext()
        self._has_reached_in |= key not in _FACTS
        return self._recorder.unrecorded(getattr, network, key)

    def _assign(self, network: Any, key: str, value: Any) -> None:
        self._has_reached_in = True
        setattr(network, key, value)

    def _stand_in_for(self, name: str, part: Any) -> StandIn | None:
        if name in self._names and part is self._networks.by_name[self._names[name]]:
            call = functools.partial(self._call_network, self._names[name])
            attribute = functools.partial(self._of_network, call, part)
            return StandIn(part, call, attribute, functools.partial(self._assign, part))
        if is_inner_pipeline(part) and networks_in(part):
            return StandIn(part, functools.partial(self._call_inner, part))
        if is_decoder(name, part):
            return component_for(part, self._call_component, functools.partial(self._decode, part))
        is_component = is_a(part, nn.Module) and name in self._pipe.config
        if is_component and not (self._has_own_code or self._request.is_sequential):
            return component_for(part, self._call_component)  # The user's code may ask its type.
        return None

    def _stand_in(self) -> None:
        attributes, self._thread = vars(self._pipe), threading.get_ident()
        for name, value in attributes.copy().items():
            if (stand_in := self._stand_in_for(name, real(value))) is not None:
                attributes[name] = stand_in
            elif not self._request.is_sequential and (
                is_stock_scheduler(value) or (self._options.depth and name == "scheduler")
            ):
                self._schedulers.append(value)
                record_whole(value, self._recorder)
        if (free := real(getattr(self._pipe, _FREE, None))) is not None:
            attributes[_FREE] = StandIn(free, lambda: self._free_hooks(free))

    def _step_aside(self) -> None:
        """Put the real parts back. It does no harm to do that twice, or from half way."""
        attributes, self._thread = vars(self._pipe), None
        for scheduler in self._schedulers:
            put_back(scheduler)
        self._schedulers.clear()
        for name, value in attributes.copy().items():
            if name == _FREE and _is_method_of_class(real(value), self._pipe):
                del attributes[name]
            elif type(value) is StandIn:
                attributes[name] = real(value)

    def _aside(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a function that sees the pipeline's real parts, and stays off the tape."""
        self._has_reached_in = True
        if not self._is_ours():
            return function(*args, **kwargs)
        try:
            self._step_aside()
            with self._request.answering(False):
                return self._recorder.unrecorded(function, *args, **kwargs)
        finally:
            self._stand_in()


def _has_own_code(pipe: Any, networks: PipelineNetworks, bound: inspect.BoundArguments) -> bool:
    """Whether the loop may run code of the user's, which may hold a network by other ways."""

    def is_own(value: Any) -> bool:
        is_patched = is_a(value, SchedulerMixin) and not is_stock_scheduler(value)
        return is_patched or is_foreign_module(type(value).__module__) or is_foreign_function(value)

    models = {*map(id, networks.models)}
    values = *vars(pipe).copy().values(), *bound.args, *bound.kwargs.values()
    held = (x for x in values if id(x) not in models)
    return any(foreign_methods(type(pipe))) or any(map(is_own, held))


def _runs_later(output: Any) -> bool:
    return inspect.isgenerator(output) or inspect.isasyncgen(output) or inspect.iscoroutine(output)


def _is_method_of_class(method: Any, pipe: Any) -> bool:
    return getattr(method, "__func__", None) is getattr(type(pipe), _FREE, _FREE)
