"""The real run of a pipeline's own `__call__`, with stand-ins for its networks."""

import functools
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from torch import Tensor

from ..engine.request import Request
from ..engine.target import Target
from ..engine.wavefront import Wavefront
from ..networks.guards import obstacle_in, refuse
from ..objects.origins import is_known_function
from ..objects.standin import StandIn
from ..objects.trees import leaves_of
from ..options import Options
from ..rehearsal.isolation import Stop
from ..rehearsal.resume import Resume
from ..report import Report
from ..solver.faults import not_finite
from ..workers.runner import Runner
from .callbacks import with_callbacks
from .decoding import decoding_within_memory
from .depth import FixedDepth
from .hooks import leaking_hook_in
from .locks import one_call
from .networks import PipelineNetworks, is_inner_pipeline, networks_in
from .schedulers import RehearsedStep, check_schedule, planned_steps
from .surroundings import PipelineSurroundings

_FACTS = {"_hf_hook", "cache_context", "config", "device", "dtype", "modules", "named_modules"}
_EDITS = re.compile(
    r"_?(to|cpu|cuda|half|float|bfloat16|eval|train|requires_grad_)$"
    r"|_?(set|enable|disable|fuse|unfuse|load|unload|reset|clear|register)_"
)


class PipelineCall:
    """`bound` holds the call's arguments, without `self`.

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
        self._hidden: dict[str, tuple[Any, Any]] = {}
        self._loop = getattr(type(pipe), "_stock_class", type(pipe)).__call__
        # Diffusers' own loops get at a network through its stand-in only.
        self._has_reached_in = not is_known_function(self._loop) or hasattr(pipe, "_blocks")
        if self._has_reached_in and not options.is_plain(runner.workers):
            refuse(leaking_hook_in(pipe, networks.models))
        self._step = RehearsedStep(getattr(pipe, "scheduler", None))
        self._surroundings = PipelineSurroundings(pipe, self._step)
        self._rehearsal = Resume(self._surroundings)
        target = Target(
            networks,
            networks.models,
            self._rehearsal,
            networks.helpers,
            steps=lambda: planned_steps(getattr(pipe, "scheduler", None)),
            obstacle=lambda: obstacle_in(networks.models),
            may_edit=lambda: self._has_reached_in or self._rehearsal.is_unverified,
        )
        sampler = Wavefront if options.depth is None else FixedDepth.of(pipe, options.depth)
        self._request = Request(target, runner, options, sampler)

    def run(self) -> tuple[Any, Report]:
        request, roots = self._request, self._surroundings.roots
        bound = with_callbacks(self._bound, self._rehearsal, self._aside, roots)
        self._stand_in()
        try:
            with (
                request.answering(),
                decoding_within_memory(
                    self._pipe, request.release, self._options._observer.on_decode
                ),
                nullcontext() if request.is_sequential else self._step.compared(),
            ):
                output = self._loop(self._pipe, *bound.args, **bound.kwargs)
        finally:
            self._step_aside()
        has_own_loop = request.steps or not self._inner_reports
        reports = [*self._inner_reports, *([request.report()] if has_own_loop else [])]
        return output, functools.reduce(Report._then, reports)

    def _call_network(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        request, scheduler = self._request, getattr(self._pipe, "scheduler", None)
        if self._rehearsal.scope is not None or name in self._networks.helpers:
            return request.call(name, *args, **kwargs)
        if not request.steps:
            check_schedule(scheduler)
        output = request.call(name, *args, **kwargs)
        self._options._observer.on_step(request.steps, planned_steps(scheduler), request.rounds)
        if request.may_have_failed:
            first = next((x for x in leaves_of(output) if isinstance(x, Tensor)), None)
            if first is not None and not first.isfinite().all():
                raise not_finite(request.steps - 1, planned_steps(scheduler) or request.steps)
        return output

    def _call_inner(self, inner: Any, /, *args: Any, **kwargs: Any) -> Any:
        if self._rehearsal.scope is not None:
            raise Stop("it calls another pipeline between steps")
        bound = inspect.signature(inner.__call__).bind(*args, **kwargs)
        with self._aside(), one_call(inner):
            call = PipelineCall(inner, self._networks, bound, self._runner, self._options)
            output, report = call.run()
        self._inner_reports.append(report)
        return output

    def _free_hooks(self, free: Callable[[], None]) -> None:
        """Offload hooks go back on the real modules."""
        if self._rehearsal.scope is None:
            with self._aside():
                free()

    def _of_network(self, call: Callable[..., Any], network: Any, key: str) -> Any:
        if key == "forward":  # Loops read its signature to choose the arguments that they pass.
            return functools.update_wrapper(functools.partial(call), network.forward, updated=())
        if key == "cache_context" and not self._request.is_sequential:  # Caches are refused.
            return lambda *args, **kwargs: nullcontext()
        self._has_reached_in |= key not in _FACTS
        value = getattr(network, key)
        if self._rehearsal.scope is not None and inspect.ismethod(value) and _EDITS.match(key):
            return lambda *args, **kwargs: StandIn(network, call)
        return value

    def _assign(self, network: Any, key: str, value: Any) -> None:
        self._has_reached_in = True
        setattr(network, key, value)

    def _stand_in(self) -> None:
        attributes, stand_ins = vars(self._pipe), dict[str, Any]()
        for name, value in attributes.items():
            if name in self._names and value is self._networks.by_name[self._names[name]]:
                call = functools.partial(self._call_network, self._names[name])
                attribute = functools.partial(self._of_network, call, value)
                stand_ins[name] = StandIn(
                    value, call, attribute, functools.partial(self._assign, value)
                )
            elif is_inner_pipeline(value) and networks_in(value):
                stand_ins[name] = StandIn(value, functools.partial(self._call_inner, value))
        if (free := getattr(self._pipe, "maybe_free_model_hooks", None)) is not None:
            stand_ins["maybe_free_model_hooks"] = StandIn(free, lambda: self._free_hooks(free))
        self._hidden = {name: (new, attributes.get(name)) for name, new in stand_ins.items()}
        attributes.update(stand_ins)

    def _step_aside(self) -> None:
        attributes, hidden, self._hidden = vars(self._pipe), self._hidden, {}
        for name, (stand_in, original) in hidden.items():
            if attributes.get(name) is stand_in and original is None:
                del attributes[name]
            elif attributes.get(name) is stand_in:
                attributes[name] = original

    @contextmanager
    def _aside(self) -> Iterator[None]:
        """The block sees the pipeline's real parts."""
        was_standing_in, self._has_reached_in = bool(self._hidden), True
        self._step_aside()
        try:
            with self._request.answering(False):
                yield
        finally:
            if was_standing_in:
                self._stand_in()
