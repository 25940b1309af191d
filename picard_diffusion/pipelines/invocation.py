"""One call of a parallel pipeline, from its arguments to the stock output with a report."""

import functools
import inspect
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

from ..execution.batch import Interruptible, Runner
from ..execution.guards import hooks_in, obstacle_in, refuse, row_mixer_in
from ..execution.options import Options
from ..execution.probe import is_known
from ..execution.streams import Streams, undrawn
from ..execution.trees import copied, generators_in
from ..solver.report import Report
from . import ranks
from .adapters.depth import check_depth
from .adapters.request import ParallelRequest, SequentialRequest
from .adapters.standin import standing_in
from .fidelity import worst_psnr
from .locks import one_call
from .parts import Parts
from .twins.request import ReplayedCall
from .wrapping import speaking_for_sources


def invoke(pipe: Any, *args: Any, **kwargs: Any) -> Any:
    """The stock call. It also takes the settings of `parallelize`, and adds `out.report`."""
    signature = inspect.signature(pipe._stock_class.__call__.__get__(pipe))
    ours = {name: v for name, v in kwargs.items() if name not in signature.parameters}
    compare = ours.pop("compare", False)
    options = pipe._options.overridden(ours)
    kwargs = {name: v for name, v in kwargs.items() if name in signature.parameters or name in ours}
    bound = signature.bind(*args, **kwargs)
    check_depth(pipe, pipe._stock_class, options)
    arguments = dict(zip(signature.parameters, args, strict=False)) | kwargs
    _check_compare(compare, arguments)
    with one_call(pipe):
        call = _Invocation(pipe, Parts(pipe, pipe._stock_class), options, bound, arguments)
        lead = call.compared if compare else call.sampled
        output, report = ranks.run(pipe, call.parts, options, arguments, lead)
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
    parts: Parts
    options: Options
    bound: inspect.BoundArguments
    arguments: dict[str, Any]

    def sampled(self, runner: Runner) -> tuple[Any, Report]:
        if (checkpoint := self.options._checkpoint) is None:
            return self._sampled(runner)
        try:
            return self._sampled(Interruptible(runner, functools.partial(_pass, checkpoint)))
        except _Dropped as dropped:
            raise dropped.args[0] from None

    def _sampled(self, runner: Runner) -> tuple[Any, Report]:
        options, parts = self.options, self.parts
        if options.is_plain(runner.ranks):
            return self._sequential(runner)
        refuse(obstacle_in(parts.models))
        if parts.family is None or parts.adapted is None:
            return self._replayed(runner, options)
        refuse(row_mixer_in(parts.models))
        if obstacle := parts.family.obstacle(self.pipe.scheduler, self.arguments):
            if options.depth is not None:
                raise ValueError(f"depth does not support {obstacle}. Omit depth.")
            return self._replayed(runner, options)
        return self._adapted(ParallelRequest(parts.family, parts.adapted, runner, options))

    def compared(self, runner: Runner) -> tuple[Any, Report]:
        generators = generators_in(self.arguments)
        start = Streams(generators)
        output, report = self.sampled(runner)
        with undrawn(generators):
            start.rewind()
            reference, _ = self._sequential(runner)
        return output, replace(report, psnr=worst_psnr(output, reference))

    def _sequential(self, runner: Runner) -> tuple[Any, Report]:
        family, network, models = self.parts.family, self.parts.adapted, self.parts.models
        is_patched = obstacle_in(models) or hooks_in(models) or not is_known(models)
        with speaking_for_sources(self.pipe) if is_patched else nullcontext():
            if family and network and not family.obstacle(self.pipe.scheduler, self.arguments):
                return self._adapted(SequentialRequest(family, network, runner))
            return self._replayed(runner, None)

    def _adapted(self, request: ParallelRequest | SequentialRequest) -> tuple[Any, Report]:
        loop, bound = self.pipe._stock_class.__call__, self._own_arguments()
        with standing_in(self.pipe, request.handlers(), loop):
            return loop(self.pipe, *bound.args, **bound.kwargs), request.finish()

    def _replayed(self, runner: Runner, options: Options | None) -> tuple[Any, Report]:
        return ReplayedCall(self.pipe, self.parts, self._own_arguments(), runner, options).run()

    def _own_arguments(self) -> inspect.BoundArguments:
        """Some stock loops write into the dicts that they are given."""
        arguments = {
            k: copied(v) if type(v) is dict else v for k, v in self.bound.arguments.items()
        }
        return inspect.BoundArguments(self.bound.signature, arguments)
