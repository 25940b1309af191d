"""One call of a parallel pipeline, from its arguments to the stock output with a report."""

import inspect
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from ..execution.batch import Interruptible, Runner
from ..execution.options import Options
from ..execution.probe import is_known
from ..execution.streams import Streams, undrawn
from ..execution.trees import generators_in
from ..solver.report import Report
from . import ranks
from .adapters.families import family_of
from .adapters.network import Network, network_of
from .adapters.request import ParallelRequest, SequentialRequest
from .disguise import speaking_for_sources
from .fidelity import worst_psnr
from .guards import check_depth, obstacle_in, refuse
from .locks import exclusive
from .standin import standing_in


def invoke(pipe: Any, *args: Any, **kwargs: Any) -> Any:
    """The stock call. It also takes the settings of `parallelize`, and adds `out.report`."""
    signature = inspect.signature(pipe._stock_class.__call__)
    ours = {name: v for name, v in kwargs.items() if name not in signature.parameters}
    compare = ours.pop("compare", False)
    options = pipe._options.overridden(ours)
    kwargs = {name: v for name, v in kwargs.items() if name in signature.parameters or name in ours}
    arguments = dict(list(signature.bind(pipe, *args, **kwargs).arguments.items())[1:])
    check_depth(pipe.scheduler, options)
    _check_compare(compare, arguments)
    with exclusive(pipe):
        call = _Invocation(pipe, network_of(pipe), options, args, kwargs, arguments)
        lead = call.compared if compare else call.sampled
        output, report = ranks.run(pipe, call.network, options, arguments, lead)
    if not isinstance(output, tuple):
        output.report = report
    return output


def _check_compare(compare: Any, arguments: dict[str, Any]) -> None:
    if not isinstance(compare, bool):
        raise ValueError(f"compare must be True or False, not {compare!r}.")
    if compare and not arguments.get("return_dict", True):
        raise ValueError("compare=True needs return_dict=True: a tuple has no report.")


@dataclass(frozen=True)
class _Invocation:
    """The main rank's part in a call. `arguments` holds `args` and `kwargs`, all by name."""

    pipe: Any
    network: Network
    options: Options
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    arguments: dict[str, Any]

    def sampled(self, runner: Runner) -> tuple[Any, Report]:
        options, family = self.options, family_of(self.pipe._stock_class)
        if options._checkpoint is not None:
            runner = Interruptible(runner, options._checkpoint)
        is_plain = options.depth is None and options.max_batch_size is None and runner.ranks == 1
        if options.window == 1 and is_plain:
            return self._sequential(runner)
        refuse(family.obstacle(self.pipe.scheduler, self.arguments))
        refuse(obstacle_in(self.network.models))
        return self._run(ParallelRequest(family, self.network, runner, options))

    def compared(self, runner: Runner) -> tuple[Any, Report]:
        generators = generators_in(self.arguments)
        start = Streams(generators)
        output, report = self.sampled(runner)
        with undrawn(generators):
            start.rewind()
            reference, _ = self._sequential(runner)
        return output, replace(report, psnr=worst_psnr(output, reference))

    def _sequential(self, runner: Runner) -> tuple[Any, Report]:
        models = self.network.models
        is_patched = obstacle_in(models) or not is_known(models)
        with speaking_for_sources(self.pipe) if is_patched else nullcontext():
            family = family_of(self.pipe._stock_class)
            return self._run(SequentialRequest(family, self.network, runner))

    def _run(self, request: ParallelRequest | SequentialRequest) -> tuple[Any, Report]:
        loop = self.pipe._stock_class.__call__
        # Some stock loops write into the dicts that they are given.
        kwargs = {name: dict(v) if type(v) is dict else v for name, v in self.kwargs.items()}
        with standing_in(self.pipe, request.handlers(), loop):
            return loop(self.pipe, *self.args, **kwargs), request.finish()
