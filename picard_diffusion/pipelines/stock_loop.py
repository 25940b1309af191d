"""The real run of a pipeline's own `__call__`, with stand-ins for its networks."""

import functools
import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from ..engine.request import Request
from ..engine.target import Target
from ..internals import OFFLOAD_HOOK, blocks_of, offload_hook_of
from ..networks.guards import obstacle_in, refuse
from ..objects.origins import is_known_function
from ..objects.standin import StandIn, real
from ..options import Options
from ..rehearsal.endings import Stop
from ..rehearsal.resume import Resume
from ..report import Report
from ..solver.faults import not_finite
from ..workers.runner import Runner
from .callbacks import with_callbacks
from .decoding import guarded_decoder, is_decoder
from .depth import FixedDepth
from .hooks import leaking_hook_in
from .locks import one_call
from .mirror import Mirror
from .networks import PipelineNetworks, is_inner_pipeline, networks_in
from .schedulers import RehearsedStep, check_schedule, planned_steps
from .surroundings import PipelineSurroundings

#: Reading these gives a loop no way to change a network.
_FACTS = {OFFLOAD_HOOK, "cache_context", "config", "device", "dtype"}
#: Diffusers only reads these, to find a device or a size. Other code may write to them.
_ONLY_READ = {"add_embedding", "modules"}
_FREE = "maybe_free_model_hooks"
_DEFERRED = (
    "Sampling sequentially: {}.__call__ yields or awaits, so its loop runs after the call has "
    "returned. Write a plain __call__ that hands its previews to a callback, and run that in a "
    "thread."
)


