"""One call of a parallel pipeline, from its arguments to the stock output with a report."""

import functools
import inspect
import threading
import time
import warnings
import weakref
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from ..internals import blocks_of
from ..networks.guards import obstacle_in, refuse, refuse_cache
from ..networks.parts import one_survey
from ..objects.rng import PrivateStreams, RandomState
from ..objects.trees import copied, generators_in
from ..observer import STOCK
from ..options import Options
from ..report import Report
from ..workers.runner import Runner
from . import ranks
from .depth import check_depth
from .hooks import leaking_hook_in
from .likeness import worst_psnr
from .locks import one_call
from .networks import PipelineNetworks
from .stock_loop import PipelineCall

_NO_DENOISER = (
    "Nothing ran in parallel: the pipeline has no denoising network. Either its blocks use none, "
    "or it has not been loaded."
)
_LEFT_ON = "Sampling sequentially: the loop has set up {}."

#: By denoiser, the patch that a call has put on it and left there. Such a call was not refused, so
#: the next one is not either.
_left_on: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


class _Reports(threading.local):
    def __init__(self) -> None:
        self.by_pipeline: weakref.WeakKeyDictionary[Any, Report] = weakref.WeakKeyDictionary()


_reports = _Reports()


def last_report_of(pipe: Any) -> Report | None:
    return _reports.by_pipeline.get(pipe)


def is_modular(pipe: Any) -> bool:
    """Whether it is a modular pipeline. It goes by name, since that import is slow and prints."""
    return any(kind.__name__ == "ModularPipeline" for kind in type(pipe).__mro__)


def require_denoiser(pipe: Any, networks: PipelineNetworks) -> None:
    """Raise if there is no denoiser, unless the pipeline is modular and may get one later."""
    if not (networks.has_denoiser or is_modular(pipe)):
        raise TypeError(
            f"{type(pipe).__name__} has no denoising network that takes a timestep, so it "
            "has no steps to run in parallel. Run it as it is, or give its loop to speculate."
        )


def invoke(pipe: Any, *args: Any, **kwargs: Any) -> Any:
    """The stock call. It also takes the settings of `parallelize`, and adds `out.report`."""
    signature = inspect.signature(pipe._stock_class.__call__.__get__(pipe))
    theirs = {*signature.parameters, *(blocks_of(pipe).input_names if is_modular(pipe) else ())}
    ours = {name: value for name, value in kwargs.items() if name not in theirs}
    compare = ours.pop("compare", False)
    options = pipe._options.overridden(ours)
    kwargs = {name: value for name, value in kwargs.items() if name in theirs or name in ours}
    bound = signature.bind(*args, **kwargs)
    check_depth(pipe, options)
    arguments = dict(zip(signature.parameters, args, strict=False)) | kwargs
    _check_compare(compare, arguments)

    def run(options: Options) -> tuple[Any, Report]:
        require_denoiser(pipe, networks := PipelineNetworks(pipe))
        if not networks.has_denoiser:
            warnings.warn(_NO_DENOISER, RuntimeWarning, stacklevel=2)
            options = Options(distributed=False, _observer=STOCK)
        call = _Invocation(pipe, networks, options, bound, arguments)
        lead = call.compared if compare else call.sampled
        return ranks.run(pipe, networks, options, arguments, lead)

    output, report = one_call(pipe, lambda: run(options))
    _reports.by_pipeline[pipe] = report
    if arguments.get("output") is None or not is_modular(pipe):
        with suppress(AttributeError):  # A tuple has no room for it.
            output.report = report
    return output


def _check_compare(compare: Any, arguments: dict[str, Any]) -> None:
    if not isinstance(compare, bool):
        raise ValueError(f"compare must be True or False, not {compare!r}.")
    if compare and not arguments.get("return_dict", True):
        raise ValueError("compare=True needs return_dict=True: a tuple has no report.")


class _Dropped(BaseException):
    """Carries the checkpoint's error past all that would take it for a fault of the network."""


def _pass(checkpoint: Callable[[], None]) -> None:
    try:
        checkpoint()
    except Exception as error:
        raise _Dropped(error) from None


@dataclass(frozen=True)
class _Invocation:
    """The main rank's part in a call. `arguments` holds those of `bound`, all by name."""

    pipe: Any
    networks: PipelineNetworks
    options: Options
    bound: inspect.BoundArguments
    arguments: dict[str, Any]
    start: float = field(default_factory=time.perf_counter)  # Before any copies are made.

    def sampled(self, runner: Runner) -> tuple[Any, Report]:
        observer = self.options._observer
        observer = replace(observer, checkpoint=functools.partial(_pass, observer.checkpoint))
        options = replace(self.options, _observer=observer)
        try:
            output, report = self._run(runner, options)
        except _Dropped as dropped:
            raise dropped.args[0] from None
        return output, replace(report, seconds=time.perf_counter() - self.start)

    def compared(self, runner: Runner) -> tuple[Any, Report]:
        generators, streams = generators_in(self.arguments), PrivateStreams()
        start = RandomState(generators)
        streams.defaults()
        output, report = self.sampled(runner)
        end = RandomState(generators)
        try:
            start.rewind()
            with streams if streams.have_moved() else nullcontext():  # It gets the same noise.
                reference, _ = self._run(runner, Options(_observer=STOCK))
        finally:
            end.rewind()
        return output, replace(report, psnr=worst_psnr(output, reference))

    def _run(self, runner: Runner, options: Options) -> tuple[Any, Report]:
        pipe, models = self.pipe, self.networks.models
        is_checked = not options.is_plain(runner.workers)
        # Some stock loops write into the dicts that they are given.
        own = {k: copied(v) if type(v) is dict else v for k, v in self.bound.arguments.items()}
        bound = inspect.BoundArguments(self.bound.signature, own)
        with one_survey(models):
            if is_checked and (left := _left_on.get(models[0])) and left == self._patch():
                warnings.warn(_LEFT_ON.format(left), RuntimeWarning, stacklevel=2)
                options = Options(_observer=replace(options._observer, wants_stock=True))
            elif is_checked:
                refuse_cache(models)
                refuse(obstacle_in(models))
            call = PipelineCall(pipe, self.networks, bound, runner, options)
        try:
            return call.run()
        finally:
            if is_checked and call.may_have_patched and (left := self._patch()):
                _left_on[models[0]] = left

    def _patch(self) -> str | None:
        models = self.networks.models
        return obstacle_in(models) or leaking_hook_in(self.pipe, models)