class PipelineCall:
    """One run of a pipeline's own `__call__`. `bound` holds its arguments, without `self`.

    A call of a pipeline that this one holds is a request of its own, and counts in the same report.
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
        self._has_reached_in = not is_known_function(self._loop) or blocks_of(pipe) is not None
        if self._has_reached_in and not options.is_plain(runner.workers):
            refuse(leaking_hook_in(pipe, networks.models))
        self._step = RehearsedStep(getattr(pipe, "scheduler", None))
        self._has_reached_in |= self._step.is_custom
        self._rehearsal = Resume(PipelineSurroundings(pipe, networks.models, self._step))
        self._mirror = Mirror(pipe, networks.models)
        target = Target(
            networks,
            networks.models,
            self._rehearsal,
            networks.helpers,
            steps=lambda: planned_steps(getattr(pipe, "scheduler", None)),
            obstacle=lambda: obstacle_in(networks.models),
            may_edit=lambda: self._has_reached_in or self._rehearsal.is_unverified,
            on_nan=self._raise_not_finite,
        )
        fixed = options.depth and functools.partial(FixedDepth, pipe.scheduler, options.depth)
        self._request = Request(target, runner, options, fixed or None)

    @property
    def may_have_patched(self) -> bool:
        """Whether the loop, having had its hands on the networks, has gone on sequentially."""
        return self._has_reached_in and self._request.is_sequential

    def run(self) -> tuple[Any, Report]:
        request = self._request
        bound = with_callbacks(self._bound, self._rehearsal, self._aside)
        try:
            try:
                self._stand_in()
                comparing = nullcontext() if request.is_sequential else self._step.compared()
                with request.answering(), comparing:
                    output = self._loop(self._pipe, *bound.args, **bound.kwargs)
            finally:
                self._step_aside()
        except BaseException:  # It may have interrupted the first try.
            self._step_aside()
            raise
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
        if self._rehearsal.scope is not None:
            return request.call(name, *args, **kwargs)
        is_helper = name in self._networks.helpers
        if not (self._has_begun or is_helper):
            self._has_begun = True
            check_schedule(scheduler)
        self._mirror.show()
        output = request.call(name, *args, **kwargs)
        self._mirror.collect()
        if not is_helper and (on_step := self._options._observer.on_step):
            on_step(request.steps, planned_steps(scheduler), request.rounds)
        return output

    def _raise_not_finite(self, step: int) -> None:
        raise not_finite(step, planned_steps(getattr(self._pipe, "scheduler", None)) or step + 1)

    def _on_decode(self) -> None:
        self._request.catch_up()
        self._options._observer.on_decode()

    def _call_inner(self, inner: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_ours():
            return inner(*args, **kwargs)
        if self._rehearsal.scope is not None:
            raise Stop("it calls another pipeline between steps")
        bound = inspect.signature(inner.__call__).bind(*args, **kwargs)
        given = inner, self._networks, bound, self._runner, self._options
        with self._aside():
            output, report = one_call(inner, lambda: PipelineCall(*given).run())
        self._inner_reports.append(report)
        return output

    def _free_hooks(self, free: Callable[[], None]) -> None:
        """Offload hooks go back on the real modules."""
        if self._rehearsal.scope is None:
            had_reached_in = self._has_reached_in
            with self._aside():
                free()
            self._has_reached_in = had_reached_in or any(
                map(offload_hook_of, self._networks.models)
            )

    def _of_network(self, call: Callable[..., Any], network: Any, key: str) -> Any:
        if not self._is_ours():
            return getattr(network, key)
        if key == "forward":  # Loops read its signature to choose the arguments that they pass.
            return functools.update_wrapper(functools.partial(call), network.forward, updated=())
        if key == "cache_context" and not self._request.is_sequential:  # Caches are refused.
            return lambda *args, **kwargs: nullcontext()
        if key in _FACTS or (key in _ONLY_READ and not self._rehearsal.is_unverified):
            return getattr(network, key)
        self._has_reached_in = True
        return getattr(self._own(network), key)

    def _assign(self, network: Any, key: str, value: Any) -> None:
        self._has_reached_in = True
        setattr(self._own(network), key, value)

    def _own(self, network: Any) -> Any:
        """The network, or in a rehearsal its private copy."""
        return network if (copies := self._rehearsal.scope) is None else copies.of(network)

    def _stand_in_for(self, name: str, part: Any) -> StandIn | None:
        if name in self._names and part is self._networks.by_name[self._names[name]]:
            call = functools.partial(self._call_network, self._names[name])
            attribute = functools.partial(self._of_network, call, part)
            return StandIn(part, call, attribute, functools.partial(self._assign, part))
        if is_inner_pipeline(part) and networks_in(part):
            return StandIn(
                part,
                functools.partial(self._call_inner, part),
                lambda key: getattr(self._own(part), key),
                lambda key, value: setattr(self._own(part), key, value),
            )
        if is_decoder(name, part):
            return guarded_decoder(part, self._is_ours, self._request.release, self._on_decode)
        return None

    def _stand_in(self) -> None:
        attributes, self._thread = vars(self._pipe), threading.get_ident()
        for name, value in attributes.copy().items():
            if (stand_in := self._stand_in_for(name, real(value))) is not None:
                attributes[name] = stand_in
        if (free := real(getattr(self._pipe, _FREE, None))) is not None:
            attributes[_FREE] = StandIn(free, lambda: self._free_hooks(free))

    def _step_aside(self) -> None:
        """Put the real parts back. It does no harm to do that twice, or from half way."""
        attributes, self._thread = vars(self._pipe), None
        for name, value in attributes.copy().items():
            if name == _FREE and _is_method_of_class(real(value), self._pipe):
                del attributes[name]
            elif type(value) is StandIn:
                attributes[name] = real(value)

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """The block sees the pipeline's real parts."""
        self._has_reached_in = True
        if not self._is_ours():
            yield
            return
        self._step_aside()
        try:
            with self._request.answering(False):
                yield
        except GeneratorExit:  # An interrupt kept the block from starting, and the call is over.
            raise
        except BaseException:
            self._stand_in()
            raise
        self._stand_in()


def _runs_later(output: Any) -> bool:
    return inspect.isgenerator(output) or inspect.isasyncgen(output) or inspect.iscoroutine(output)


def _is_method_of_class(method: Any, pipe: Any) -> bool:
    return getattr(method, "__func__", None) is getattr(type(pipe), _FREE, _FREE)
